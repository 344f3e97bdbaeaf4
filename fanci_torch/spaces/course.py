"""How a run meets its determinants: on a fixed space, on a selection that is renewed, or by sampling."""

from typing import Any

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.determinants.space import Space
from fanci_torch.determinants.string_spaces import Full
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.losses.base import Loss, Objective, Problem
from fanci_torch.spaces.monte_carlo import SampledEnergy
from fanci_torch.spaces.sampling import Sampled
from fanci_torch.spaces.selection import Selected, Selection

Determinants = Space | Selected | Sampled


class Course:
    """Binds the loss to the model, and sets the cutoff that makes a variational energy the model's own.

    `saved` is an earlier course's `state`.
    """

    def __init__(
        self,
        model: Ansatz,
        ham: Hamiltonian,
        space: Determinants,
        cutoff: Space,
        loss: Loss,
        budget: int,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self._model, self._loss, self._budget = model, loss, budget
        self.selection = Selection(space, model, ham, budget, saved) if isinstance(space, Selected) else None
        self.energy_kind = "variational" if loss.is_variational else "projected"
        self.objective: Objective
        if isinstance(space, Sampled):
            model.training_cutoff, self.energy_kind = Full(), "sampled"
            self.objective = SampledEnergy(Problem(model, ham, model.support, budget), space, saved)
        elif isinstance(space, Selected):
            self._bind_selection(ham)
        else:
            self._bind(ham, space, cutoff)

    def state(self) -> dict[str, Any] | None:
        if isinstance(self.objective, SampledEnergy):
            return self.objective.state()
        return self.selection.state() if self.selection else None

    def renew(self, step: int, energy: float) -> bool:
        """Choose the selection again. True if there is then a new `objective`."""
        ham = self.objective.problem.ham
        has_changed = self.selection is not None and self.selection.renew(ham, step, energy)
        if has_changed:
            self._bind_selection(ham)
        return has_changed

    def under(self, ham: Hamiltonian) -> Objective:
        """The present objective with other integrals."""
        problem = Problem(self._model, ham, self.objective.problem.space, self._budget, earlier=self.objective)
        return self._loss.bind(problem)

    def _bind_selection(self, ham: Hamiltonian) -> None:
        assert self.selection
        space = self.selection.space
        self._bind(ham, space, space if self._loss.is_variational else Full())

    def _bind(self, ham: Hamiltonian, space: Space, cutoff: Space) -> None:
        self._model.training_cutoff = cutoff
        self.objective = self._loss.bind(Problem(self._model, ham, space, self._budget))
