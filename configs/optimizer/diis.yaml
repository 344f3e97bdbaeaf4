_target_: fanci_torch.optim.DIIS
history: 16
level_shift: 0.0
