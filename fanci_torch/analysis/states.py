"""A normalised state as the analysis sees it: contracted, listed in full, or sampled where neither can be done."""

from functools import cached_property

import torch
from torch import Tensor

from fanci_torch.analysis import entanglement
from fanci_torch.ansatz.base import Ansatz
from fanci_torch.determinants.bitset import BitSet
from fanci_torch.determinants.space import members
from fanci_torch.evaluation.amplitudes import overlaps
from fanci_torch.evaluation.placement import seeded
from fanci_torch.evaluation.properties import Properties, Weightiest, require_norm
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.integrals.action.choice import hamiltonian_block
from fanci_torch.integrals.action.connections import Connections
from fanci_torch.integrals.action.scattering import product_within
from fanci_torch.losses.base import Problem
from fanci_torch.memory import CPU, DEFAULT_BUDGET
from fanci_torch.orbitals.density import Density, density_between
from fanci_torch.spaces.monte_carlo import Sampled, SampledEnergy, local_energies


class ContractedState:
    """A model that knows its own `properties`."""

    def __init__(self, model: Ansatz, properties: Properties) -> None:
        self._model, self.properties = model, properties
        self.leading, self.weights_by = properties.leading, properties.weights_by

    @cached_property
    def density(self) -> Density:
        return Density.of_blocks(self.one_body, self.properties.two_body())

    @cached_property
    def one_body(self) -> Tensor:
        return self.properties.one_body()

    @cached_property
    def entropies(self) -> Tensor:
        return self.properties.entropies()

    def on(self, rows: BitSet) -> Tensor:
        return overlaps(self._model, rows.occupations()) / self.properties.norm


class _StateOnRows:
    rows: BitSet
    values: Tensor
    weights: Tensor

    def leading(self, count: int) -> Weightiest:
        top = self.values.abs().topk(min(count, len(self.rows))).indices
        return Weightiest(self.rows.occupations(top), self.values[top])

    def weights_by(self, labels: Tensor) -> Tensor:
        def total(occ: Tensor) -> Tensor:
            alpha, beta = occ.long().chunk(2, dim=1)
            return labels.T.gather(0, alpha + 2 * beta).sum(1)

        return torch.bincount(self.rows.map(total), self.weights)


class ListedState(_StateOnRows):
    """The `values` of ψ on `rows`, by default all of the model's S, and their `weights` |ψ|²."""

    def __init__(self, model: Ansatz, rows: BitSet | None = None) -> None:
        self._model, self.rows = model, rows or members(model.support, model.sector)
        self._is_whole, values = rows is None, overlaps(model, self.rows.occupations())
        self.values = values / require_norm(float(values.norm()))
        self.weights = self.values.abs().square()

    @cached_property
    def density(self) -> Density:
        return density_between(self._model.sector, self.rows, self.values, self.rows, self.values)

    @cached_property
    def one_body(self) -> Tensor:
        return density_between(self._model.sector, self.rows, self.values, self.rows, self.values, False).one_body

    @cached_property
    def entropies(self) -> Tensor:
        return entanglement.entropies(self.rows, self.values)

    def on(self, rows: BitSet) -> Tensor:
        where = self.rows.find(rows.bits)
        return self.values[where] * (where >= 0)

    def moments(self, ham: Hamiltonian) -> tuple[float, float]:
        """The mean and the variance of H."""
        support, state, outside = self._model.support, self.values, 0.0
        if support.is_full and self._is_whole:
            product = hamiltonian_block(ham, support, None, CPU, state.dtype, DEFAULT_BUDGET).apply(state)
        else:
            product, outside = product_within(ham, self.rows, state, DEFAULT_BUDGET)
        mean = torch.vdot(state, product).real
        return ham.reference_energy + float(mean), outside + float((product - mean * state).abs().square().sum())


class SampledState(_StateOnRows):
    """The distinct `rows` among samples from |ψ|², with their shares as `weights`. Every property is an estimate."""

    def __init__(self, model: Ansatz, n_samples: int) -> None:
        self._model = model
        with seeded(0, CPU), torch.no_grad():
            problem = Problem(model, self._coupling(two_electrons=False), model.support, DEFAULT_BUDGET)
            sampler = SampledEnergy(problem, Sampled(n_samples))
            draw, self.rows, which = sampler.draw()
        sampler.warn_if_stuck()
        self.weights = draw.counts.new_zeros(len(self.rows)).index_add_(0, which, draw.counts / draw.counts.sum())
        self._overlaps = overlaps(model, self.rows.occupations())
        self.values = self._overlaps.sgn() * self.weights.sqrt()

    def _coupling(self, two_electrons: bool) -> Hamiltonian:
        """An operator that connects all that the density matrices do."""
        sector = self._model.sector
        labels = sector.irrep_labels().view(2, -1)
        pairs = labels[:, :, None] ^ labels[:, None, :]
        # Generic values, so that no direct term cancels its exchange term.
        points = torch.linspace(0.1, 1, sector.n_orbitals, dtype=torch.float64, device=CPU)
        values = (points[:, None] * points).exp()
        mixed = two_electrons * values[:, :, None, None] * values
        two_body = [mixed * (pairs[a][:, :, None, None] == pairs[b]) for a, b in [(0, 0), (0, 1), (1, 1)]]
        return Hamiltonian(sector, list(values * (pairs == 0)), two_body)

    def _density(self, two_electrons: bool) -> Density:
        """<O> = Σ_m weight_m <m|O|Ψ> / <m|Ψ>, a few samples at a time."""
        connections, bra, total = Connections(self._coupling(two_electrons)), self.weights / self._overlaps.conj(), None
        for part in torch.arange(len(self.rows), device=CPU).split(32 if two_electrons else 2048):
            rows = BitSet(self.rows.bits[part], self.rows.n_bits)
            reached = [elements.bits for elements in connections.of(rows, DEFAULT_BUDGET)]
            columns = BitSet(torch.cat([rows.bits, *reached]), rows.n_bits)
            density = density_between(
                self._model.sector,
                rows,
                bra[part],
                columns,
                overlaps(self._model, columns.occupations()),
                two_electrons,
            )
            total = density if total is None else total + density
        assert total
        return total

    @cached_property
    def density(self) -> Density:
        return self._density(two_electrons=True)

    @cached_property
    def one_body(self) -> Tensor:
        return self._density(two_electrons=False).one_body

    def moments(self, ham: Hamiltonian) -> tuple[float, float]:
        problem = Problem(self._model, ham, self._model.support, DEFAULT_BUDGET)
        local = local_energies(problem, Connections(ham), self.rows, self._overlaps)
        mean = (self.weights * local).sum()
        return ham.reference_energy + float(mean.real), float(self.weights @ (local - mean).abs().square())
