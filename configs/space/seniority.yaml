_target_: fanci_torch.spaces.Seniority
max_seniority: 0
