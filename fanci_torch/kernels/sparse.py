"""Compressed sparse rows, built from coordinates."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class SparsePattern:
    """Where the entries of a matrix lie, so that it can be filled with new values at each step."""

    row_starts: Tensor
    columns: Tensor
    order: Tensor
    shape: tuple[int, int]

    @classmethod
    def from_coordinates(cls, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> "SparsePattern":
        """No pair of coordinates may occur twice."""
        order = (rows.long() * shape[1] + columns).argsort()
        index_type = torch.int32 if max(len(rows), *shape) < 2**31 else torch.int64
        counts = torch.bincount(rows, minlength=shape[0])
        row_starts = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
        return cls(row_starts.to(index_type), columns.to(index_type)[order], order, shape)

    def matrix(self, values: Tensor) -> Tensor:
        """The matrix with `values`, given in the order of the coordinates."""
        row_starts, columns = (index.to(values.device) for index in (self.row_starts, self.columns))
        return _compressed(row_starts, columns, values.index_select(0, self.order.to(values.device)), self.shape)


def from_sorted_parts(parts: list[tuple[Tensor, Tensor, Tensor]], shape: tuple[int, int]) -> Tensor:
    """The matrix with the rows, columns and values in `parts`, which it empties. The rows of each part must ascend.

    Nothing is sorted, so the columns of a row come in any order, which products allow.
    """
    counts = sum(torch.bincount(rows, minlength=shape[0]) for rows, _, _ in parts)
    assert isinstance(counts, Tensor)
    row_starts = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
    total, next_free = int(row_starts[-1]), row_starts[:-1].clone()
    index_type = torch.int32 if max(total, *shape) < 2**31 else torch.int64
    all_columns, all_values = counts.new_empty(total, dtype=index_type), parts[0][2].new_empty(total)
    while parts:
        rows, columns, values = parts.pop(0)
        own = torch.bincount(rows, minlength=shape[0])
        next_free += own
        places = (next_free - own.cumsum(0)).index_select(0, rows) + torch.arange(len(rows), device=rows.device)
        all_columns.scatter_(0, places, columns.to(index_type))
        all_values.scatter_(0, places, values)
    return _compressed(row_starts.to(index_type), all_columns, all_values, shape)


def _compressed(row_starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")
        return torch.sparse_csr_tensor(row_starts, columns, values, shape, device=values.device, check_invariants=False)
