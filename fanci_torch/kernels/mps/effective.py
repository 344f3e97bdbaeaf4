"""H among the products of the states on the two sides of a bond, and its lowest eigenvector."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fanci_torch.kernels.mps.environments import Environment

# No denominator of the preconditioner is less, in hartree.
_LEAST_GAP = 0.1


class Effective:
    """ψ[i, j] → Σ_w L_w ψ R_wᵀ, on a vector of the blocks of ψ. It empties `right` if told to `consume` it.

    `rows` and `columns` are the charges of the matrix ψ.
    """

    def __init__(
        self, left: Environment, right: Environment, rows: np.ndarray, columns: np.ndarray, consume: bool = False
    ) -> None:
        like, self._shape = left.values[0], (len(rows), len(columns))
        spans = {q: (run, right.packing.runs[q]) for q, run in left.packing.runs.items() if q in right.packing.runs}
        self._shapes = {q: (own.stop - own.start, other.stop - other.start) for q, (own, other) in spans.items()}
        index = np.concatenate([(left.rows[i, None] * len(columns) + right.rows[j]).ravel() for i, j in spans.values()])
        self._index = torch.as_tensor(index, device=like.device)
        # A block may span several irreps.
        self._allowed = torch.as_tensor(
            rows[index // len(columns)] == columns[index % len(columns)], device=like.device
        )
        self._input, self._output = like.new_empty(2, len(index))
        self._inputs, self._outputs = self.blocks(self._input), self.blocks(self._output)
        self._level = [{q: block for q, _, block in side.blocks(0) if q in spans} for side in (left, right)]
        pairs = []
        for shift in [shift for shift in left.values if shift in right.values]:
            lefts = {ket: block for _, ket, block in left.blocks(shift)}
            for bra, ket, block in right.blocks(shift):
                if ket in lefts:
                    # As (j, w j'), so that neither product needs its operands reordered.
                    turned = block.flatten(1).T.contiguous().view(block.shape[1], -1)
                    pairs.append((bra, ket, lefts[ket].flatten(1), turned))
            if consume:
                del right.values[shift]
        sizes = [left_block.shape[1] * self._shapes[bra][1] for bra, _, left_block, _ in pairs]
        space, self._products = like.new_empty(max(sizes)), []
        for (bra, ket, left_block, right_block), size in zip(pairs, sizes, strict=True):
            half = space[:size]
            views = half.view(self._shapes[ket][0], -1), half.view(-1, self._shapes[bra][1])
            self._products.append((self._inputs[ket], right_block, *views, left_block, self._outputs[bra]))

    def blocks(self, vector: Tensor) -> dict[int, Tensor]:
        parts = vector.split([height * width for height, width in self._shapes.values()])
        return {q: part.view(shape) for (q, shape), part in zip(self._shapes.items(), parts, strict=True)}

    def vector(self, matrix: Tensor) -> Tensor:
        return matrix.take(self._index).to(self._input.dtype) * self._allowed

    def matrix(self, vector: Tensor) -> Tensor:
        return vector.new_zeros(self._shape).put_(self._index, vector)

    def __call__(self, vector: Tensor) -> Tensor:
        self._input.copy_(vector)
        self._output.zero_()
        for source, right, half, regrouped, left, target in self._products:
            torch.mm(source, right, out=half)
            target.addmm_(left, regrouped)
        return self._output * self._allowed

    def preconditioner(self, vector: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """(r, E) → (H' - E)⁻¹ r. In each block of H', either side feels the mean field of the other in `vector`."""
        bases, levels = [], []
        blocks = self.blocks(vector + torch.finfo(vector.dtype).eps * self._allowed.to(vector.dtype))
        for q, block in blocks.items():
            block = block / torch.linalg.vector_norm(block).clamp(min=1e-30)
            left, right = (side[q].flatten(0, 1) for side in self._level)
            on_left, on_right = (block.conj() @ block.T).flatten() @ left, (block.mH @ block).flatten() @ right
            left_levels, u = torch.linalg.eigh((left @ on_right).view(block.shape[0], -1))
            right_levels, v = torch.linalg.eigh((right @ on_left).view(block.shape[1], -1))
            levels.append((left_levels[:, None] + (right_levels - (on_left @ on_right).real)).flatten())
            bases.append((self._inputs[q], self._outputs[q], u.mH, v.conj(), u, v.T))
        diagonal = torch.cat(levels)

        def solve(residual: Tensor, energy: Tensor) -> Tensor:
            self._input.copy_(residual)
            for source, target, u_inverse, v_inverse, _, _ in bases:
                torch.mm(u_inverse @ source, v_inverse, out=target)
            torch.div(self._output, (diagonal - energy).clamp_(min=_LEAST_GAP), out=self._input)
            for source, target, _, _, u, v in bases:
                torch.mm(u @ source, v, out=target)
            return self._output * self._allowed

        return solve


class Solution(NamedTuple):
    vector: Tensor
    # |(H - E)ψ| of the guess.
    first_residual: float


def lowest(effective: Effective, avoided: Tensor, guess: Tensor, reduction: float, max_products: int) -> Solution:
    """Davidson's method for H + Σ |a><a| over the rows a of `avoided`, until the residual has fallen by `reduction`."""
    basis, images = guess.new_empty(2, max_products, len(guess))
    direction, precondition, norms = guess, None, list[float]()
    floor = max(1e-9, 100 * torch.finfo(guess.dtype).eps)
    for count in range(1, max_products + 1):
        basis[count - 1] = new = direction / torch.linalg.vector_norm(direction)
        images[count - 1] = effective(new) + (avoided.conj() @ new) @ avoided
        energies, vectors = torch.linalg.eigh(basis[:count].conj() @ images[:count].T)
        vector = vectors[:, 0] @ basis[:count]
        residual = vectors[:, 0] @ images[:count] - energies[0] * vector
        norms.append(float(torch.linalg.vector_norm(residual)))
        if count == max_products or not norms[-1] > max(floor, reduction * norms[0]):
            break
        precondition = precondition or effective.preconditioner(vector)
        direction = precondition(residual, energies[0])
        length = torch.linalg.vector_norm(direction)
        for _ in range(2):
            direction = direction - (basis[:count].conj() @ direction) @ basis[:count]
        if not torch.linalg.vector_norm(direction) > 1e-4 * length:
            break
    return Solution(vector, norms[0])
