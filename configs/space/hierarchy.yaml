_target_: fanci_torch.spaces.Hierarchy
level: 1.5
