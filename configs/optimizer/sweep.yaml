_target_: fanci_torch.optim.Sweep
