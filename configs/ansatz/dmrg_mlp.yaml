defaults:
  - dmrg@dmrg
  - mlp@mlp
  - _self_

_target_: fanci_torch.ansatz.Product
mlp:
  decay: 0.0
  hidden: [32]
  spread: 0.3
  pairs: true
init_from: null
freeze: false
