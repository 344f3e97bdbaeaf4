_target_: fanci_torch.spaces.Full
