"""The energy estimated from samples. Each evaluation draws new ones."""

import warnings
from typing import Any

import torch
from torch import Tensor

from fanci_torch.determinants.bits import pack
from fanci_torch.determinants.bitset import BitSet
from fanci_torch.evaluation.amplitudes import Amplitudes
from fanci_torch.evaluation.parameters import RealParameters
from fanci_torch.evaluation.tangents import Tangents
from fanci_torch.integrals.action.choice import excitation_energies
from fanci_torch.integrals.action.connections import Connections
from fanci_torch.losses.base import Evaluation, Geometry, Objective, Problem
from fanci_torch.memory import moved
from fanci_torch.spaces.sampling import Draw, Metropolis, Sampled

_LOW_ACCEPTANCE = 0.02


class SampledEnergy(Objective):
    """E = <E_loc> over |f|², with E_loc(m) = Σ_n <m|H|n> f(n) / f(m)."""

    is_least_squares = False
    is_stochastic = True

    def __init__(self, problem: Problem, settings: Sampled, saved: dict[str, Any] | None = None) -> None:
        model = problem.model
        self.problem, self.parameters, self._settings = problem, RealParameters(model), settings
        self._connections = Connections(problem.ham, paired=model.support.is_paired)
        is_exact = hasattr(model, "sample_exactly")
        # A resumed run starts on the samples of the step that was saved.
        self._to_repeat = Draw(*moved(saved["draw"], model._device)) if saved else None
        start = self._to_repeat and self._to_repeat.occ
        self._chains = None if is_exact else Metropolis(model, settings, lambda occ: self._amplitudes(occ)(), start)

    def state(self) -> dict[str, Any]:
        return {"draw": list(self._last_draw)}

    def _amplitudes(self, occ: Tensor) -> Amplitudes:
        return Amplitudes(self.problem.model, occ, self.problem.budget, sharded=True)

    def draw(self) -> tuple[Draw, BitSet, Tensor]:
        """The samples, the distinct ones among them, and which of those each is."""
        sample_exactly: Any = getattr(self.problem.model, "sample_exactly", None)
        draw, self._to_repeat = self._to_repeat, None
        draw = draw or (self._chains.draw() if self._chains else Draw(*sample_exactly(self._settings.n_samples)))
        distinct, which = BitSet.with_inverse(pack(draw.occ).cpu(), draw.occ.shape[1])
        return draw, distinct, which.to(draw.occ.device)

    def _local_energies(self, rows: BitSet, values: Tensor) -> Tensor:
        return local_energies(self.problem, self._connections, rows, values)

    def evaluate(self) -> Evaluation:
        draw, self._rows, which = self.draw()
        self._last_draw = draw
        self.amplitudes, self.n_determinants = self._amplitudes(self._rows.occupations()), len(self._rows)
        values = self.amplitudes()
        self._values = values.detach()
        local = self._local_energies(self._rows, self._values)
        weights = draw.counts.new_zeros(len(values)).index_add_(0, which, draw.counts / draw.counts.sum())
        self._roots = weights.sqrt().to(values.real.dtype)
        mean = (self._roots.square() * local).sum()
        residual = self._roots * (local - mean)
        surrogate = 2 * (residual.conj() * self._roots * (values / self._values - 1)).sum().real
        error = _standard_error([draw], [local.real[which]])
        return Evaluation(mean.real + surrogate, mean.real, residual, error.to(mean.real.dtype))

    def geometry(self) -> Geometry:
        """In the frame of the last samples, where ψ_m is the square root of m's share of them."""
        tangents = Tangents.of(self.amplitudes.blocks(), self.problem.model)
        diagonal = excitation_energies(self.problem.ham, self._rows).to(self._roots)
        return Geometry(tangents, self._roots / self._values, self._roots.to(self._values.dtype), diagonal)

    def warn_if_stuck(self) -> None:
        if self._chains and (acceptance := self._chains.acceptance()) < _LOW_ACCEPTANCE:
            warnings.warn(
                f"The chains accepted {acceptance:.2%} of their moves, so they barely move, and an estimate may be "
                "further off than any error bar says. Use space=selected or ansatz=transformer, or raise space.sweep.",
                stacklevel=2,
            )

    @torch.no_grad()
    def estimate(self) -> tuple[float, float]:
        """The total energy and its standard error, from samples that took no part in training."""
        draws, energies = [], []
        for _ in range(self._settings.final_batches):
            draw, rows, which = self.draw()
            draws.append(draw)
            energies.append(self._local_energies(rows, self._amplitudes(rows.occupations())()).real[which])
        self.warn_if_stuck()
        counts = torch.cat([draw.counts for draw in draws])
        mean = (counts * torch.cat(energies)).sum() / counts.sum()
        return self.problem.ham.reference_energy + float(mean), float(_standard_error(draws, energies))


@torch.no_grad()
def local_energies(problem: Problem, connections: Connections, rows: BitSet, values: Tensor) -> Tensor:
    """(n,), above the reference energy, for the determinants `rows` whose overlaps are `values`."""
    total = excitation_energies(problem.ham, rows).to(values) * values
    for row, bits, element in connections.of(rows, problem.budget):
        reached, where = BitSet.with_inverse(bits, rows.n_bits)
        overlaps = Amplitudes(problem.model, reached.occupations(), problem.budget, sharded=True)()
        total.index_add_(0, row.to(values.device), element.to(values) * overlaps[where.to(values.device)])
    return total / values


def _standard_error(draws: list[Draw], energies: list[Tensor]) -> Tensor:
    """Chains are independent of each other, so the spread of their means holds all the autocorrelation."""
    values, counts = torch.cat(energies).double(), torch.cat([draw.counts for draw in draws])
    chains = [draw.chain for draw in draws if draw.chain is not None]
    if chains:
        n_chains = int(chains[0].max()) + 1
        values = values.view(-1, n_chains).mean(0)
        counts = torch.ones_like(values)
    total = counts.sum()
    deviations = values - (counts * values).sum() / total
    return ((counts * deviations.square()).sum() / (total * (total - 1))).sqrt()
