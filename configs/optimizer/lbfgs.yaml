_target_: fanci_torch.optim.LBFGS
history: 200
iterations: 20  # in one step
