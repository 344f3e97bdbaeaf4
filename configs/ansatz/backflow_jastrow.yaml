# Hybrids, whose parameters come from a network: backflow times a Jastrow factor, for sampled systems
defaults:
  - _self_
  - jastrow@jastrow

_target_: fanci_torch.ansatz.Product
backflow:
  _target_: fanci_torch.ansatz.local_backflow.backflow_for
  # With both null, lattices and chains of like atoms get the first network, and other systems the second.
  channels: null  # one network for all sites, such as 16
  hidden: null  # a dense network, such as [64]
  init_from: null
  freeze: false
init_from: null
freeze: false
