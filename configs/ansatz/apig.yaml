_target_: fanci_torch.ansatz.APIG
noise: 0.02
