"""What the trainer asks of an optimizer."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.losses.base import Evaluation, Loss, Objective


class Report(NamedTuple):
    """The state of the model as it stands."""

    energy: float  # E - E_ref
    loss: float
    residual_norm: float
    # Half the norm of the loss's gradient, which for the energy of a CI is |(H - E)ψ|. None if not computed.
    gradient_norm: float | None
    energy_error: float | None = None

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

    @abstractmethod
    def step(self) -> bool:
        """Advance and renew `report`. False means that no step improves the loss."""

    def write_back(self) -> None:  # noqa: B027
        """Put the current solution into the model, for a stepper that holds it elsewhere."""


class CarriesOn(Stepper):
    """A stepper whose memory stays useful when the space is renewed."""

    def rebind(self, objective: Objective) -> None:
        self._objective = objective
        self._measure()

    @abstractmethod
    def _measure(self) -> None: ...


class Optimizer(ABC):
    """The settings of an optimisation method."""

    _default_max_steps = 200
    _takes_samples = False

    def _check(self, model: Ansatz, loss: Loss) -> None:  # noqa: B027
        """Refuse a pairing that cannot work."""

    @abstractmethod
    def _start(self, objective: Objective, max_steps: int) -> Stepper: ...

    def _continue(self, stepper: Stepper, objective: Objective, max_steps: int) -> Stepper:
        """Go on with a renewed space."""
        if not isinstance(stepper, CarriesOn):
            return self._start(objective, max_steps)
        stepper.rebind(objective)
        return stepper

    def __repr__(self) -> str:
        return type(self).__name__


def longest_stride(point: Tensor, direction: Tensor) -> float:
    """The multiple of `direction` that moves a parameter by 1, or by the largest parameter if that is more.

    A longer leap can land where an exponential has saturated and the gradient is 0.
    """
    return float(point.abs().max().clamp(min=1) / direction.abs().max())
