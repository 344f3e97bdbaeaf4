"""Hamiltonians of molecules and lattice models."""

from fanci_torch.formats.xyz import read_xyz
from fanci_torch.systems.lattices import hubbard, lattice
from fanci_torch.systems.models import pairing
from fanci_torch.systems.molecules import molecule

__all__ = ["hubbard", "lattice", "molecule", "pairing", "read_xyz"]
