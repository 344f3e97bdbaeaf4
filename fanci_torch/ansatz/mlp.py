"""A feed-forward network on the occupations."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.determinants.sector import Sector
from fanci_torch.errors import InputError, require_int, require_real
from fanci_torch.memory import CPU


class MLP(Ansatz):
    """f(m) = (1 + w·h(m)) exp(u·(m - reference)), where h is a stack of tanh layers of widths `hidden`.

    The first factor can change sign, and the second spans the orders of magnitude between excitation ranks.
    w starts at 0, so f starts at exp(-decay × excitation rank): 1 everywhere by default, as a factor should.
    """

    def __init__(self, sector: Sector, hidden: Sequence[int] = (64,), decay: float = 0.0) -> None:
        super().__init__(sector)
        if not isinstance(hidden, Sequence):
            raise InputError(f"hidden must list the width of each layer, such as [64, 64], not {hidden!r}.")
        widths = [sector.n_spin_orbitals, *(require_int("A hidden width", width, 1) for width in hidden)]
        self.layers = nn.ModuleList(
            nn.Linear(fan_in, fan_out, dtype=torch.float64, device=CPU)
            for fan_in, fan_out in itertools.pairwise(widths)
        )
        self.readout = nn.Parameter(torch.zeros(widths[-1], dtype=torch.float64, device=CPU))
        self.exponent = nn.Parameter(require_real("decay", decay) * (sector.reference.double() - 0.5))
        self._width = sum(widths)

    def _plan(self, occ: Tensor) -> Tensor:
        return occ.to(torch.int8) - self.sector.reference.to(occ.device, torch.int8)

    def _evaluate(self, plan: Tensor) -> Tensor:
        change = features = plan.to(self.readout.dtype)
        for layer in self.layers:
            features = torch.tanh(layer(features))
        return (1 + features @ self.readout) * torch.exp(change @ self.exponent)

    def _bytes_per_determinant(self) -> int:
        return 32 * self._width
