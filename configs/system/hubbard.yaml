_target_: fanci_torch.systems.hubbard
nx: 6
ny: 1
u: 4.0
t: 1.0
periodic: false
n_electrons: null  # null is half filling
spin: null
orbitals: canonical
