_target_: fanci_torch.ansatz.Jastrow
decay: 0.0
init_from: null
freeze: false
