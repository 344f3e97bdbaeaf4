"""Determinants drawn from |f|²."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fanci_torch.evaluation.model import Model
from fanci_torch.evaluation.parameters import device_of
from fanci_torch.evaluation.protocols import SamplesExactly
from fanci_torch.phases import phase

_BURN_IN_SWEEPS = 20


class Draw(NamedTuple):
    occ: Tensor  # (n, 2K) booleans
    counts: Tensor  # (n,) in float64
    chain: Tensor | None = None  # (n,), with the chains taking turns; None for independent samples
    acceptance: Tensor | None = None  # the share of moves that changed a chain


class Sampler(ABC):
    """Draws determinants from |f|²."""

    @abstractmethod
    def draw(self, model: Any, n_samples: int, overlaps: Callable[[Tensor], Tensor], last: Draw | None) -> Draw:
        """`overlaps` gives f for occupations (n, 2K). `last` is the draw before, which a checkpoint keeps."""


class Exact(Sampler):
    def draw(self, model: SamplesExactly, n_samples: int, overlaps: object, last: Draw | None) -> Draw:
        return Draw(*model.sample_exactly(n_samples))


class Metropolis(Sampler):
    """Chains whose moves keep the electrons of each spin and the irrep. They make `sweep` moves between samples.

    One electron moves to any empty orbital. A second follows half of the time, and always if the irrep needs it,
    by one of the moves of that same irrep. Run backwards, a path passes the same middle state and has the same
    number of choices, so the proposal is symmetric.
    """

    def __init__(self, n_chains: int, sweep: int | None) -> None:
        self._n_chains, self._sweep = n_chains, sweep

    @torch.no_grad()
    def draw(self, model: Model, n_samples: int, overlaps: Callable[[Tensor], Tensor], last: Draw | None) -> Draw:
        sector, device, n_chains = model.sector, device_of(model), min(self._n_chains, n_samples)
        self._is_paired, n_electrons = model.support.is_paired, sector.n_alpha + sector.n_beta
        # Spin and irrep as one number from 0 to 15.
        is_beta = torch.arange(sector.n_spin_orbitals, device=device) >= sector.n_orbitals
        self._kinds, sweep = sector.irrep_labels(device).long() + 8 * is_beta, self._sweep or max(1, n_electrons)
        goes_on = last is not None and len(last.occ) >= n_chains
        occ = last.occ[-n_chains:] if last and goes_on else sector.reference.bool().to(device).repeat(n_chains, 1)
        burn_in, rounds = 0 if goes_on else _BURN_IN_SWEEPS * -(-(1 + n_electrons) // sweep), -(-n_samples // n_chains)
        sizes, visited, accepted = overlaps(occ).abs(), [], []
        with phase("burn-in and sampling" if burn_in else "sampling", (burn_in + rounds) * sweep) as advance:
            for _ in range(burn_in + rounds):
                for _ in range(sweep):
                    proposal = self._propose(occ)
                    proposed = overlaps(proposal).abs()
                    accept = (proposed > sizes * torch.rand_like(sizes).sqrt()) & (proposal != occ).any(1)
                    occ, sizes = torch.where(accept[:, None], proposal, occ), torch.where(accept, proposed, sizes)
                    accepted.append(accept)
                    advance(1)
                visited.append(occ)
        chain, acceptance = (
            torch.arange(rounds * n_chains, device=device),
            torch.cat(accepted[burn_in * sweep :]).double().mean(),
        )
        return Draw(
            torch.cat(visited[burn_in:]), torch.ones_like(chain, dtype=torch.float64), chain % n_chains, acceptance
        )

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
