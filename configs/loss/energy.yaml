_target_: fanci_torch.losses.Energy
