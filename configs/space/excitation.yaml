_target_: fanci_torch.spaces.Excitation
max_rank: 2
