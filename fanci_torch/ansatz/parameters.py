"""A model's parameters as one vector of real numbers, and changes of their precision."""

import functools
from collections.abc import Iterable

import torch
from torch import Tensor, nn


def as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def count_real(tensors: Iterable[Tensor]) -> int:
    return sum(tensor.numel() * (1 + tensor.is_complex()) for tensor in tensors)


class RealParameters:
    """The trainable parameters, flattened, with a complex number as its real and imaginary parts."""

    def __init__(self, model: nn.Module) -> None:
        self.tensors = [parameter for parameter in model.parameters() if parameter.requires_grad]

    def __len__(self) -> int:
        return count_real(self.tensors)

    def get(self) -> Tensor:
        return _flatten(self.tensors).detach()

    @torch.no_grad()
    def set(self, vector: Tensor) -> None:
        targets = [as_real(tensor) for tensor in self.tensors]
        for target, part in zip(targets, vector.split([target.numel() for target in targets]), strict=True):
            target.copy_(part.view(target.shape))

    def gradient(self, value: Tensor) -> Tensor:
        return _flatten(torch.autograd.grad(value, self.tensors, allow_unused=True, materialize_grads=True))


def _flatten(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([as_real(tensor).flatten() for tensor in tensors])


def cast(model: nn.Module, dtype: torch.dtype) -> None:
    """Give the model the precision of `dtype`. Complex tensors stay complex, and real buffers stay real."""

    def converted(tensor: Tensor, real: torch.dtype) -> Tensor:
        if tensor.is_complex():
            return tensor.to(dtype.to_complex())
        return tensor.to(real) if tensor.is_floating_point() else tensor

    for parameter in model.parameters():
        parameter.grad = None
        parameter.data = converted(parameter.data, dtype)
    for buffer in model.buffers():
        buffer.data = converted(buffer.data, dtype.to_real())


def model_dtype(model: nn.Module) -> torch.dtype:
    """The widest type among the parameters."""
    dtypes = [parameter.dtype for parameter in model.parameters()]
    return functools.reduce(torch.promote_types, dtypes) if dtypes else torch.float64
