"""The Hamiltonian as users meet it: the integrals, with their ways in and out."""
