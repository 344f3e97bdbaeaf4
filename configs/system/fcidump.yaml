_target_: fanci_torch.Hamiltonian.from_fcidump
path: ???
spin: null  # 2S; null takes the file's MS2
symmetry: true
