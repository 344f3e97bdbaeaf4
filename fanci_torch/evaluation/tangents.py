"""A Jacobian as real rows, with the products that need no (rows × parameters) matrix."""

import torch
from torch import Tensor

from fanci_torch.evaluation.factored import Columns, Factored, Jacobian, dense, map_rows, scale_rows
from fanci_torch.evaluation.parameters import RealParameters, frozen_elements


def real_rows(tensor: Tensor) -> Tensor:
    """The real parts above the imaginary parts."""
    return torch.cat([tensor.real, tensor.imag]) if tensor.is_complex() else tensor


class Tangents:
    """J (n, P), as one block of columns for each parameter."""

    def __init__(self, blocks: list[Columns]) -> None:
        self._blocks = blocks

    @classmethod
    def of(cls, jacobian: Jacobian, model: torch.nn.Module) -> "Tangents":
        masks, blocks = frozen_elements(model), []
        for tensor in RealParameters(model).tensors:
            block = jacobian[tensor]
            if tensor in masks:
                free = (~masks[tensor]).flatten().repeat_interleave(1 + tensor.is_complex()).nonzero()[:, 0]
                block = dense(block).index_select(1, free.to(tensor.device))
            blocks.append(block)
        return cls(blocks)

    def rows(self, chosen: Tensor) -> "Tangents":
        return Tangents([map_rows(lambda side: side.index_select(0, chosen), block) for block in self._blocks])

    def scaled(self, factors: Tensor) -> "Tangents":
        """Each row times its factor; complex rows then become twice as many real ones."""
        blocks = [scale_rows(block, factors) for block in self._blocks]
        return Tangents([block if isinstance(block, Factored) else real_rows(block) for block in blocks])

    def matrix(self) -> Tensor:
        return torch.cat([dense(block) for block in self._blocks], dim=1)

    def gram(self) -> Tensor:
        """J Jᵀ (n, n)."""
        kernels = map(_gram, self._blocks)
        total = next(kernels)
        for kernel in kernels:
            total += kernel
        return total

    def times(self, direction: Tensor) -> Tensor:
        """J δ (n,)."""
        parts = direction.split([_width(block) for block in self._blocks])
        products = [
            ((block.inputs @ part.view(block.gradients.shape[2], -1).T) * block.gradients).sum((1, 2))
            if isinstance(block, Factored)
            else block @ part
            for block, part in zip(self._blocks, parts, strict=True)
        ]
        return torch.stack(products).sum(0)

    def transposed_times(self, weights: Tensor) -> Tensor:
        """Jᵀ y (P,)."""
        parts = [
            ((block.gradients * weights[:, None, None]).flatten(0, 1).T @ block.inputs.flatten(0, 1)).flatten()
            if isinstance(block, Factored)
            else weights @ block
            for block in self._blocks
        ]
        return torch.cat(parts)


def _width(block: Columns) -> int:
    return block.gradients.shape[2] * block.inputs.shape[2] if isinstance(block, Factored) else block.shape[1]


def _gram(block: Columns) -> Tensor:
    if isinstance(block, Factored) and block.inputs.shape[1] == 1:
        gradients, inputs = block.gradients[:, 0], block.inputs[:, 0]
        return (gradients @ gradients.T).mul_(inputs @ inputs.T)
    matrix = dense(block)
    return matrix @ matrix.T
