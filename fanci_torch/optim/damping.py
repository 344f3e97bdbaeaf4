"""The damped normal equations that Gauss-Newton and SR share."""

from collections.abc import Callable

import torch
from torch import Tensor

Solver = Callable[[Tensor], Tensor]


def damped_solver(gram: Tensor, damping: float) -> Solver | None:
    """The product with (gram + λ)⁻¹, or None if λ is too small to make the matrix positive."""
    matrix = gram.clone()
    matrix.diagonal().add_(damping)
    factor, failed = torch.linalg.cholesky_ex(matrix)

    def solve(vector: Tensor) -> Tensor:
        # torch.cholesky_solve copies the factor at every call.
        half = torch.linalg.solve_triangular(factor, vector[:, None], upper=False)
        return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]

    return None if failed else solve
