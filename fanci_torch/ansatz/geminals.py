"""Antisymmetrised products of geminals."""

import math

import torch
from torch import Tensor

from fanci_torch.ansatz.base import LeadingTerms, noisy_parameter
from fanci_torch.ansatz.operator_built import OperatorBuilt
from fanci_torch.determinants.bits import combinations, from_positions
from fanci_torch.determinants.operators import OperatorSet
from fanci_torch.determinants.sector import Sector
from fanci_torch.determinants.seniority import PairExcitations, Seniority, pair_excitations
from fanci_torch.determinants.space import Space
from fanci_torch.errors import IncompatibleError, require_real
from fanci_torch.kernels.planning import plan_exponential, plan_product
from fanci_torch.kernels.recursion import Recursion
from fanci_torch.memory import CPU


class APG(OperatorBuilt):
    """|Ψ> = Π_p (Σ_{i<j} C[p, ij] a†_i a†_j) |0> over all pairs of spin orbitals, projected on the sector.

    `coefficients` is (N/2, K(2K-1)), and column k belongs to `pairs[k]` = (i, j). The start is the reference
    plus noise.
    """

    def __init__(self, sector: Sector, noise: float = 0.02) -> None:
        super().__init__(sector)
        if (sector.n_alpha + sector.n_beta) % 2:
            raise IncompatibleError(
                f"APG needs an even number of electrons, and this system has {sector.n_alpha + sector.n_beta}.\n"
                "For an odd number use ansatz=ccsd or ansatz=mps."
            )
        size = sector.n_spin_orbitals
        self.pairs = combinations(size, 2, CPU)
        self._operators = OperatorSet(from_positions(self.pairs, size), torch.zeros(size, device=CPU))
        geminals = _reference_geminals(sector)
        start = (geminals[:, None] == self.pairs).all(2).double()
        order = geminals.flatten()
        start[:1] *= (-1) ** int((order[:, None] > order).triu().sum())
        self.coefficients = noisy_parameter(start, require_real("noise", noise, 0))

    def _plan(self, occ: Tensor) -> Recursion:
        return plan_product(self._operators, len(self.coefficients), occ)

    def _edges_per_determinant(self) -> int:
        return 4 * math.comb(2 * len(self.coefficients), 2)


class _PairAnsatz(OperatorBuilt):
    def _formula_support(self) -> Space:
        return Seniority(0)


class APIG(_PairAnsatz):
    """|Ψ> = Π_p (Σ_i C[p, i] a†_iα a†_iβ) |0>, so that f(m) is ± the permanent of m's columns of C.

    `coefficients` is (N/2, K). The start is the reference plus noise.
    """

    def __init__(self, sector: Sector, noise: float = 0.02) -> None:
        super().__init__(sector)
        filled = _closed_shells(sector, "APIG")
        orbital = torch.eye(sector.n_orbitals, device=CPU)
        self._operators = OperatorSet(orbital, torch.zeros_like(filled), fermionic=False)
        # From a†_1α a†_1β a†_2α a†_2β ... to all alpha before all beta.
        self._sign = (-1) ** math.comb(sector.n_alpha, 2)
        start = orbital[filled]
        start[:1] *= self._sign
        self.coefficients = noisy_parameter(start, require_real("noise", noise, 0))

    def _plan(self, occ: Tensor) -> Recursion:
        plan = plan_product(self._operators, self.sector.n_alpha, occ[:, : self.sector.n_orbitals])
        return Recursion(plan.levels, plan.output, plan.sign * self._sign)

    def _edges_per_determinant(self) -> int:
        return 4 * self.sector.n_alpha


class AP1roG(_PairAnsatz):
    """|Ψ> = exp(Σ_ia c[i, a] P†_a P_i) |reference>, with P†_a = a†_aα a†_aβ.

    This is APIG with the identity in the reference's columns. `coefficients` (occupied, virtual) start at 0.
    """

    def __init__(self, sector: Sector, noise: float = 0.0) -> None:
        super().__init__(sector)
        filled = _closed_shells(sector, "AP1roG")
        self._operators = OperatorSet(pair_excitations(sector).chunk(2, dim=1)[0] ^ filled, filled, fermionic=False)
        start = torch.zeros(sector.n_alpha, sector.n_orbitals - sector.n_alpha, device=CPU)
        self.coefficients = noisy_parameter(start, require_real("noise", noise, 0))

    def _plan(self, occ: Tensor) -> Recursion:
        return plan_exponential(self._operators, occ[:, : self.sector.n_orbitals])

    def _edges_per_determinant(self) -> int:
        return self.sector.n_alpha

    def _projection_space(self) -> Space:
        return PairExcitations()

    def _leading_terms(self) -> LeadingTerms:
        pairs, sign = self._operators.on_vacuum()
        return LeadingTerms(self.coefficients, pairs.repeat(1, 2), sign)


def _closed_shells(sector: Sector, name: str) -> Tensor:
    """(K,): the reference's doubly occupied orbitals, which must hold all the electrons."""
    if sector.n_alpha != sector.n_beta:
        raise IncompatibleError(
            f"{name} needs as many alpha as beta electrons, and this system has {sector.n_alpha} and "
            f"{sector.n_beta}.\nFor an open shell use ansatz=ccsd or ansatz=mps."
        )
    alpha, beta = sector.reference.bool().chunk(2)
    if not alpha.equal(beta):
        raise IncompatibleError(
            f"{name} needs a closed-shell reference, and this one has singly occupied orbitals.\n"
            "Use restricted or canonical orbitals, or ansatz=apg."
        )
    return alpha


def _reference_geminals(sector: Sector) -> Tensor:
    """(N/2, 2): the reference's electrons two by two, alpha with beta as far as they last."""
    occupied = sector.reference.nonzero()[:, 0]
    alpha, beta = occupied[: sector.n_alpha], occupied[sector.n_alpha :]
    count = min(sector.n_alpha, sector.n_beta)
    unpaired = torch.cat([alpha[count:], beta[count:]]).view(-1, 2)
    return torch.cat([torch.stack([alpha[:count], beta[:count]], dim=1), unpaired])
