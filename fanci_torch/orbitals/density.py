"""One- and two-particle density matrices between any two lists of determinants."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from fanci_torch.determinants.bits import positions, sign_of, single_bits
from fanci_torch.determinants.bitset import BitSet
from fanci_torch.determinants.sector import Sector
from fanci_torch.integrals.action.block import Block
from fanci_torch.integrals.action.pair_block import PairBlock
from fanci_torch.integrals.integrals import Integrals
from fanci_torch.memory import CPU, chunks, require_memory

# The spins of the two electrons in each block, and its weight in the energy.
SPINS, WEIGHTS = [(0, 0), (0, 1), (1, 1)], [0.5, 1.0, 0.5]
_CHUNK_BYTES = 2**27


class Term(NamedTuple):
    """A part of one spin block of Γ. `pattern` spells its four indices: `pprr` is δ_pq δ_rs values[p, r]."""

    block: int
    pattern: str
    values: Tensor

    @property
    def letters(self) -> str:
        return "".join(dict.fromkeys(self.pattern))


@dataclass
class Density:
    """The Hermitian parts of D_pq = <a†_p a_q> (2, K, K) and Γ_pqrs = <a†_p a†_r a_s a_q>, on the CPU."""

    one_body: Tensor
    terms: list[Term]

    def __add__(self, other: "Density") -> "Density":
        pairs = zip(self.terms, other.terms, strict=True)
        return Density(self.one_body + other.one_body, [a._replace(values=a.values + b.values) for a, b in pairs])

    def two_body(self) -> Tensor:
        """(3, K, K, K, K): alpha-alpha, alpha-beta and beta-beta."""
        blocks = self.one_body.new_zeros((3, *self.one_body.shape[1:] * 2))
        for term in self.terms:
            diagonal_view(blocks[term.block], term.pattern).add_(term.values)
        return blocks

    def expectation(self, ham: Integrals) -> float:
        total = sum((h * d.real).sum() for h, d in zip(ham.one_body, self.one_body, strict=True))
        for term in self.terms:
            total += (
                WEIGHTS[term.block] * (diagonal_view(ham.two_body[term.block], term.pattern) * term.values.real).sum()
            )
        return ham.core_energy + float(total)


def diagonal_view(tensor: Tensor, pattern: str) -> Tensor:
    """A view with one axis for each distinct letter of `pattern`, in the order in which they first occur."""
    letters = list(dict.fromkeys(pattern))
    strides = [sum(step for own, step in zip(pattern, tensor.stride(), strict=True) if own == key) for key in letters]
    return tensor.as_strided([tensor.shape[pattern.index(key)] for key in letters], strides)


def transition_density(sector: Sector, block: Block, bra: Tensor, ket: Tensor) -> Density:
    """The densities between `bra`, on the block's rows, and `ket`, on its columns."""
    if not isinstance(block, PairBlock):
        return density_between(sector, block.rows, bra, block.columns, ket)
    return pair_density(*block.pair_densities(bra, ket))


def pair_density(transfer: Tensor, both: Tensor) -> Density:
    """From <P†_p P_q> and <P†_p P_p P†_q P_q>, each (K, K), between states of seniority zero."""
    transfer, both = (_double(matrix + matrix.mH) / 2 for matrix in (transfer, both))
    one_body, apart = torch.diag(both.diagonal()), both.clone().fill_diagonal_(0)
    terms = [Term(index, "pprr", apart) for index in range(3)]
    terms += [Term(0, "pqqp", -apart), Term(1, "pqpq", transfer), Term(2, "pqqp", -apart)]
    return Density(torch.stack([one_body, one_body]), terms)


def density_between(
    sector: Sector, rows: BitSet, bra: Tensor, columns: BitSet, ket: Tensor, two_body: bool = True
) -> Density:
    """Each element is Σ_J <bra|a†..|J> <J|a..|ket>, over the determinants J with one or two electrons fewer."""
    size, n_electrons = sector.n_orbitals, sector.n_alpha + sector.n_beta
    require_memory(
        48 * size**4 * two_body + 16 * n_electrons ** (1 + two_body) * (len(rows) + len(columns)),
        "The density matrices",
        "Use a smaller space or fewer orbitals (system.active).",
    )
    electrons = [range(sector.n_alpha), range(sector.n_alpha, n_electrons)]
    sides = [
        (dets, dets.map(lambda occ: positions(occ, n_electrons).short()), _double(values))
        for dets, values in [(rows, bra), (columns, ket)]
    ]

    def overlaps(spins: tuple[int, ...]) -> Tensor:
        choices = [c for c in itertools.product(*(electrons[spin] for spin in spins)) if list(c) == sorted(set(c))]
        chosen = torch.tensor(choices, dtype=torch.int64, device=CPU).view(-1, len(spins))
        left, right = (_lowered(*side, chosen, size) for side in sides)
        matrix = _overlaps(left, right, size ** len(spins), rows.n_bits)
        return (matrix + matrix.mH) / 2

    terms = []
    for index, spins in enumerate(SPINS if two_body else []):
        block = overlaps(spins).view((size,) * 4)
        if spins[0] == spins[1]:
            block = block - block.transpose(0, 1)
            block = block - block.transpose(2, 3)
        terms.append(Term(index, "pqrs", block.transpose(1, 2).contiguous()))
    return Density(torch.stack([overlaps((spin,)) for spin in (0, 1)]), terms)


class _Lowered(NamedTuple):
    """<J|a..|state> = value, for the determinant J `bits` and the annihilators with the flat index `orbitals`."""

    bits: Tensor
    orbitals: Tensor
    value: Tensor


def _lowered(determinants: BitSet, held: Tensor, values: Tensor, chosen: Tensor, size: int) -> _Lowered:
    """Remove the electrons with each row of places `chosen` from every determinant."""
    bit, bits = single_bits(determinants.n_bits, CPU), determinants.bits[:, None]
    orbitals = held.new_zeros((len(held), len(chosen)), dtype=torch.int64)
    for places in chosen.unbind(1):
        removed = held[:, places].long()
        bits, orbitals = bits ^ bit[removed], orbitals * size + removed % size
    return _Lowered(bits.flatten(0, 1), orbitals.flatten(), (values[:, None] * sign_of(chosen.sum(1))).flatten())


def _overlaps(bra: _Lowered, ket: _Lowered, width: int, n_bits: int) -> Tensor:
    parents, bra_parent = BitSet.with_inverse(bra.bits, n_bits)
    # Orbitals that are always empty, as in a CAS, take no part in the product.
    (bra_used, bra_column), (ket_used, ket_column) = (side.orbitals.unique(return_inverse=True) for side in (bra, ket))
    sides = [
        (bra_parent, bra_column, bra.value, len(bra_used)),
        (parents.find(ket.bits), ket_column, ket.value, len(ket_used)),
    ]
    product = ket.value.new_zeros((len(bra_used), len(ket_used)))
    for chunk in chunks(len(parents), 16 * (len(bra_used) + len(ket_used)), _CHUNK_BYTES):
        dense = []
        for parent, column, value, count in sides:
            inside = (parent >= chunk.start) & (parent < chunk.stop)
            dense.append(value.new_zeros((chunk.stop - chunk.start, count)))
            dense[-1][parent[inside] - chunk.start, column[inside]] = value[inside]
        product.addmm_(dense[0].mH, dense[1])
    whole = product.new_zeros((width, width))
    whole[bra_used[:, None], ket_used] = product
    return whole


def _double(values: Tensor) -> Tensor:
    return values.detach().to(CPU, torch.promote_types(values.dtype, torch.float64))
