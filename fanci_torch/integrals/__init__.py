"""The Hamiltonian's integrals and their symmetry."""
