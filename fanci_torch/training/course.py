"""How a run meets its determinants: on a fixed space, on a selection that is renewed, or by sampling."""

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.determinants.space import Space
from fanci_torch.determinants.string_spaces import Full
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.losses.base import Loss, Objective, Problem
from fanci_torch.training.monte_carlo import SampledEnergy
from fanci_torch.training.sampling import Sampled
from fanci_torch.training.selection import Selected, Selection

Determinants = Space | Selected | Sampled


class Course:
    """Binds the loss to the model, and sets the cutoff that makes a variational energy the model's own."""

    def __init__(
        self, model: Ansatz, ham: Hamiltonian, space: Determinants, cutoff: Space, loss: Loss, budget: int
    ) -> None:
        self._model, self._ham, self._loss, self._budget = model, ham, loss, budget
        self.selection = Selection(space, model, ham, budget) if isinstance(space, Selected) else None
        self.energy_kind = "variational" if loss._is_variational else "projected"
        self.objective: Objective
        if isinstance(space, Sampled):
            model._cutoff, self.energy_kind = Full(), "sampled"
            self.objective = SampledEnergy(Problem(model, ham, model.support, budget), space)
        elif isinstance(space, Selected):
            self._bind_selection()
        else:
            self._bind(space, cutoff)

    def renew(self, step: int, energy: float) -> bool:
        """Choose the selection again. True if there is then a new `objective`."""
        has_changed = self.selection is not None and self.selection.renew(step, energy)
        if has_changed:
            self._bind_selection()
        return has_changed

    def _bind_selection(self) -> None:
        assert self.selection
        space = self.selection.space
        self._bind(space, space if self._loss._is_variational else Full())

    def _bind(self, space: Space, cutoff: Space) -> None:
        self._model._cutoff = cutoff
        self.objective = self._loss._bind(Problem(self._model, self._ham, space, self._budget))
