# Add factors by name: +ansatz@ansatz.first=apig +ansatz@ansatz.second=mps
_target_: fanci_torch.ansatz.Product
init_from: null
freeze: false
