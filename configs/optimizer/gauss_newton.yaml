_target_: fanci_torch.optim.GaussNewton
damping: 1.0e-3
corrections: 8
