# Hybrids, whose parameters come from a network: backflow by one small network for all sites
_target_: fanci_torch.ansatz.on_sites
n_neighbours: 9
channels: null  # null is 32 on a lattice and 16 elsewhere
depth: 2
reach: 5
noise: 0.05
kind: null  # general or unrestricted; null is general unless the system singles out a spin axis
init_from: null
freeze: false
