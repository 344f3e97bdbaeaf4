"""Derivatives of each overlap by each parameter."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from fanci_torch.ansatz.parameters import as_real

# For each trainable parameter, (n, its real numbers): the derivative of each overlap by each of them.
Jacobian = dict[Tensor, Tensor]


def holomorphic(parameter: Tensor, derivative: Tensor) -> Jacobian:
    """The entry for ∂f/∂z (n, ...), where f is an analytic function of the parameter z."""
    if not parameter.requires_grad:
        return {}
    columns = derivative.reshape(len(derivative), parameter.numel())
    return {parameter: torch.stack([columns, 1j * columns], dim=2).flatten(1) if parameter.is_complex() else columns}


class _Evaluation(nn.Module):
    """`functional_call` calls a module's `forward`; this one goes straight to the overlaps."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, plan: Any) -> Tensor:
        return self.model._evaluate(plan)  # type: ignore[operator]


def forward_jacobian(model: nn.Module, plan: Any) -> Jacobian:
    """The Jacobian by forward differentiation, for an analytic model whose determinants share their work."""
    evaluation = _Evaluation(model)
    trainable = {name: tensor for name, tensor in evaluation.named_parameters() if tensor.requires_grad}
    if not trainable:
        return {}
    sizes = [tensor.numel() for tensor in trainable.values()]
    point = torch.cat([tensor.detach().flatten() for tensor in trainable.values()])

    def overlaps(numbers: Tensor) -> Tensor:
        parts = zip(trainable.items(), numbers.split(sizes), strict=True)
        return torch.func.functional_call(evaluation, {name: part.view(t.shape) for (name, t), part in parts}, (plan,))

    def slope(index: Tensor) -> Tensor:
        direction = (torch.arange(len(point), device=point.device) == index).to(point.dtype)
        return torch.func.jvp(overlaps, (point,), (direction,))[1]

    with warnings.catch_warnings(action="ignore"):
        columns = torch.vmap(slope, chunk_size=256)(torch.arange(len(point), device=point.device)).T
    blocks = [holomorphic(t, block) for t, block in zip(trainable.values(), columns.split(sizes, dim=1), strict=True)]
    return {tensor: block for entry in blocks for tensor, block in entry.items()}


def autograd_jacobian(model: nn.Module, rows: Tensor) -> Jacobian:
    """The Jacobian of a model whose plan is a tensor with one row for each determinant."""
    evaluation = _Evaluation(model)
    trainable = {name: tensor for name, tensor in evaluation.named_parameters() if tensor.requires_grad}
    if not trainable:
        return {}
    with torch.no_grad():
        is_complex = evaluation(rows[:1]).is_complex()

    def part(take: Callable[[Tensor], Tensor]) -> list[Tensor]:
        def one_overlap(values: dict[str, Tensor], row: Tensor) -> Tensor:
            return take(torch.func.functional_call(evaluation, values, (row[None],))[0])

        detached = {name: tensor.detach() for name, tensor in trainable.items()}
        gradient = torch.func.grad(one_overlap)
        if not len(rows):
            return [tensor.new_zeros((0, *tensor.shape)) for tensor in detached.values()]
        try:
            with warnings.catch_warnings(action="ignore"):
                return list(torch.vmap(gradient, in_dims=(None, 0))(detached, rows).values())
        except RuntimeError:
            # vmap refuses control flow and shapes that depend on the data.
            with torch.enable_grad():
                return _row_by_row(lambda row: take(evaluation(row[None])[0]), rows, list(trainable.values()))

    def columns(block: Tensor) -> Tensor:
        real = as_real(block.detach())
        return real.reshape(len(rows), real.shape[1:].numel())

    blocks = [columns(block) for block in part(torch.real)]
    if is_complex:
        blocks = [torch.complex(real, columns(block)) for real, block in zip(blocks, part(torch.imag), strict=True)]
    return dict(zip(trainable.values(), blocks, strict=True))


def _row_by_row(function: Callable[[Tensor], Tensor], rows: Tensor, parameters: list[Tensor]) -> list[Tensor]:
    def gradient(value: Tensor) -> tuple[Tensor, ...]:
        if not value.requires_grad:
            return tuple(torch.zeros_like(parameter) for parameter in parameters)
        return torch.autograd.grad(value, parameters, allow_unused=True, materialize_grads=True)

    return [torch.stack(column) for column in zip(*(gradient(function(row)) for row in rows), strict=True)]
