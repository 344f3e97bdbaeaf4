"""What the trainer asks of an optimizer."""

import math
from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from fanci_torch.errors import IncompatibleError
from fanci_torch.evaluation.model import Model
from fanci_torch.evaluation.parameters import device_of
from fanci_torch.evaluation.protocols import stored_by
from fanci_torch.losses.base import Evaluation, ListedObjective, Loss, Objective
from fanci_torch.memory import Need, moved, require_together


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
    """The state of one optimisation. It holds the `report` of the start as soon as it is made."""

    objective: Any
    report: Report
    # Whether it seeks the best step length itself. If not, a flat loss may only show a small learning rate.
    searches = False
    # Over how many steps the loss must be flat.
    window = 10
    # Whether a step can make things much worse, so that an earlier model may be the best.
    can_diverge = True
    failure = "the optimizer found no step that lowers the loss"
    # Set to a reason once it has converged by a measure of its own.
    success = ""
    # The share of `max_steps` or of `max_seconds` that is used up, whichever is more.
    share_used = 0.0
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

    def roots(self) -> list[tuple[Any, float]]:
        """Each state as a model, with its E - E_ref, if several were sought."""
        return []

    def seconds_to_step(self, last: float) -> float:
        """For steps so long that none should begin unless it ends by `max_seconds`: the next one's, from the last's."""
        return 0.0

    def findings(self) -> dict[str, Any]:
        """Further keys of the run's result."""
        return {}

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

    remembers_parameters = True

    def rebind(self, objective: Objective) -> None:
        self.objective = objective
        self.measure()

    @abstractmethod
    def measure(self) -> None: ...


class Optimizer(ABC):
    """The settings of an optimisation method. A run is resumed only with an optimizer of the same `repr`."""

    default_max_steps = 200
    # What an objective must be. A closed form that is not is passed over.
    needs: type[Objective] = Objective
    # The one kind of loss that it works on, if any, which is then the default.
    solves: Literal["energy", "equations", None] = None
    # Whether it needs one equation for each parameter, and whether it bears an energy that is noisy.
    needs_square = takes_samples = False
    # Whether, with samples, its schedule follows `max_seconds`, which then takes the place of its limit on the steps.
    follows_clock = False
    uses_gradient = True
    roots = 1
    # How many steps a variational model takes between two changes of the orbitals.
    steps_per_rotation = 4

    def check(self, model: Model, loss: Loss) -> None:
        """Refuse a pairing that cannot work."""
        if self.solves and not (loss.is_energy if self.solves == "energy" else loss.is_projection):
            task, key = (
                ("minimises the energy", "energy")
                if self.solves == "energy"
                else ("solves the projected equations", "residual")
            )
            raise IncompatibleError(f"{self} {task}, and the loss is {loss}.\nUse loss={key}, or optimizer=lbfgs.")

    def footprint(self, model: Model, n_determinants: int) -> list[Need]:
        """The memory that it takes for `model` on so many listed determinants."""
        return []

    @abstractmethod
    def start(self, objective: Any, max_steps: int) -> Stepper:
        """For an objective that is a `needs` and has parameters to train."""

    def begin(self, objective: Objective, max_steps: int) -> Stepper:
        if not isinstance(objective, self.needs):
            raise IncompatibleError(
                f"{self} needs more than this loss offers ({self.needs.__name__}).\nUse optimizer=lbfgs."
            )
        if not len(objective.parameters):
            return _Still(objective)
        model, count = (
            objective.problem.model,
            len(objective.determinants) if isinstance(objective, ListedObjective) else 0,
        )
        require_together(self.footprint(model, count), device_of(model))
        return self.start(objective, max_steps)

    def carry_on(self, stepper: Stepper, objective: Objective, max_steps: int) -> Stepper:
        """Go on with a renewed space."""
        # A model that stores its selection now has other parameters.
        if not isinstance(stepper, CarriesOn) or (stepper.remembers_parameters and stored_by(objective.problem.model)):
            return self.begin(objective, max_steps)
        stepper.rebind(objective)
        return stepper

    def polishing(self) -> "Optimizer | None":
        """The settings that follow a small change of H, if a start of this one would choose the model's form anew."""
        return None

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
