_target_: fanci_torch.ansatz.Backflow
n_determinants: 1
hidden: [64]
rank: null
noise: 0.05
init_from: null
freeze: false
