"""Blocks of the Hamiltonian that are built once and kept as sparse matrices."""

from functools import cached_property

import torch
from torch import Tensor

from fanci_torch.determinants.bitset import BitSet
from fanci_torch.determinants.space import Space
from fanci_torch.integrals.action.block import Block
from fanci_torch.integrals.action.connections import Connections, Elements
from fanci_torch.integrals.integrals import Integrals
from fanci_torch.kernels.sparse import from_sorted_parts
from fanci_torch.memory import CPU

Coordinates = tuple[Tensor, Tensor, Tensor]


class StoredBlock(Block):
    def __init__(self, rows: BitSet, columns: BitSet, matrix: Tensor) -> None:
        self.rows, self.columns, self._matrix = rows, columns, matrix

    @cached_property
    def _transpose(self) -> Tensor:
        return self._matrix if self.rows is self.columns else self._matrix.t().to_sparse_csr()

    def multiply(self, vectors: Tensor, transposed: bool) -> Tensor:
        matrix = self._transpose if transposed else self._matrix
        return torch.mv(matrix, vectors[:, 0])[:, None] if vectors.shape[1] == 1 else matrix @ vectors


def square_matrix(ham: Integrals, rows: BitSet, paired: bool, shift: float, budget: int) -> Tensor:
    """H - shift within `rows`, as a sparse matrix."""
    max_rank = int(rows.map(ham.sector.excitation_rank).max())
    parts = [
        _where_found(elements, rows.find(elements.bits))
        for elements in Connections(ham, paired, max_rank).of(rows, budget)
    ]
    diagonal = _diagonal(ham, rows, shift)
    return from_sorted_parts([*parts, (diagonal.row, diagonal.row, diagonal.value)], (len(rows), len(rows)))


def connected_matrix(ham: Integrals, rows: BitSet, support: Space, budget: int) -> tuple[BitSet, Tensor]:
    """The rows and every determinant of `support` that H connects to them, and H - E_ref between the two."""
    parts = [*Connections(ham).of(rows, budget), _diagonal(ham, rows, ham.reference_energy)]
    columns, column = BitSet.with_inverse(torch.cat([part.bits for part in parts]), rows.n_bits)
    if not support.is_full:
        keep = columns.map(lambda occ: support.admits(ham.sector, occ))
        keep[columns.find(rows.bits)] = True
        if not keep.all():
            columns = BitSet(columns.bits[keep], rows.n_bits)
            column = (keep.cumsum(0) - 1).masked_fill_(~keep, -1)[column]
    found = list(map(_where_found, parts, column.split([len(part.row) for part in parts])))
    parts.clear()
    return columns, from_sorted_parts(found, (len(rows), len(columns)))


def _diagonal(ham: Integrals, rows: BitSet, shift: float) -> Elements:
    return Elements(torch.arange(len(rows), device=CPU), rows.bits, rows.map(ham.diagonal) - shift)


def _where_found(elements: Elements, column: Tensor) -> Coordinates:
    found = column >= 0
    if found.all():
        return elements.row, column, elements.value
    kept = found.nonzero()[:, 0]
    return elements.row.index_select(0, kept), column.index_select(0, kept), elements.value.index_select(0, kept)
