"""When a run ends, and whether it converged."""

import math
import statistics
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import torch

from fanci_torch.ansatz.parameters import model_dtype
from fanci_torch.losses.base import Objective
from fanci_torch.optim.base import Stepper

_WINDOW, _SAMPLED_WINDOW = 10, 150


class Verdict(NamedTuple):
    converged: bool
    reason: str


@dataclass
class Stopping:
    """Equations with a root converge by their residual alone. A minimisation converges by its gradient, or
    when the loss has gone flat and the gradient is below the square root of the tolerance."""

    objective: Objective
    tolerance: float
    loss_tolerance: float
    max_steps: int
    max_seconds: float = math.inf

    @classmethod
    def for_objective(cls, objective: Objective, max_steps: int, **given: float) -> "Stopping":
        """A projected energy errs in first order with the residual, and a variational one in second."""
        if model_dtype(objective.problem.model).to_real() == torch.float32:
            defaults = {"tolerance": 1e-5 if objective.has_root else 1e-4, "loss_tolerance": 1e-6}
        else:
            defaults = {"tolerance": 1e-8 if objective.has_root else 1e-6, "loss_tolerance": 1e-6}
        return cls(objective, max_steps=max_steps, **defaults | given)

    def __post_init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=_WINDOW + 1)
        self._sampled: deque[float] = deque(maxlen=2 * _SAMPLED_WINDOW)

    def follow(self, objective: Objective) -> None:
        """Start afresh on a renewed space."""
        self.objective = objective
        self._recent.clear()

    def share_used(self, step: int, seconds: float) -> float:
        return max(
            step / self.max_steps if self.max_steps else 1, seconds / self.max_seconds if self.max_seconds else 1
        )

    def _has_stopped_falling(self, energy: float) -> bool:
        """Whether the mean of the last window of sampled energies is within its own scatter of the window before."""
        self._sampled.append(energy)
        if len(self._sampled) < 2 * _SAMPLED_WINDOW or not self.loss_tolerance:
            return False
        before, after = list(self._sampled)[:_SAMPLED_WINDOW], list(self._sampled)[_SAMPLED_WINDOW:]
        scatter = min(map(statistics.pstdev, (before, after))) * math.sqrt(2 / _SAMPLED_WINDOW)
        return abs(statistics.fmean(before) - statistics.fmean(after)) <= max(scatter, self.loss_tolerance)

    def verdict(self, stepper: Stepper, step: int, seconds: float, advanced: bool) -> Verdict | None:
        objective, report, gradient = self.objective, stepper.report, stepper.report.gradient_norm
        # |r| stands in for a least-squares loss |r|², whose gradient shrinks with the residual itself.
        self._recent.append(report.residual_norm if objective.is_least_squares else report.loss)
        if objective.is_least_squares and report.residual_norm <= self.tolerance:
            return Verdict(True, f"the residual is below {self.tolerance:g}")
        if objective.is_stochastic:
            if self._has_stopped_falling(report.energy):
                return Verdict(True, f"the energy is level within its noise over {2 * _SAMPLED_WINDOW} steps")
        elif gradient is not None and not objective.has_root:
            gradient /= report.residual_norm if objective.is_least_squares else 1
            if gradient <= self.tolerance:
                return Verdict(True, f"the gradient is below {self.tolerance:g}")
            is_flat = len(self._recent) > _WINDOW and max(self._recent) - min(self._recent) < self.loss_tolerance
            has_settled = (is_flat and stepper.searches) or not advanced
            if self.loss_tolerance and has_settled and gradient <= math.sqrt(self.tolerance):
                return Verdict(True, f"the loss changes by less than {self.loss_tolerance:g}")
        if not advanced:
            return Verdict(False, "the optimizer found no step that lowers the loss")
        if step >= self.max_steps:
            return Verdict(False, f"it reached max_steps={self.max_steps}")
        if seconds >= self.max_seconds:
            return Verdict(False, f"it reached max_seconds={self.max_seconds:g}")
        return None
