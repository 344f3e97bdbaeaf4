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
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse")
            return torch.sparse_csr_tensor(
                self.row_starts.to(values.device),
                self.columns.to(values.device),
                values.index_select(0, self.order.to(values.device)),
                self.shape,
                device=values.device,
                check_invariants=False,
            )
