"""The Hamiltonian on a full space, applied through alpha and beta strings and never stored.

The vector is one matrix C[I_α, I_β] for each irrep of the alpha string, and

    H C = H_α C + C H_βᵀ + Σ (pq|rs) <I_α|E_pq|J_α> <I_β|E_rs|J_β> C[J_α, J_β].

If the two spins are alike and C = ±Cᵀ, the product has that symmetry too, and only half of it is computed.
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

    def mirrors(self, other: "_Strings") -> bool:
        """Whether the other spin has the same strings in the same order."""
        return self.sets.keys() == other.sets.keys() and all(
            own.occupations().equal(other.sets[irrep].occupations().roll(self._size, 1))
            for irrep, own in self.sets.items()
        )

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
    alpha_string: Tensor  # (alpha strings, links)
    integrals: Tensor  # (alpha strings, beta pairs, links), with the links' signs
    beta_index: Tensor  # (links, beta strings), into (beta pairs × source beta strings)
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
                linked, weights = _merge_own_links(
                    a.string, integrals[a.pair] * a.sign[:, :, None], ham.sector.n_alpha * (change == 0)
                )
                coupling = _Coupling(
                    source,
                    target,
                    linked.to(device),
                    weights.mT.contiguous().to(device, dtype),
                    (b.pair * self._shapes[source][1] + b.string).T.contiguous().to(device),
                    b.sign.T.contiguous().to(device, dtype),
                )
                self._couplings.append(coupling)
        # Fresh memory for each batch would cost as much as the arithmetic. `resize_(0)` keeps what these hold.
        self._scratch = [torch.empty(0, dtype=dtype, device=device) for _ in range(3)]
        self._mirror: Tensor | None = None
        if ham._is_restricted and ham.one_body[0].equal(ham.one_body[1]) and alpha.mirrors(beta):
            self._partners = [irreps.index(irrep ^ total) for irrep in irreps]
            places = self._as_blocks(self._order)
            mirrored = torch.cat([places[partner].T.flatten() for partner in self._partners])
            self._mirror = torch.empty_like(mirrored).scatter_(0, self._order, mirrored)

    def _as_blocks(self, ordered: Tensor) -> list[Tensor]:
        parts = ordered.split([rows * columns for rows, columns in self._shapes])
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def _parity(self, vector: Tensor, tolerance: float) -> int:
        """±1 if swapping the spins multiplies `vector` by that, and otherwise 0."""
        if self._mirror is None:
            return 0
        mirrored = vector.gather(0, self._mirror)
        odd, even = torch.stack([(vector - mirrored).norm(), (vector + mirrored).norm()]).tolist()
        return 1 if odd <= tolerance * even else -1 if even <= tolerance * odd else 0

    def purified(self, vector: Tensor) -> Tensor:
        parity = self._parity(vector, torch.finfo(vector.dtype).eps ** 0.4)
        return vector if self._mirror is None or not parity else (vector + parity * vector.gather(0, self._mirror)) / 2

    def _multiply(self, vectors: Tensor, transposed: bool) -> Tensor:
        products = torch.empty_like(vectors)
        for vector, product in zip(vectors.unbind(1), products.unbind(1), strict=True):
            blocks = self._as_blocks(vector.gather(0, self._order))
            parity = self._parity(vector, 4 * torch.finfo(vector.dtype).eps)
            results = [a @ block + (b @ block.T).T for (a, b), block in zip(self._same_spin, blocks, strict=True)]
            for coupling in self._couplings:
                # With a parity, of two blocks that mirror each other the first is enough.
                lead = self._partners[coupling.target] - coupling.target if parity else 1
                if lead >= 0:
                    self._add_coupling(coupling, blocks[coupling.source], results[coupling.target], lower=lead == 0)
            for own, partner in enumerate(self._partners if parity else []):
                if partner == own:
                    results[own] = results[own].tril() + parity * results[own].tril(-1).T
                elif partner < own:
                    results[own] = parity * results[partner].T
            product.scatter_(0, self._order, torch.cat([result.flatten() for result in results]))
        return products

    def _add_coupling(self, coupling: _Coupling, source: Tensor, result: Tensor, lower: bool) -> None:
        """With `lower`, only the lower triangle of `result` is wanted."""
        per_string = source.element_size() * source.shape[1] * coupling.integrals.shape[1]
        linked_space, halfway_space, term_space = self._scratch
        for batch in chunks(len(result), per_string, self._budget):
            strings, wanted = coupling.alpha_string[batch], slice(batch.stop if lower else None)
            index, sign, count = coupling.beta_index[:, wanted], coupling.beta_sign[:, wanted], len(strings)
            linked = torch.index_select(source, 0, strings.flatten(), out=linked_space.resize_(0))
            halfway = torch.bmm(
                coupling.integrals[batch], linked.unflatten(0, strings.shape), out=halfway_space.resize_(0)
            )
            terms = torch.gather(halfway.flatten(1), 1, index.flatten().expand(count, -1), out=term_space.resize_(0))
            result[batch, wanted] += terms.unflatten(1, sign.shape).mul_(sign).sum(1)


def _merge_own_links(strings: Tensor, weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The first `count` links of a string lead to itself, so their weights (strings, links, pairs) add up."""
    if count < 2:
        return strings, weights
    return strings[:, count - 1 :].contiguous(), torch.cat(
        [weights[:, :count].sum(1, keepdim=True), weights[:, count:]], 1
    )
