"""Diagonal quasi-Newton steps with Pulay's extrapolation."""

from collections import deque

import torch
from torch import Tensor

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.ansatz.parameters import as_real
from fanci_torch.determinants.bits import pack
from fanci_torch.errors import IncompatibleError, require_int, require_real
from fanci_torch.hamiltonian.action import excitation_energies
from fanci_torch.losses.base import Loss, Objective
from fanci_torch.losses.residual import Residual, ResidualObjective
from fanci_torch.optim.base import Optimizer, Report, Stepper

# Keeps a step finite where an excited determinant lies at or below the reference.
_SMALLEST_GAP = 0.5


class DIIS(Optimizer):
    """Moves each amplitude by -r_m / (H_mm - E_ref + level_shift), then mixes the last `history` iterates.

    It needs no Jacobian, only one equation for each parameter.
    """

    _default_max_steps = 300

    def __init__(self, history: int = 16, level_shift: float = 0.0) -> None:
        self.history = require_int("history", history, 1)
        self.level_shift = require_real("level_shift", level_shift, 0)

    def _check(self, model: Ansatz, loss: Loss) -> None:
        if not isinstance(loss, Residual):
            raise IncompatibleError(
                f"DIIS solves the projected equations, and the loss is {loss}.\n"
                "Use loss=residual, or optimizer=gauss_newton or optimizer=lbfgs."
            )
        if model._leading_terms() is None:
            raise IncompatibleError(
                f"DIIS needs one determinant for each parameter, as in CC, AP1roG or CI; {model._name} has no "
                "such pairing.\nUse optimizer=gauss_newton or optimizer=lbfgs."
            )

    def _start(self, objective: Objective, max_steps: int) -> Stepper:
        assert isinstance(objective, ResidualObjective)
        return _Stepper(objective, self)


class _Stepper(Stepper):
    def __init__(self, objective: ResidualObjective, settings: DIIS) -> None:
        self._objective = objective
        terms = objective.problem.model._leading_terms()
        assert terms is not None
        equation = objective.equations.find(pack(terms.occ))
        gaps = excitation_energies(objective.problem.ham, objective.equations).clamp(min=_SMALLEST_GAP)
        # An amplitude that symmetry forbids has no equation, and stays where it is.
        scale = (equation >= 0) * terms.sign / (gaps[equation] + settings.level_shift)
        self._equation = equation.clamp(min=0).to(terms.parameter.device)
        self._scale = scale.to(terms.parameter.device, terms.parameter.dtype)
        self._history: deque[tuple[Tensor, Tensor]] = deque(maxlen=settings.history)
        self._measure()

    @torch.no_grad()
    def _measure(self) -> None:
        self._here = self._objective.evaluate()
        self.report = Report.of(self._here)

    def step(self) -> bool:
        parameters = self._objective.parameters
        update = parameters.select(as_real(-self._scale * self._here.residual[self._equation]).flatten())
        self._history.append((parameters.get() + update, update))
        points, updates = (torch.stack(column) for column in zip(*self._history, strict=True))
        parameters.set(points[-1] + _mixing(updates) @ (points[:-1] - points[-1]))
        self._measure()
        return True


def _mixing(updates: Tensor) -> Tensor:
    """The c that minimises |u_last + Σ_k c_k (u_k - u_last)|."""
    differences = updates[:-1] - updates[-1]
    # The updates span many orders of magnitude, so each is scaled before small singular values are dropped.
    norms = differences.norm(dim=1).clamp(min=torch.finfo(updates.dtype).tiny)
    units = differences / norms[:, None]
    return -(torch.linalg.pinv(units @ units.T, hermitian=True) @ (units @ updates[-1])) / norms
