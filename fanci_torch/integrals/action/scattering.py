"""H|ψ> for a state on any list of determinants, in bounded memory."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from fanci_torch.determinants.bitset import BitSet
from fanci_torch.integrals.action.choice import excitation_energies
from fanci_torch.integrals.action.connections import Connections, count_connections
from fanci_torch.integrals.integrals import Integrals

_BYTES_PER_TERM = 96
_MIX = 0x2545F4914F6CDD1D


def scatter(
    ham: Integrals, rows: BitSet, values: Tensor, budget: int, screen: float = 0.0
) -> Iterator[tuple[BitSet, Tensor]]:
    """Disjoint batches of determinants n, each with Σ_{m ≠ n} <n|H|m> values[m].

    Terms below `screen` are left out. If the terms do not fit the budget, they are made again for each of several
    classes of n.
    """
    sector = ham.sector
    n_terms = len(rows) * count_connections(sector.n_orbitals, sector.n_alpha, sector.n_beta)
    n_classes = max(1, math.ceil(n_terms * _BYTES_PER_TERM / len(set(sector.irreps or (0,))) / budget))
    for chosen in range(n_classes):
        kept_bits, kept_terms = [], []
        for row, bits, element in Connections(ham).of(rows, budget):
            terms = element * values.index_select(0, row)
            keep = terms.abs() > screen
            if n_classes > 1:
                keep &= (bits.sum(1) * _MIX >> 32) % n_classes == chosen
            kept_bits.append(bits[keep])
            kept_terms.append(terms[keep])
        targets, where = BitSet.with_inverse(torch.cat(kept_bits), rows.n_bits)
        yield targets, values.new_zeros(len(targets)).index_add_(0, where, torch.cat(kept_terms))


def product_within(ham: Integrals, rows: BitSet, state: Tensor, budget: int) -> tuple[Tensor, float]:
    """(H - E_ref)|state> on the `rows`, and the squared norm of what falls outside them."""
    product, outside = excitation_energies(ham, rows) * state, 0.0
    for targets, sums in scatter(ham, rows, state, budget):
        where = rows.find(targets.bits)
        product.index_add_(0, where[where >= 0], sums[where >= 0])
        outside += float(sums[where < 0].abs().square().sum())
    return product, outside
