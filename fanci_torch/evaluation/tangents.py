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
        self.blocks = blocks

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
        return Tangents([map_rows(lambda side: side.index_select(0, chosen), block) for block in self.blocks])

    def scaled(self, factors: Tensor, dtype: torch.dtype | None = None) -> "Tangents":
        """Each row times its factor; complex rows then become twice as many real ones, of `dtype` if given."""
        scaled = (scale_rows(block, factors) for block in self.blocks)
        return Tangents([map_rows(lambda side: real_rows(side).to(dtype=dtype), block) for block in scaled])

    def to(self, dtype: torch.dtype) -> "Tangents":
        return Tangents([map_rows(lambda side: side.to(dtype), block) for block in self.blocks])

    def matrix(self) -> Tensor:
        return torch.cat([dense(block) for block in self.blocks], dim=1)

    def gram(self) -> Tensor:
        """J Jᵀ (n, n)."""
        kernels = map(_gram, self.blocks)
        total = next(kernels)
        for kernel in kernels:
            total += kernel
        return total

    def times(self, direction: Tensor) -> Tensor:
        """J δ (n,)."""
        return torch.stack(list(map(_times, self.blocks, self.split(direction)))).sum(0)

    def transposed_times(self, weights: Tensor) -> Tensor:
        """Jᵀ y (P,)."""
        return torch.cat([_transposed_times(block, weights) for block in self.blocks])

    def split(self, direction: Tensor) -> list[Tensor]:
        """The part of (P,) for each block: (out, in) for a factored one, and (columns, 1) otherwise."""
        shapes = [(sides.gradients.shape[2], sides.inputs.shape[2]) for sides in map(as_factored, self.blocks)]
        parts = direction.split([n_out * n_in for n_out, n_in in shapes])
        return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]


def as_factored(block: Columns) -> Factored:
    """Plain columns are those of a layer whose one input is 1."""
    return block if isinstance(block, Factored) else Factored(block[:, None], block.new_ones(len(block), 1, 1))


# In both products, the temporary has the width of the layer's narrower side.
def _times(block: Columns, part: Tensor) -> Tensor:
    if not isinstance(block, Factored):
        return block @ part[:, 0]
    if part.shape[0] > part.shape[1]:
        return (block.gradients @ part).mul_(block.inputs).sum((1, 2))
    return (block.inputs @ part.T).mul_(block.gradients).sum((1, 2))


def _transposed_times(block: Columns, weights: Tensor) -> Tensor:
    if not isinstance(block, Factored):
        return weights @ block
    gradients, inputs = block
    if gradients.shape[2] > inputs.shape[2]:
        inputs = inputs * weights[:, None, None]
    else:
        gradients = gradients * weights[:, None, None]
    return (gradients.flatten(0, 1).T @ inputs.flatten(0, 1)).flatten()


def _gram(block: Columns) -> Tensor:
    if isinstance(block, Factored) and block.inputs.shape[1] == 1:
        gradients, inputs = block.gradients[:, 0], block.inputs[:, 0]
        return (gradients @ gradients.T).mul_(inputs @ inputs.T)
    matrix = dense(block)
    return matrix @ matrix.T
