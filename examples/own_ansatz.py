"""An ansatz with a plan, solved by DIIS: pair coupled cluster, cut off after the square of its operator."""

import torch
from torch import Tensor, nn

import fanci_torch as ft
from fanci_torch.protocols import HasLeadingTerms, LeadingTerms, Planned


class QuadraticPairs(ft.Ansatz, Planned, HasLeadingTerms):
    """|Ψ> = (1 + T + T² / 2) |reference>, where T = Σ_ia t[i, a] P†_a P_i moves one electron pair."""

    def __init__(self, sector: ft.Sector) -> None:
        super().__init__(sector)
        self.filled = sector.reference[: sector.n_orbitals].bool()
        self.t = nn.Parameter(torch.zeros(sector.n_alpha, sector.n_orbitals - sector.n_alpha, dtype=torch.float64))

    def formula_support(self) -> ft.spaces.Space:
        return ft.spaces.Seniority(0) & ft.spaces.Excitation(4)

    def plan(self, occ: Tensor) -> tuple[Tensor, ...]:
        """The two holes and the two particles (n, 2) of each determinant. Spare places make up for missing ones."""
        pairs, filled = occ[:, : self.sector.n_orbitals], self.filled.to(occ.device)
        spare = pairs.new_ones((len(pairs), 2))
        moved = [torch.cat([marks, spare], dim=1) for marks in (~pairs[:, filled], pairs[:, ~filled])]
        return tuple((~marks).byte().argsort(dim=1, stable=True)[:, :2] for marks in moved)

    def evaluate(self, plan: tuple[Tensor, ...]) -> Tensor:
        (i, j), (a, b) = (index.unbind(1) for index in plan)
        t = torch.block_diag(self.t, torch.eye(2, dtype=self.t.dtype, device=self.t.device))
        return t[i, a] * t[j, b] + t[i, b] * t[j, a]

    def leading_terms(self) -> LeadingTerms:
        """To first order, t[i, a] is the overlap of the determinant with pair i moved to a."""
        orbital = torch.eye(len(self.filled), dtype=torch.bool)
        pairs = (self.filled ^ orbital[self.filled, None] ^ orbital[~self.filled]).flatten(0, 1)
        return LeadingTerms(self.t, pairs.repeat(1, 2), torch.ones(len(pairs)))


if __name__ == "__main__":
    ham = ft.systems.molecule([("Li", (0, 0, 0)), ("H", (0, 0, 1.6))], basis="6-31g")
    ft.train(QuadraticPairs(ham.sector), ham, progress=True)
