_target_: fanci_torch.ansatz.HF
kind: restricted  # or unrestricted, general
noise: 0.02
init_from: null
freeze: false
