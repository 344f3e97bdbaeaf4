_target_: fanci_torch.optim.NewtonCG
iterations: 20
rows: 1000
damping: 1.0e-2
