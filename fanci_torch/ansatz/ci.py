"""Configuration interaction."""

import torch
from torch import Tensor

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.ansatz.starts import noisy_parameter
from fanci_torch.determinants.bits import pack
from fanci_torch.determinants.sector import Sector
from fanci_torch.determinants.space import Space, members
from fanci_torch.determinants.string_spaces import Full
from fanci_torch.errors import InputError
from fanci_torch.evaluation.amplitudes import overlaps
from fanci_torch.evaluation.factored import Jacobian
from fanci_torch.evaluation.jacobian import holomorphic
from fanci_torch.evaluation.model import Model
from fanci_torch.evaluation.protocols import (
    Copies,
    HasJacobian,
    HasLeadingTerms,
    HasLinearBlocks,
    LeadingTerms,
    Linear,
    LinearBlock,
)
from fanci_torch.memory import CPU


class CI(Ansatz, HasJacobian, Linear, HasLinearBlocks, HasLeadingTerms, Copies):
    """f(m) = c_m for m in `space`, by default the full space.

    `coefficients` (n,) follow the rows of `space.occupations(sector)`. They start at the reference, or all
    equal where the space does not hold it.
    """

    def __init__(self, sector: Sector, space: Space | None = None, noise: float = 0.0) -> None:
        super().__init__(sector)
        if not isinstance(space, Space | None):
            raise InputError(
                f"CI spans a listed space such as ft.spaces.Excitation(2), not {space!r}.\n"
                "For a selected or sampled space use ansatz=fci."
            )
        self._space = space or Full()
        self._members = members(self._space, sector)
        count, reference = len(self._members), self._members.find(pack(sector.reference[None]))
        start = torch.arange(count, device=CPU) == reference
        start = start if start.any() else torch.full((count,), count**-0.5, dtype=torch.float64, device=CPU)
        self.coefficients = noisy_parameter(start, noise)

    def formula_support(self) -> Space:
        return self._space

    def plan(self, occ: Tensor) -> Tensor:
        return self._members.find(pack(occ))

    def evaluate(self, plan: Tensor) -> Tensor:
        return self.coefficients.gather(0, plan)

    def jacobian(self, plan: Tensor) -> Jacobian:
        ones = self.coefficients.new_zeros((len(plan), len(self._members))).scatter_(1, plan[:, None], 1)
        return holomorphic(self.coefficients, ones)

    def bytes_per_determinant(self) -> int:
        return 64

    def linear_blocks(self) -> list[LinearBlock]:
        return [LinearBlock(self.coefficients)]

    @torch.no_grad()
    def copy_from(self, source: Model) -> bool:
        """The part of any state within the space is also the best fit to it."""
        values = overlaps(source, self._members.occupations())
        if values.any():
            self.coefficients.copy_(values)
        return bool(values.any())

    @torch.no_grad()
    def assign(self, occ: Tensor, values: Tensor) -> None:
        # Determinants that are not members land in a spare first place.
        vector = values.new_zeros(1 + len(self._members)).scatter_(0, 1 + self.plan(occ), values)
        self.coefficients.copy_(vector[1:])

    def leading_terms(self) -> LeadingTerms:
        occ = self._members.occupations()
        return LeadingTerms(self.coefficients, occ, occ.new_ones(len(occ), dtype=torch.int8))

    def projection_space(self) -> None:
        return None
