"""Loops over determinants, compiled by numba. They take and return plain arrays."""
