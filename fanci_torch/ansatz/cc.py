"""Coupled cluster."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fanci_torch.ansatz.base import LeadingTerms, noisy_parameter
from fanci_torch.ansatz.operator_built import OperatorBuilt
from fanci_torch.determinants.operators import OperatorSet
from fanci_torch.determinants.sector import Sector
from fanci_torch.determinants.space import Space
from fanci_torch.determinants.string_spaces import ExcitationRanks
from fanci_torch.errors import InputError, require_int, require_real
from fanci_torch.kernels.planning import plan_exponential
from fanci_torch.kernels.recursion import Recursion
from fanci_torch.memory import CPU


class CC(OperatorBuilt):
    """|Ψ> = exp(Σ_k t_k E_k) |reference>, over the spin-orbital excitations of the given ranks.

    Only excitations that keep spin and irrep are there. `amplitudes` (P,) start at 0, and row k of
    `excitations` (P, 2K) marks the orbitals of E_k = a†_a a†_b ... a_j a_i, with a < b and i < j.
    """

    def __init__(self, sector: Sector, ranks: Sequence[int] = (1, 2), noise: float = 0.0) -> None:
        super().__init__(sector)
        if not isinstance(ranks, Sequence | set) or not ranks:
            raise InputError(f"ranks must list the excitation ranks, such as [1, 2] for CCSD, not {ranks!r}.")
        self.ranks = tuple(sorted({require_int("An excitation rank", rank, 1) for rank in ranks}))
        reference = sector.reference.bool()
        flips = self._projection_space().occupations(sector) ^ reference
        self.excitations = flips[flips.any(1)]
        self._operators = OperatorSet(self.excitations, reference)
        start = torch.zeros(len(self.excitations), device=CPU)
        self.amplitudes = noisy_parameter(start, require_real("noise", noise, 0))

    def _plan(self, occ: Tensor) -> Recursion:
        return plan_exponential(self._operators, occ)

    def _edges_per_determinant(self) -> int:
        # The projected equations reach two ranks past the amplitudes; about half of each rank is alpha.
        rank = min(self.ranks[-1] + 2, self.sector.n_alpha + self.sector.n_beta)
        return sum(math.comb(rank, size) ** 2 for size in self.ranks) // 4

    def _projection_space(self) -> Space:
        return ExcitationRanks(self.ranks)

    def _leading_terms(self) -> LeadingTerms:
        return LeadingTerms(self.amplitudes, *self._operators.on_vacuum())

    @property
    def _name(self) -> str:
        if self.ranks[-1] > 4:
            return f"CC{list(self.ranks)}"
        return "CC" + "".join("SDTQ"[rank - 1] for rank in self.ranks)
