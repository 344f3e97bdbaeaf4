_target_: fanci_torch.ansatz.AP1roG
noise: 0.0
init_from: null
freeze: false
