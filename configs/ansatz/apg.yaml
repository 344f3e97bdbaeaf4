_target_: fanci_torch.ansatz.APG
noise: 0.02
