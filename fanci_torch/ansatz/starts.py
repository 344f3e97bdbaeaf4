"""The parameters with which an ansatz starts."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.errors import require_real
from fanci_torch.memory import CPU


def noisy_parameter(start: Tensor, noise: float) -> nn.Parameter:
    """`start` in float64, plus Gaussian noise from torch's global generator."""
    start, noise = start.double(), require_real("noise", noise, 0)
    return nn.Parameter(start + noise * torch.randn_like(start) if noise else start)


def start_weights(shape: Sequence[int], ones: Sequence[int], noise: float) -> nn.Parameter:
    """Noise, plus 1 at each of the flat indices `ones`."""
    start = torch.zeros(tuple(shape), device=CPU)
    start.view(-1)[list(ones)] = 1
    return noisy_parameter(start, noise)


@torch.no_grad()
def normalise_start(model: Ansatz, linear: Tensor) -> None:
    """Scale `linear`, a view of parameters that f is proportional to, so that the reference has overlap 1."""
    if (overlap := model(model.sector.reference)) != 0:
        linear /= overlap


@torch.no_grad()
def point_start_upwards(model: Ansatz, leading: Tensor) -> None:
    """Give `leading`, a view of parameters, the sign that makes the reference positive, so no sum of starts cancels."""
    if model(model.sector.reference) < 0:
        leading.neg_()
