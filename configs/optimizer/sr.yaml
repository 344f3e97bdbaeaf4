_target_: fanci_torch.optim.SR
lr: null
gap: auto  # null is plain stochastic reconfiguration
damping: 1.0e-2
rows: 1000
momentum: 0.5
