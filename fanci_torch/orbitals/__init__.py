"""Rotations and choices of orbitals, densities, and the energy's derivatives by a rotation."""
