"""What the trainer asks of an optimizer."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.losses.base import Evaluation, Loss, Objective
from fanci_torch.memory import moved


class Report(NamedTuple):
    """The state of the model as it stands."""

    energy: float  # E - E_ref
    loss: float
    residual_norm: float
    # Half the norm of the loss's gradient, which for the energy of a CI is |(H - E)ψ|. None if not computed.
    gradient_norm: float | None
    energy_error: float | None = None

    @property
    def is_finite(self) -> bool:
        return all(math.isfinite(value) for value in self if value is not None)

    @classmethod
    def of(cls, evaluation: Evaluation, gradient: Tensor | None = None) -> "Report":
        scalars = [
            evaluation.energy,
            evaluation.value.detach(),
            torch.linalg.vector_norm(evaluation.residual),
        ]
        scalars += [] if gradient is None else [torch.linalg.vector_norm(gradient) / 2]
        # One transfer from the device for all of them.
        energy, loss, residual_norm, *rest = torch.stack(scalars).tolist()
        error = None if evaluation.energy_error is None else float(evaluation.energy_error)
        return cls(energy, loss, residual_norm, rest[0] if rest else None, error)


class Stepper(ABC):
    """The state of one optimisation."""

    report: Report
    # Whether it seeks the best step length itself. If not, a flat loss may only show a small learning rate.
    searches = False
    # Whether a step can make things much worse, so that an earlier model may be the best.
    can_diverge = True
    failure = "the optimizer found no step that lowers the loss"
    # The attributes, all tensors and plain values, that a fresh start at the same parameters would not give.
    memory: tuple[str, ...] = ()

    @abstractmethod
    def step(self) -> bool:
        """Advance and renew `report`. False means that no step improves the loss."""

    def try_step(self) -> bool:
        """`step`, where a factorisation that fails on overflowed numbers counts as a loss of NaN."""
        try:
            return self.step()
        except torch.linalg.LinAlgError:
            self.report = self.report._replace(loss=math.nan)
            return True

    def write_back(self) -> None:  # noqa: B027
        """Put the current solution into the model, for a stepper that holds it elsewhere."""

    def leave_saddle(self) -> bool:
        """Asked before a run ends as converged. True if a step was found that still lowers the loss."""
        return False

    def roots(self) -> list[Tensor]:
        """The normalised states on the objective's determinants, if several were sought."""
        return []

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.memory}

    def restore(self, state: dict[str, Any], device: torch.device) -> None:
        for name in self.memory:
            setattr(self, name, moved(state[name], device))


class _Still(Stepper):
    """For a model with nothing to train, such as CC with no virtual orbitals."""

    def __init__(self, objective: Objective) -> None:
        with torch.no_grad():
            self.report = Report.of(objective.evaluate())._replace(gradient_norm=0.0)

    def step(self) -> bool:
        return False


class CarriesOn(Stepper):
    """A stepper whose memory stays useful when the space is renewed."""

    def rebind(self, objective: Objective) -> None:
        self._objective = objective
        self._measure()

    @abstractmethod
    def _measure(self) -> None: ...


class Optimizer(ABC):
    """The settings of an optimisation method."""

    default_max_steps = 200
    takes_samples = False
    # How many steps a variational model takes between two changes of the orbitals.
    steps_per_rotation = 4

    def check(self, model: Ansatz, loss: Loss) -> None:  # noqa: B027
        """Refuse a pairing that cannot work."""

    @abstractmethod
    def start(self, objective: Objective, max_steps: int) -> Stepper: ...

    def begin(self, objective: Objective, max_steps: int) -> Stepper:
        return self.start(objective, max_steps) if len(objective.parameters) else _Still(objective)

    def carry_on(self, stepper: Stepper, objective: Objective, max_steps: int) -> Stepper:
        """Go on with a renewed space."""
        if not isinstance(stepper, CarriesOn):
            return self.begin(objective, max_steps)
        stepper.rebind(objective)
        return stepper

    def gentler(self) -> "Optimizer":
        """The settings for another try after a step has failed."""
        return self

    def __repr__(self) -> str:
        return type(self).__name__


def longest_stride(point: Tensor, direction: Tensor) -> float:
    """The multiple of `direction` that moves a parameter by 1, or by the largest parameter if that is more.

    A longer leap can land where an exponential has saturated and the gradient is 0.
    """
    return float(point.abs().max().clamp(min=1) / direction.abs().max())
