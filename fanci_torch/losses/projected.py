"""What projected equations offer to DIIS, to the response equations and to a checkpoint."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from torch import Tensor

from fanci_torch.description import describe
from fanci_torch.losses.base import Evaluation, Objective, squared_norm
from fanci_torch.losses.states import state_terms
from fanci_torch.orbitals.density import Density

# Keeps a diagonal step finite where an excited determinant lies at or below the reference.
SMALLEST_GAP = 0.5

# A real function of E - E_ref and r.
Lagrangian = Callable[[Tensor, Tensor], Tensor]


class ProjectedEquations(Objective):
    """r_m = <m|H - E|Ψ> / <Φ|Ψ> = 0 for the m of the space."""

    is_least_squares = True

    @property
    @abstractmethod
    def is_square(self) -> bool:
        """Whether every equation but the reference's belongs to one parameter."""

    @abstractmethod
    def energy_and_residual(self) -> tuple[Tensor, Tensor]:
        """E - E_ref and r, both differentiable."""

    @abstractmethod
    def diagonal_steps(self, level_shift: float = 0.0) -> Callable[[Tensor], Tensor]:
        """The map from r to the step (P,) that moves each amplitude by -r_m / (H_mm - E_ref + `level_shift`)."""

    @abstractmethod
    def density(self, lagrangian: Lagrangian) -> Density:
        """The derivatives of `lagrangian` by the integrals, at fixed parameters."""

    def evaluate(self) -> Evaluation:
        energy, residual = self.energy_and_residual()
        return Evaluation(squared_norm(residual), energy.detach().real, residual.detach())

    def record(self) -> dict[str, Any]:
        state = list(state_terms(self.problem, None))
        return {"space": describe(self.problem.space), "energy": "projected", "state": state}
