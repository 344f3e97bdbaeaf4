"""The one way in which a run meets its determinants, be they listed, selected or sampled."""

import dataclasses
from abc import ABC, abstractmethod
from decimal import Decimal
from typing import Any, NamedTuple

from torch import Tensor

from fanci_torch.description import same_form
from fanci_torch.determinants.bitset import BitSet
from fanci_torch.determinants.sector import Sector
from fanci_torch.determinants.space import Space, members, smaller_job
from fanci_torch.determinants.string_spaces import Full
from fanci_torch.errors import IncompatibleError
from fanci_torch.evaluation.model import Model
from fanci_torch.evaluation.protocols import HasLeadingTerms, is_square, projection_space, store, stored_by
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.losses.base import Loss, Objective, Problem, bind
from fanci_torch.losses.forecast import Consumer
from fanci_torch.memory import require_memory

# What a determinant takes to be listed, and to be multiplied by H.
_LEAST_BYTES = 192


class Task(NamedTuple):
    """What a run is to do. `needs` is what a closed form must be, or None for the general route."""

    model: Model
    ham: Hamiltonian
    loss: Loss
    budget: int
    needs: type[Objective] | None
    optimizer: Consumer | None = None

    @property
    def roots(self) -> int:
        """How many states the optimizer seeks."""
        return self.optimizer.roots if self.optimizer else 1


class Course:
    """A domain in one run. It holds the `objective`, and a domain that changes overrides `renew`."""

    objective: Objective
    # False while `renew` may still change the space.
    is_settled = True

    def __init__(self, task: Task) -> None:
        self.task, self.energy_kind = task, "variational" if task.loss.is_variational else "projected"

    def bind(self, ham: Hamiltonian, space: Space, cutoff: Space | None = None, is_square: bool = False) -> None:
        """Take the loss on `space`. A variational model is cut off there, or at `cutoff`, so the energy is its own."""
        model, _, loss, budget, needs, optimizer = self.task
        model.training_cutoff = (cutoff or space) if loss.is_variational else Full()
        self.objective = bind(loss, Problem(model, ham, space, budget, is_square=is_square, consumer=optimizer), needs)

    def under(self, ham: Hamiltonian) -> Objective:
        """The present objective with other integrals."""
        problem = dataclasses.replace(self.objective.problem, ham=ham, earlier=self.objective)
        return bind(self.task.loss, problem, self.task.needs)

    def is_due(self, step: int, residual_norm: float) -> bool:
        """Whether to renew the space, although the model has not converged on it."""
        return False

    def renew(self, step: int, states: list[tuple[Model, float]]) -> bool:
        """Choose the space again for the model, or for each root, with its E - E_ref. True if the space changed."""
        return False

    def rounds(self) -> list[tuple[BitSet, Tensor]]:
        """The solved states on smaller spaces that led to this one, from which PT2 is extrapolated."""
        return []

    def state(self) -> dict[str, Any] | None:
        """The tensors and plain values that resuming needs."""
        return None


class Domain(ABC):
    """Where a loss is taken. A run is resumed only with a domain of the same `repr`."""

    route = "chosen determinants"
    # Whether its determinants stay the same; are all there are; are those that the parameters lead; are samples.
    is_fixed = is_full = is_square = is_stochastic = False

    @abstractmethod
    def n_rows(self, sector: Sector) -> int:
        """About how many determinants a step works on."""

    def prepare(self, model: Model, ham: Hamiltonian, loss: Loss, budget: int) -> None:
        """Refuse what cannot work before anything is built, and let a model hold the determinants that it needs."""
        store(model, None)

    @abstractmethod
    def begin(self, task: Task, saved: dict[str, Any] | None) -> Course:
        """`saved` is the `state` of the course that is to go on."""

    def __repr__(self) -> str:
        return type(self).__name__


class Listing(Domain):
    """A `Space` as a domain. By default it is the model's projection space for projected equations, or all of S."""

    route, is_fixed = "listed determinants", True

    def __init__(self, model: Model, loss: Loss, space: Space | None) -> None:
        support, self._cutoff = model.formula_support(), space or Full()
        if loss.is_variational:
            self.space = support if space is None or same_form(space, support) else support & space
        else:
            self.space = space or projection_space(model) or support
            self.is_square = isinstance(model, HasLeadingTerms) if space is None else is_square(model, space)
        self.is_full = self.space.is_full

    def n_rows(self, sector: Sector) -> int:
        return self.space.estimate(sector)

    def prepare(self, model: Model, ham: Hamiltonian, loss: Loss, budget: int) -> None:
        if stored_by(model):
            whole, sector = model.formula_support(), model.sector
            needed = self.space if loss.is_variational else whole
            count, way_out = needed.estimate(sector), smaller_job(sector, ham.orbitals)
            require_memory(
                _LEAST_BYTES * count,
                f"{model.display_name} on the {Decimal(count):.3g} determinants of {needed}",
                way_out,
            )
            store(model, None if needed is whole else members(needed, sector))

    def begin(self, task: Task, saved: dict[str, Any] | None) -> Course:
        course = Course(task)
        course.bind(task.ham, self.space, self._cutoff, self.is_square)
        return course

    def __repr__(self) -> str:
        return repr(self.space)


def require_reference(model: Model, domain: Domain) -> None:
    if not model.formula_support().contains(model.sector, model.sector.reference[None]).all():
        raise IncompatibleError(f"{domain} starts from the reference, where the model is 0.\nUse a listed space.")
