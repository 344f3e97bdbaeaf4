"""The Hamiltonian on a full space, applied through alpha and beta strings and never stored.

The vector is one matrix C[I_α, I_β] for each irrep of the alpha string, and

    H C = H_α C + C H_βᵀ + Σ (pq|rs) <I_α|E_pq|J_α> <I_β|E_rs|J_β> C[J_α, J_β].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from fanci_torch.determinants.bits import pack, positions, sign_of, single_bits
from fanci_torch.determinants.bitset import BitSet
from fanci_torch.determinants.strings import spin_orbitals, strings
from fanci_torch.hamiltonian.block import Block
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.hamiltonian.stored_block import square_matrix
from fanci_torch.hamiltonian.symmetry import has_real_orbitals
from fanci_torch.memory import CPU, chunks

# On a CPU the intermediate of the alpha-beta term should stay in cache.
_CPU_BATCH_BYTES = 2**22


class _Links(NamedTuple):
    """<I|E_pair|J> = sign for each string I of one irrep; each field is (strings, links), padded with sign 0."""

    string: Tensor
    pair: Tensor
    sign: Tensor


class _Strings:
    """The strings of one spin by irrep, and the single moves between them."""

    def __init__(self, ham: Hamiltonian, spin: int, triangular: bool) -> None:
        sector, self._size = ham.sector, ham.sector.n_orbitals
        self._count, self._orbitals = (sector.n_alpha, sector.n_beta)[spin], spin_orbitals(sector, spin)
        occ = strings(sector, [(self._orbitals, self._count)])
        irreps = sector.irrep_of(occ)
        self.sets = {irrep: BitSet(pack(occ[irreps == irrep]), 2 * self._size) for irrep in irreps.unique().tolist()}
        labels = sector.irrep_labels()[self._orbitals.start : self._orbitals.stop]
        self._pair_irrep = labels[:, None] ^ labels
        listed = torch.ones_like(self._pair_irrep, dtype=torch.bool)
        listed = listed.tril() if triangular else listed
        self.pairs: dict[int, Tensor] = {}
        self._pair_index = torch.zeros_like(listed, dtype=torch.int64)
        for irrep in self._pair_irrep.unique().tolist():
            self.pairs[irrep] = (listed & (self._pair_irrep == irrep)).flatten().nonzero()[:, 0]
            self._pair_index.view(-1)[self.pairs[irrep]] = torch.arange(len(self.pairs[irrep]), device=CPU)
        self._pair_index = torch.where(listed, self._pair_index, self._pair_index.T)

    def links(self, irrep: int) -> dict[int, _Links]:
        """The links of the strings of `irrep`, by the irrep of the orbital pair."""
        own, window = self.sets[irrep], slice(self._orbitals.start, self._orbitals.stop)
        occ, n_virtual = own.occupations()[:, window], self._size - self._count
        occupied, virtual = positions(occ, self._count), positions(~occ, n_virtual)
        source = torch.cat([occupied, occupied.repeat_interleave(n_virtual, dim=1)], dim=1)
        target = torch.cat([occupied, virtual.repeat(1, self._count)], dim=1)
        filled, bit = occ.cumsum(1), single_bits(own.n_bits, CPU)[window]
        sign = sign_of(filled.gather(1, source) + filled.gather(1, target) + (source > target))
        reached = own.bits[:, None] ^ bit[source] ^ bit[target]
        pair, pair_irrep = self._pair_index[source, target], self._pair_irrep[source, target]
        links = {}
        for change in pair_irrep.unique().tolist():
            chosen = pair_irrep == change
            counts = chosen.sum(1, keepdim=True)
            slots = torch.arange(int(counts.max()), device=CPU) < counts
            fields = (self.sets[irrep ^ change].find(reached[chosen]), pair[chosen], sign[chosen])
            links[change] = _Links(*(field.new_zeros(slots.shape).masked_scatter_(slots, field) for field in fields))
        return links


class _Coupling(NamedTuple):
    """The part of the alpha-beta term that takes the block `source` to the block `target`."""

    source: int
    target: int
    integrals: Tensor  # (alpha pairs, beta pairs)
    alpha: _Links
    beta_index: Tensor  # (beta strings × links,), into (beta pairs × source beta strings)
    beta_sign: Tensor


class StringBlock(Block):
    def __init__(self, ham: Hamiltonian, full: BitSet, device: torch.device, dtype: torch.dtype, budget: int) -> None:
        self.rows = self.columns = full
        self._budget = min(budget, _CPU_BATCH_BYTES) if device.type == "cpu" else budget
        mixed, total = ham.two_body[1], ham.sector.irrep
        triangular = has_real_orbitals(mixed)
        alpha, beta = (_Strings(ham, spin, triangular) for spin in (0, 1))
        irreps = [irrep for irrep in alpha.sets if irrep ^ total in beta.sets]
        blocks = [(alpha.sets[irrep], beta.sets[irrep ^ total]) for irrep in irreps]
        self._shapes = [(len(a), len(b)) for a, b in blocks]
        order = torch.cat([full.find((a.bits[:, None] | b.bits).flatten(0, 1)) for a, b in blocks])
        self._order = order.to(device)

        def same_spin(own: BitSet, shift: float) -> Tensor:
            matrix = square_matrix(ham, own, False, shift, budget)
            is_dense = len(own) ** 2 <= 16 * matrix.values().numel()
            return (matrix.to_dense() if is_dense else matrix).to(device, dtype)

        self._same_spin = [(same_spin(a, ham.reference_energy), same_spin(b, ham.core_energy)) for a, b in blocks]
        self._couplings = []
        for target, irrep in enumerate(irreps):
            alpha_links, beta_links = alpha.links(irrep), beta.links(irrep ^ total)
            for change in sorted(alpha_links.keys() & beta_links.keys()):
                source, a, b = irreps.index(irrep ^ change), alpha_links[change], beta_links[change]
                integrals = mixed.flatten(2).flatten(0, 1)[alpha.pairs[change][:, None], beta.pairs[change]]
                coupling = _Coupling(
                    source,
                    target,
                    integrals.to(device, dtype),
                    _Links(a.string.to(device), a.pair.to(device), a.sign.to(device, dtype)),
                    (b.pair * self._shapes[source][1] + b.string).flatten().to(device),
                    b.sign.to(device, dtype),
                )
                self._couplings.append(coupling)

    def _multiply(self, vectors: Tensor, transposed: bool) -> Tensor:
        products = torch.empty_like(vectors)
        for vector, product in zip(vectors.unbind(1), products.unbind(1), strict=True):
            parts = vector.gather(0, self._order).split([rows * columns for rows, columns in self._shapes])
            blocks = [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]
            results = [a @ block + (b @ block.T).T for (a, b), block in zip(self._same_spin, blocks, strict=True)]
            for coupling in self._couplings:
                self._add_coupling(coupling, blocks[coupling.source], results[coupling.target])
            product.scatter_(0, self._order, torch.cat([result.flatten() for result in results]))
        return products

    def _add_coupling(self, coupling: _Coupling, source: Tensor, result: Tensor) -> None:
        alpha = coupling.alpha
        per_string = source.element_size() * source.shape[1] * coupling.integrals.shape[1]
        for batch in chunks(len(result), per_string, self._budget):
            shape = alpha.string[batch].shape
            linked = source.index_select(0, alpha.string[batch].flatten()).unflatten(0, shape)
            integrals = coupling.integrals.index_select(0, alpha.pair[batch].flatten()).unflatten(0, shape)
            halfway = torch.bmm((integrals * alpha.sign[batch, :, None]).mT, linked).flatten(1)
            terms = halfway.gather(1, coupling.beta_index.expand(len(halfway), -1))
            result[batch] += terms.unflatten(1, coupling.beta_sign.shape).mul_(coupling.beta_sign).sum(2)
