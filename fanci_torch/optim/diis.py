"""Diagonal quasi-Newton steps with Pulay's extrapolation."""

import torch
from torch import Tensor

from fanci_torch.errors import IncompatibleError, require_int, require_real
from fanci_torch.evaluation.model import Model
from fanci_torch.evaluation.protocols import leading_terms
from fanci_torch.losses.base import Loss
from fanci_torch.losses.projected import ProjectedEquations
from fanci_torch.optim.base import Optimizer, Report, Stepper


class DIIS(Optimizer):
    """Moves each amplitude by -r_m / (H_mm - E_ref + level_shift), then mixes the last `history` iterates.

    It needs no Jacobian, only one equation for each parameter.
    """

    default_max_steps, needs, solves, needs_square = 300, ProjectedEquations, "equations", True

    def __init__(self, history: int = 16, level_shift: float = 0.0) -> None:
        self.history = require_int("history", history, 1)
        self.level_shift = require_real("level_shift", level_shift, 0)

    def check(self, model: Model, loss: Loss) -> None:
        super().check(model, loss)
        if leading_terms(model) is None:
            raise IncompatibleError(
                f"DIIS needs one determinant for each parameter, as in CC, AP1roG or CI; {model.display_name} has no "
                "such pairing.\nUse optimizer=gauss_newton or optimizer=lbfgs."
            )

    def gentler(self) -> Optimizer:
        return DIIS(self.history, 2 * self.level_shift + 0.5)

    def start(self, objective: ProjectedEquations, max_steps: int) -> Stepper:
        return _Stepper(objective, self)


class _Stepper(Stepper):
    memory = ("_history",)

    def __init__(self, objective: ProjectedEquations, settings: DIIS) -> None:
        self.objective, self._length = objective, settings.history
        self._to_steps = objective.diagonal_steps(settings.level_shift)
        self._history: list[tuple[Tensor, Tensor]] = []
        self.measure()

    @torch.no_grad()
    def measure(self) -> None:
        self._here = self.objective.evaluate()
        self.report = Report.of(self._here)

    def step(self) -> bool:
        parameters = self.objective.parameters
        update = self._to_steps(self._here.residual)
        self._history = [*self._history, (parameters.get() + update, update)][-self._length :]
        points, updates = (torch.stack(column) for column in zip(*self._history, strict=True))
        parameters.set(points[-1] + _mixing(updates) @ (points[:-1] - points[-1]))
        self.measure()
        return True


def _mixing(updates: Tensor) -> Tensor:
    """The c that minimises |u_last + Σ_k c_k (u_k - u_last)|."""
    differences = updates[:-1] - updates[-1]
    # The updates span many orders of magnitude, so each is scaled before small singular values are dropped.
    norms = differences.norm(dim=1).clamp(min=torch.finfo(updates.dtype).tiny)
    units = differences / norms[:, None]
    return -(torch.linalg.pinv(units @ units.T, hermitian=True) @ (units @ updates[-1])) / norms
