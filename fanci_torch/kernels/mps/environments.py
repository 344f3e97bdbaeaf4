"""An MPO's channels as matrices among the states of a bond. All the channels of one shift share each product."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fanci_torch.kernels.mps.charges import minus, runs
from fanci_torch.kernels.mps.mpo import MPO, Coupling


class _Packing:
    """Numbers the elements (i', i) among states of sorted `charges`: by shift, then by block, then row by row."""

    def __init__(self, charges: np.ndarray, shifts: Sequence[int]) -> None:
        self.shifts, self.runs = np.array(sorted(shifts)), runs(charges)
        self.distinct, self.starts, self.sizes = np.unique(charges, return_index=True, return_counts=True)
        differences = minus(self.distinct[:, None], self.distinct)
        number = self.shifts.searchsorted(differences).clip(max=len(shifts) - 1)
        bras, kets = (self.shifts[number] == differences).nonzero()
        ranking = number[bras, kets].argsort(kind="stable")
        # For each block: its shift's number, the numbers of its two charges, and where it begins.
        self.bras, self.kets = bras[ranking], kets[ranking]
        self.numbers = number[self.bras, self.kets]
        self.edges = np.concatenate([[0], (self.sizes[self.bras] * self.sizes[self.kets]).cumsum()])
        self._firsts = self.numbers.searchsorted(np.arange(len(shifts) + 1))
        self.shift_edges = self.edges[self._firsts]
        self.counts = dict(zip(self.shifts.tolist(), np.diff(self.shift_edges).tolist(), strict=True))

    @cached_property
    def blocks(self) -> dict[int, list[list[int]]]:
        """For each shift: the bra's and the ket's charge, and the height and the width, of each block."""
        columns = self.distinct[self.bras], self.distinct[self.kets], self.sizes[self.bras], self.sizes[self.kets]
        rows, firsts = np.stack(columns, axis=1).tolist(), self._firsts.tolist()
        return {shift: rows[firsts[k] : firsts[k + 1]] for k, shift in enumerate(self.counts)}

    def elements(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each element: the number of its shift, i' and i."""
        block = np.repeat(np.arange(len(self.bras)), np.diff(self.edges))
        row, column = np.divmod(np.arange(len(block)) - self.edges[block], self.sizes[self.kets][block])
        return self.numbers[block], self.starts[self.bras][block] + row, self.starts[self.kets][block] + column


class Environment(NamedTuple):
    """<i'|O_w|i> for the channels w and the states i on one side of a bond. values[shift] is (elements, channels).

    The states are those of a matrix's `rows`, which are sorted by charge. A right side is a mirrored chain's left.
    """

    packing: _Packing
    rows: np.ndarray
    values: dict[int, Tensor]

    def blocks(self, shift: int) -> Iterator[tuple[int, int, Tensor]]:
        """The bra's and the ket's charge, and the block (i', i, w)."""
        values, blocks = self.values[shift], self.packing.blocks[shift]
        parts = values.split([height * width for _, _, height, width in blocks])
        for (bra, ket, height, width), part in zip(blocks, parts, strict=True):
            yield bra, ket, part.view(height, width, -1)


def boundary(charges: np.ndarray, mpo: MPO, like: Tensor) -> Environment:
    """At an end of the chain, whose one state has `charges` (1,)."""
    return Environment(_Packing(charges & mpo.resolution, [0]), np.arange(1), {0: like.new_ones(1, 1)})


def enlarged(before: Environment, mpo: MPO, site: int, charges: np.ndarray, wanted: np.ndarray) -> Environment:
    """With `site` added, among the states (i, s). Those whose `charges` (4 D,) are not `wanted` are left out."""
    charges, widths, like = charges & mpo.resolution, mpo.widths[site + 1], before.values[0]
    rows = np.isin(charges, wanted & mpo.resolution).nonzero()[0]
    rows = rows[charges[rows].argsort(kind="stable")]
    packing = _Packing(charges[rows], list(widths))
    # The products that lead to a shift are stacked below a row of zeros, and one gather sorts them into blocks.
    heights = {shift: 1 for shift, count in packing.counts.items() if count}
    stacks: dict[int, list[tuple[Coupling, int]]] = {shift: [] for shift in heights}
    starts = np.zeros((len(before.packing.counts), 4, 4), dtype=np.int64)
    numbers = {shift: number for number, shift in enumerate(before.packing.counts)}
    for coupling in mpo.sites[site]:
        if coupling.source in before.values and coupling.target in heights:
            starts[numbers[coupling.source], coupling.bra, coupling.ket] = heights[coupling.target]
            stacks[coupling.target].append((coupling, heights[coupling.target]))
            heights[coupling.target] += before.packing.counts[coupling.source]
    origins = torch.as_tensor(_origins(before.packing, packing, rows, len(charges), starts), device=like.device)
    values, space = {}, like.new_empty(max(height * widths[shift] for shift, height in heights.items()))
    for shift, index in zip(packing.counts, origins.split(list(packing.counts.values())), strict=True):
        if shift in heights:
            stack = space[: heights[shift] * widths[shift]].view(heights[shift], -1)
            stack[0] = 0
            for coupling, start in stacks[shift]:
                source = before.values[coupling.source]
                torch.mm(source, coupling.matrix, out=stack[start : start + source.shape[0]])
            values[shift] = stack.index_select(0, index)
    return Environment(packing, rows, values)


def _origins(old: _Packing, new: _Packing, rows: np.ndarray, n_rows: int, starts: np.ndarray) -> np.ndarray:
    """For each element of `new`, its row in its shift's stack. `starts` (shifts, 4, 4) is 0 where there is none."""
    n_blocks, count = len(new.sizes), int(new.edges[-1])
    block: np.ndarray = np.full(n_rows, n_blocks)
    place: np.ndarray = np.zeros(n_rows, dtype=np.int64)
    block[rows] = np.repeat(np.arange(n_blocks), new.sizes)
    place[rows] = np.arange(len(rows)) - new.starts[block[rows]]
    block, place, size = block.reshape(-1, 4), place.reshape(-1, 4), np.append(new.sizes, 0)[block].reshape(-1, 4)
    edges = np.full((n_blocks + 1, n_blocks + 1), count)
    edges[new.bras, new.kets] = new.edges[:-1]
    number, bra, ket = old.elements()
    # (4, 4, elements), so that the inner loops are long.
    block, place, size = block.T, place.T, size.T
    targets = edges.take((block[:, bra] * (n_blocks + 1))[:, None] + block[:, ket])
    targets += place[:, bra][:, None] * size[:, ket] + place[:, ket]
    sources = np.repeat(starts.transpose(1, 2, 0), np.diff(old.shift_edges), axis=2)
    sources += (sources > 0) * (np.arange(len(number)) - old.shift_edges[number])
    origins = np.zeros(count + 1, dtype=np.int64)
    origins[targets.clip(max=count)] = sources
    return origins[:-1]


def projected(wide: Environment, mpo: MPO, basis: Tensor, charges: np.ndarray) -> Environment:
    """Among the columns of `basis` (4 D, D'), whose sorted `charges` are given."""
    like, packing = wide.values[0], _Packing(charges & mpo.resolution, list(wide.packing.counts))
    basis = basis[torch.as_tensor(wide.rows, device=like.device)].to(like.dtype)
    nothing = slice(0, 0)
    kets = {charge: basis[wide.packing.runs.get(charge, nothing), run].T for charge, run in packing.runs.items()}
    bras = {charge: ket.conj().resolve_conj() for charge, ket in kets.items()}
    values = {}
    for shift, tensor in wide.values.items():
        if count := packing.counts[shift]:
            values[shift] = tensor.new_zeros(count, tensor.shape[1])
    after = Environment(packing, np.arange(len(charges)), values)
    for shift in values:
        targets = {ket: block for _, ket, block in after.blocks(shift)}
        for bra, ket, block in wide.blocks(shift):
            if (target := targets.get(ket)) is not None:
                half = torch.mm(bras[bra], block.flatten(1)).view(-1, *block.shape[1:])
                torch.bmm(kets[ket].expand(half.shape[0], -1, -1), half, out=target)
    return after


def spread(wide: Environment, factors: dict[int, Tensor]) -> dict[int, Tensor]:
    """The blocks of Σ_w O_w ρ O_w†, for the ρ whose blocks are F F† with F (i, n) from `factors`."""
    sums: dict[int, Tensor] = {}
    for shift in wide.values:
        for bra, ket, block in wide.blocks(shift):
            if ket in factors:
                moved = torch.bmm(factors[ket].T.expand(block.shape[0], -1, -1), block).flatten(1)
                sums[bra] = sums[bra].addmm_(moved, moved.mH) if bra in sums else moved @ moved.mH
    return sums
