# The network for systems that have to be sampled.
defaults:
  - backflow@backflow
  - jastrow@jastrow
  - _self_

_target_: fanci_torch.ansatz.Product
backflow:
  kind: unrestricted
  holes: true
init_from: null
freeze: false
