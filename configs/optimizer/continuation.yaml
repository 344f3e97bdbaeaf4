_target_: fanci_torch.optim.Continuation
step: 0.1
smallest_step: 1.0e-4
