"""A space that is chosen, and chosen again, from the model as it trains."""

from typing import Any

import torch
from torch import Tensor

from fanci_torch.determinants.bits import pack
from fanci_torch.determinants.bitset import BitSet
from fanci_torch.determinants.explicit import Explicit
from fanci_torch.determinants.sector import Sector
from fanci_torch.errors import require_int, require_real
from fanci_torch.evaluation.amplitudes import overlaps
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.integrals.action.choice import excitation_energies
from fanci_torch.integrals.action.scattering import scatter
from fanci_torch.memory import CPU
from fanci_torch.spaces.course import Course, Domain, Task, require_reference

_GROWTH, _FIRST_SIZE = 4, 250
# A choice that changes by less than this share is final.
_SETTLED = 0.02
_SMALLEST_GAP = 0.1


class Selected(Domain):
    """At most `size` determinants, chosen again every `renew_every` steps until the choice settles.

    Each is ranked by its share of the energy: |ψ_m|² (H_mm - E) for a member, and |<n|H|ψ>|² / (H_nn - E) for a
    determinant that H connects to the members, leaving out terms below `screen`.
    """

    route = "selected determinants"

    def __init__(self, size: int = 5000, renew_every: int = 15, screen: float = 1e-7) -> None:
        self.size, self.renew_every = require_int("size", size, 1), require_int("renew_every", renew_every, 1)
        self.screen = require_real("screen", screen, 0)

    def n_rows(self, sector: Sector) -> int:
        return self.size

    def begin(self, task: Task, saved: dict[str, Any] | None) -> Course:
        require_reference(task.model, self)
        return Selection(task, self, saved)

    def __repr__(self) -> str:
        return f"Selected(size={self.size})"


class Selection(Course):
    """The current choice of one run. It starts from the reference and grows fourfold at each renewal."""

    def __init__(self, task: Task, settings: Selected, saved: dict[str, Any] | None) -> None:
        super().__init__(task)
        self._settings, model, ham = settings, task.model, task.ham
        self._support, self._reference = model.formula_support(), pack(ham.sector.reference[None])
        saved = saved or {}
        self._members = BitSet(saved.get("members", self._reference), ham.sector.n_spin_orbitals)
        self._renewed_at, self.is_settled = saved.get("renewed_at", 0), saved.get("is_settled", False)
        if not saved:
            self._members = self._choose(ham, torch.ones(1, dtype=torch.float64, device=CPU), 0.0)
        self._bind_members(ham)

    def state(self) -> dict[str, Any]:
        return {"members": self._members.bits, "renewed_at": self._renewed_at, "is_settled": self.is_settled}

    def _bind_members(self, ham: Hamiltonian) -> None:
        space = Explicit(self._members.occupations())
        # The first selections are as truncated as CISD, and later ones follow whichever state they gave.
        space.is_truncated = True
        self.bind(ham, space)

    def is_due(self, step: int) -> bool:
        return step - self._renewed_at >= self._settings.renew_every

    def renew(self, step: int, energy: float) -> bool:
        ham = self.objective.problem.ham
        values = overlaps(self.task.model, self._members.occupations(), self.task.budget).cpu()
        values = values.to(torch.promote_types(values.dtype, torch.float64))
        chosen, self._renewed_at = self._choose(ham, values / values.norm(), energy), step
        n_new = int((self._members.find(chosen.bits) < 0).sum())
        self.is_settled = n_new <= _SETTLED * len(chosen) and (not n_new or len(chosen) == len(self._members))
        if not self.is_settled:
            self._members = chosen
            self._bind_members(ham)
        return not self.is_settled

    def _choose(self, ham: Hamiltonian, state: Tensor, energy: float) -> BitSet:
        members, sector = self._members, ham.sector
        size = min(self._settings.size, max(_FIRST_SIZE, _GROWTH * len(members)))

        def gaps(determinants: BitSet) -> Tensor:
            return (excitation_energies(ham, determinants) - energy).clamp(min=_SMALLEST_GAP)

        bits, scores = members.bits, state.abs().square() * gaps(members)
        scores[members.find(self._reference)] = torch.inf
        for targets, sums in scatter(ham, members, state, self.task.budget, self._settings.screen):
            is_new = (members.find(targets.bits) < 0) & targets.map(lambda occ: self._support.admits(sector, occ))
            bits = torch.cat([bits, targets.bits[is_new]])
            scores = torch.cat([scores, (sums.abs().square() / gaps(targets))[is_new]])
            best = scores.argsort(descending=True, stable=True)[:size]
            bits, scores = bits[best], scores[best]
        return BitSet(bits, members.n_bits)
