"""Determinants drawn from |f|²."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.errors import require_int

_BURN_IN_SWEEPS = 20


class Sampled:
    """Variational Monte Carlo with `n_samples` at each step.

    A model that offers exact sampling is sampled exactly. Otherwise `n_chains` Metropolis chains each make `sweep`
    moves, by default one for each electron, between samples. The final energy takes `final_batches` such draws.
    """

    def __init__(
        self, n_samples: int = 1024, n_chains: int = 256, sweep: int | None = None, final_batches: int = 16
    ) -> None:
        self.n_samples, self.n_chains = require_int("n_samples", n_samples, 2), require_int("n_chains", n_chains, 2)
        self.sweep = None if sweep is None else require_int("sweep", sweep, 1)
        self.final_batches = require_int("final_batches", final_batches, 2)

    def __repr__(self) -> str:
        return f"Sampled(n_samples={self.n_samples})"


class Draw(NamedTuple):
    occ: Tensor  # (n, 2K)
    counts: Tensor  # (n,)
    chain: Tensor | None = None  # (n,), or None for independent samples


class Metropolis:
    """Chains whose moves keep the electrons of each spin and the irrep.

    One electron moves to any empty orbital. A second follows half of the time, and always if the irrep needs it,
    by one of the moves of that same irrep. Run backwards, a path passes the same middle state and has the same
    number of choices, so the proposal is symmetric.
    """

    def __init__(
        self, model: Ansatz, settings: Sampled, overlaps: Callable[[Tensor], Tensor], earlier: Tensor | None = None
    ) -> None:
        """`earlier` is a draw at whose end the chains go on."""
        sector, device = model.sector, model._device
        self._overlaps, self._is_paired = overlaps, model.support.is_paired
        n_chains = min(settings.n_chains, settings.n_samples)
        self._rounds, self._sweep = (
            -(-settings.n_samples // n_chains),
            settings.sweep or max(1, sector.n_alpha + sector.n_beta),
        )
        # Spin and irrep as one number from 0 to 15.
        self._kinds = sector.irrep_labels(device).long() + 8 * (
            torch.arange(sector.n_spin_orbitals, device=device) >= sector.n_orbitals
        )
        self._occ = sector.reference.bool().to(device).repeat(n_chains, 1)
        self._accepted, self._proposed = torch.zeros((), dtype=torch.int64, device=device), 0
        if earlier is not None and len(earlier) >= n_chains:
            self._occ = earlier[-n_chains:]
        else:
            self._advance(_BURN_IN_SWEEPS * -(-(1 + sector.n_alpha + sector.n_beta) // self._sweep))

    def acceptance(self) -> float:
        """The share of moves that changed a chain in the last draw."""
        return float(self._accepted) / self._proposed

    def draw(self) -> Draw:
        self._accepted, self._proposed = torch.zeros_like(self._accepted), 0
        occ = torch.cat(self._advance(self._rounds))
        chain = torch.arange(len(occ), device=occ.device) % len(self._occ)
        return Draw(occ, torch.ones_like(chain, dtype=torch.float64), chain)

    @torch.no_grad()
    def _advance(self, sweeps: int) -> list[Tensor]:
        sizes, visited = self._overlaps(self._occ).abs(), []
        for _ in range(sweeps):
            for _ in range(self._sweep):
                proposal = self._propose(self._occ)
                proposed = self._overlaps(proposal).abs()
                accept = (proposed > sizes * torch.rand_like(sizes).sqrt()) & (proposal != self._occ).any(1)
                self._occ, sizes = (
                    torch.where(accept[:, None], proposal, self._occ),
                    torch.where(accept, proposed, sizes),
                )
                self._accepted, self._proposed = self._accepted + accept.sum(), self._proposed + len(accept)
            visited.append(self._occ)
        return visited

    def _propose(self, occ: Tensor) -> Tensor:
        first, irrep = self._random_move(occ, None)
        if self._is_paired:
            return occ ^ first ^ first.roll(occ.shape[1] // 2, dims=1)
        second, _ = self._random_move(occ ^ first, irrep)
        needs_second = (irrep != 0) | (torch.rand(len(occ), device=occ.device) < 0.5)
        return occ ^ first ^ (second & needs_second[:, None])

    def _random_move(self, occ: Tensor, irrep: Tensor | None) -> tuple[Tensor, Tensor]:
        """The orbitals (n, 2K) and the irrep (n,) of a uniformly chosen move of one electron."""
        kinds = self._kinds if irrep is not None else self._kinds & 8
        wanted = kinds.expand(len(occ), -1) if irrep is None else kinds ^ irrep[:, None]
        n_empty = wanted.new_zeros((len(occ), 16)).scatter_add_(1, kinds.expand(len(occ), -1), (~occ).long())
        choices = n_empty.gather(1, wanted) * occ
        source = _pick(choices)
        target = _pick(~occ & (kinds == wanted.gather(1, source)))
        flips = torch.zeros_like(occ).scatter_(1, torch.cat([source, target], dim=1), True)
        return flips & (choices.gather(1, source) > 0), (self._kinds[source] ^ self._kinds[target])[:, 0] & 7


def _pick(weights: Tensor) -> Tensor:
    """(n, 1): an index into each row, with a chance in proportion to its whole-numbered weight."""
    running = weights.cumsum(1)
    pick = torch.rand(len(weights), 1, dtype=torch.float64, device=weights.device) * running[:, -1:]
    return torch.searchsorted(running, pick.long(), right=True).clamp_(max=weights.shape[1] - 1)
