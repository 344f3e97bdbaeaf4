"""The energy estimated from samples. Each evaluation draws new ones."""

import time
import warnings
from typing import Any

import torch
from torch import Tensor

from fanci_torch import distributed
from fanci_torch.determinants.bits import pack
from fanci_torch.determinants.bitset import BitSet
from fanci_torch.determinants.sector import Sector
from fanci_torch.determinants.string_spaces import Full
from fanci_torch.errors import InputError, require_int
from fanci_torch.evaluation.amplitudes import Amplitudes
from fanci_torch.evaluation.parameters import device_of
from fanci_torch.evaluation.protocols import SamplesExactly
from fanci_torch.evaluation.tangents import Tangents
from fanci_torch.integrals.action.choice import excitation_energies
from fanci_torch.integrals.action.connections import Connections
from fanci_torch.losses.base import Evaluation, Geometry, HasGeometry, Problem
from fanci_torch.memory import moved
from fanci_torch.optim.stopping import SlowToConclude
from fanci_torch.phases import phase
from fanci_torch.spaces.course import Course, Domain, Task, require_reference
from fanci_torch.spaces.sampling import Draw, Exact, Metropolis, Sampler

_LOW_ACCEPTANCE = 0.02


class Sampled(Domain):
    """Variational Monte Carlo with `n_samples` at each step. The final energy takes `final_batches` such draws.

    Without a `sampler`, a model that offers exact sampling is sampled exactly. Otherwise `n_chains` Metropolis chains
    each make `sweep` moves, by default one for each electron, between samples.
    """

    route, is_stochastic = "sampled determinants", True

    def __init__(
        self,
        n_samples: int = 1024,
        n_chains: int = 256,
        sweep: int | None = None,
        final_batches: int = 16,
        sampler: Sampler | None = None,
    ) -> None:
        self.n_samples, self.n_chains = require_int("n_samples", n_samples, 2), require_int("n_chains", n_chains, 2)
        self.sweep = None if sweep is None else require_int("sweep", sweep, 1)
        self.final_batches, self.sampler = require_int("final_batches", final_batches, 2), sampler
        if not isinstance(sampler, Sampler | None):
            raise InputError(
                f"sampler must be a ft.spaces.Sampler, not {sampler!r}.\nLeave it out for the built-in one."
            )

    def n_rows(self, sector: Sector) -> int:
        return self.n_samples

    def begin(self, task: Task, saved: dict[str, Any] | None) -> Course:
        require_reference(task.model, self)
        return _Sampling(task, self, saved)

    def __repr__(self) -> str:
        return f"Sampled(n_samples={self.n_samples})"


class _Sampling(Course):
    objective: "SampledEnergy"

    def __init__(self, task: Task, settings: Sampled, saved: dict[str, Any] | None) -> None:
        super().__init__(task)
        task.model.training_cutoff, self.energy_kind = Full(), "sampled"
        # A resumed run starts on the samples of the step that was saved.
        draw = Draw(*moved(saved["draw"], device_of(task.model))) if saved else None
        self.objective = SampledEnergy(Problem(task.model, task.ham, task.model.support, task.budget), settings, draw)

    def state(self) -> dict[str, Any]:
        return {"draw": list(self.objective.evaluated)}


class SampledEnergy(HasGeometry, SlowToConclude):
    """E = <E_loc> over |f|², with E_loc(m) = Σ_n <m|H|n> f(n) / f(m). The first draw is `to_repeat`, if given."""

    is_stochastic = True

    def __init__(self, problem: Problem, settings: Sampled, to_repeat: Draw | None = None) -> None:
        super().__init__(problem, 0)
        self._settings, self._to_repeat, self._last = settings, to_repeat, to_repeat
        self._connections = Connections(problem.ham, paired=problem.model.support.is_paired)
        # Exact samples know nothing of a space outside which a training has cut the model off.
        is_exact = isinstance(problem.model, SamplesExactly) and problem.model.training_cutoff.is_full
        own = Exact() if is_exact else Metropolis(settings.n_chains, settings.sweep)
        self._sampler, self._batch_seconds = settings.sampler or own, 0.0

    def _amplitudes(self, occ: Tensor) -> Amplitudes:
        return Amplitudes(self.problem.model, occ, self.problem.budget, sharded=True)

    @torch.no_grad()
    def draw(self) -> tuple[Draw, BitSet, Tensor]:
        """The samples, the distinct ones among them, and which of those each is."""
        draw = self._to_repeat or self._sampler.draw(
            self.problem.model, self._settings.n_samples, lambda occ: self._amplitudes(occ)(), self._last
        )
        self._last, self._to_repeat = draw, None
        distinct, which = BitSet.with_inverse(pack(draw.occ).cpu(), draw.occ.shape[1])
        return draw, distinct, which.to(draw.occ.device)

    def _local_energies(self, rows: BitSet, values: Tensor) -> Tensor:
        return local_energies(self.problem, self._connections, rows, values)

    def evaluate(self) -> Evaluation:
        started = time.monotonic()
        draw, self._rows, which = self.draw()
        self.evaluated = draw
        self.amplitudes, self.n_determinants = self._amplitudes(self._rows.occupations()), len(self._rows)
        values = self.amplitudes()
        self._values = values.detach()
        local = self._local_energies(self._rows, self._values)
        self._batch_seconds = time.monotonic() - started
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
        acceptance = self._last.acceptance if self._last else None
        if acceptance is not None and acceptance < _LOW_ACCEPTANCE:
            exact = "" if isinstance(self.problem.model, SamplesExactly) else " or ansatz=transformer"
            warnings.warn(
                f"The chains accepted {acceptance:.2%} of their moves, so they barely move, and an estimate may be "
                f"further off than any error bar says. Use space=selected{exact}, or raise space.sweep.",
                stacklevel=2,
            )

    def seconds_to_conclude(self) -> float:
        return self._settings.final_batches * self._batch_seconds

    @torch.no_grad()
    def conclude_by(self, deadline: float) -> tuple[float, float] | None:
        """The total energy and its standard error, from samples that took no part in training.

        With no time for a batch it is None, and the last step's estimate stands: no step followed those samples.
        """
        draws, energies = [], []
        with phase("final samples", self._settings.final_batches) as advance:
            for _ in range(self._settings.final_batches):
                started = time.monotonic()
                if distributed.largest([started + self._batch_seconds > deadline])[0]:
                    break
                draw, rows, which = self.draw()
                draws.append(draw)
                energies.append(self._local_energies(rows, self._amplitudes(rows.occupations())()).real[which])
                self._batch_seconds = time.monotonic() - started
                advance(1)
        self.warn_if_stuck()
        if not draws:
            return None
        counts = torch.cat([draw.counts for draw in draws])
        mean = (counts * torch.cat(energies)).sum() / counts.sum()
        return self.problem.ham.reference_energy + float(mean), float(_standard_error(draws, energies))


@torch.no_grad()
def local_energies(problem: Problem, connections: Connections, rows: BitSet, values: Tensor) -> Tensor:
    """(n,), above the reference energy, for the determinants `rows` whose overlaps are `values`."""
    total = excitation_energies(problem.ham, rows).to(values) * values
    with phase("local energies") as advance:
        for row, bits, element in connections.of(rows, problem.budget):
            reached, where = BitSet.with_inverse(bits, rows.n_bits)
            overlaps = Amplitudes(problem.model, reached.occupations(), problem.budget, sharded=True)()
            total.index_add_(0, row.to(values.device), element.to(values) * overlaps[where.to(values.device)])
            advance(len(row))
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
