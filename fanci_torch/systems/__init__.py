"""Hamiltonians of molecules and lattice models."""

from fanci_torch.formats.xyz import read_xyz
from fanci_torch.systems.models import hubbard, pairing
from fanci_torch.systems.molecules import molecule

__all__ = ["hubbard", "molecule", "pairing", "read_xyz"]
