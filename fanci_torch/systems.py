"""Hamiltonians of molecules and lattice models."""

from fanci_torch.hamiltonian.models import hubbard, pairing
from fanci_torch.hamiltonian.molecules import molecule
from fanci_torch.hamiltonian.xyz import read_xyz

__all__ = ["hubbard", "molecule", "pairing", "read_xyz"]
