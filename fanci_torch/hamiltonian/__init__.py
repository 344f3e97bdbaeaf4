"""Integrals, their action on a space, and where they come from."""
