"""Hybrids in which a network computes a classical ansatz's own parameters from the occupations."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.ansatz.mlp import excitation_pattern, layer_widths
from fanci_torch.ansatz.starts import noisy_parameter
from fanci_torch.ansatz.wrappers import Wrapper
from fanci_torch.determinants.bits import positions
from fanci_torch.determinants.sector import Sector
from fanci_torch.determinants.space import Space
from fanci_torch.errors import IncompatibleError, require_int
from fanci_torch.evaluation.factored import Jacobian, layer_factors
from fanci_torch.evaluation.jacobian import holomorphic, layer_jacobian
from fanci_torch.evaluation.model import Model
from fanci_torch.evaluation.parameters import unify
from fanci_torch.evaluation.protocols import Copies, PerDeterminant, as_product, copy_into, copy_same_form
from fanci_torch.kernels.lu import lu_determinant
from fanci_torch.memory import CPU


class Neural(Wrapper):
    """f(m) = model(m; θ + W h(m)): each determinant sees the classical parameters θ shifted by a network.

    h is a stack of tanh layers of widths `hidden` on m - reference. With a `rank`, a linear layer of that width
    ends the stack, so that W has low rank. W starts at 0, so the hybrid starts exactly at `model`.
    """

    model: Any

    def __init__(self, model: Ansatz, hidden: Sequence[int] = (64,), rank: int | None = None) -> None:
        super().__init__(model=model)
        if not isinstance(model, PerDeterminant):
            raise IncompatibleError(
                f"A network cannot supply the parameters of {model.display_name}.\n"
                "Wrap an operator-built ansatz, a closed form, an MPS or a TPS, or multiply by an MLP instead."
            )
        widths = layer_widths(self.sector, hidden)
        self._sizes, self._n_activations = [tensor.numel() for tensor in model.parameters()], len(widths) - 1
        widths += [*([] if rank is None else [require_int("rank", rank, 1)]), max(1, sum(self._sizes))]
        self.layers = nn.ModuleList(
            nn.Linear(fan_in, fan_out, bias=k < self._n_activations, dtype=torch.float64, device=CPU)
            for k, (fan_in, fan_out) in enumerate(itertools.pairwise(widths))
        )
        # Determinants differ from a reference with many open shells, such as the Néel state, in about that many
        # orbitals. So many inputs would saturate the units.
        bound = max(1, int(torch.logical_xor(*self.sector.reference.chunk(2)).sum())) ** -0.5
        for parameter in self.layers[: min(1, self._n_activations)].parameters():
            nn.init.uniform_(parameter, -bound, bound)
        for parameter in self.layers[-1].parameters():
            nn.init.zeros_(parameter)
        self._width, self.is_network = sum(widths), True
        unify(self)

    def formula_support(self) -> Space:
        return self.model.support

    def plan(self, occ: Tensor) -> tuple[Tensor, Any]:
        return excitation_pattern(self.sector, occ), self.model.plan_each(occ)

    def evaluate(self, plan: tuple[Tensor, Any]) -> Tensor:
        classical = list(self.model.parameters())
        features = plan[0].to(classical[0].dtype)
        for k, layer in enumerate(self.layers):
            features = torch.tanh(layer(features)) if k < self._n_activations else layer(features)
        shifts = self._by_parameter(features)
        return self.model.evaluate_each(
            plan[1], [t + shift.view(len(shift), *t.shape) for t, shift in zip(classical, shifts, strict=True)]
        )

    def _by_parameter(self, outputs: Tensor) -> tuple[Tensor, ...]:
        return outputs[:, : sum(self._sizes)].split(self._sizes, dim=1)

    def jacobian(self, plan: tuple[Tensor, Any]) -> Jacobian:
        layers: list[Any] = list(self.layers)
        factors = layer_factors(layers, lambda: self.evaluate(plan))
        blocks = layer_jacobian(factors)
        for tensor, derivative in zip(
            self.model.parameters(), self._by_parameter(factors[layers[-1]].gradients[:, 0]), strict=True
        ):
            blocks |= holomorphic(tensor, derivative)
        return blocks

    def bytes_per_determinant(self) -> int:
        return 48 * self._width + self.model.bytes_per_determinant()

    def linear_blocks(self) -> list[Any]:
        return []

    def copy_from(self, source: Model) -> bool:
        if isinstance(source, Neural):
            return copy_same_form(self, source)
        is_copied = copy_into(self.model, source)
        for parameter in self.layers[-1].parameters() if is_copied else []:
            nn.init.zeros_(parameter)
        return is_copied


class _Determinants(Ansatz, PerDeterminant, Copies):
    """f(m) = Σ_d det U_d[m, :], with `orbitals` (d, 2K, N) that may mix spins and irreps."""

    def __init__(self, sector: Sector, count: int, noise: float) -> None:
        super().__init__(sector)
        start = torch.eye(sector.n_spin_orbitals, dtype=torch.float64, device=CPU)[:, sector.reference.bool()]
        self.orbitals = noisy_parameter(start.repeat(count, 1, 1), noise)
        self.orbitals.data[:, :, :1] /= count

    def plan(self, occ: Tensor) -> Tensor:
        return positions(occ, self.orbitals.shape[2])

    def evaluate(self, plan: Tensor) -> Tensor:
        return self.evaluate_each(plan, [self.orbitals.expand(len(plan), -1, -1, -1)])

    def evaluate_each(self, plan: Tensor, tensors: list[Tensor]) -> Tensor:
        count, _, size = self.orbitals.shape
        minors = tensors[0].gather(2, plan[:, None, :, None].expand(-1, count, -1, size))
        return lu_determinant(minors.flatten(0, 1)).view(-1, count).sum(1)

    def copy_from(self, source: Model) -> bool:
        factors = as_product(source)
        if factors is None or (factors.table.sizes != 1).any() or factors.table.vacuum.any():
            return False
        self.orbitals.copy_(factors.table.flips.T.to(factors.weights) @ factors.weights.T)
        self.orbitals[:, :, :1] /= len(self.orbitals)
        return True

    def bytes_per_determinant(self) -> int:
        return 32 * self.orbitals.numel()


class Backflow(Neural):
    """f(m) = Σ_d det (U_d + W_d h(m))[m, :]: `n_determinants` whose orbitals a network computes from m."""

    def __init__(
        self,
        sector: Sector,
        n_determinants: int = 1,
        hidden: Sequence[int] = (64,),
        rank: int | None = None,
        noise: float = 0.05,
    ) -> None:
        super().__init__(_Determinants(sector, require_int("n_determinants", n_determinants, 1), noise), hidden, rank)

    @property
    def display_name(self) -> str:
        return "Backflow"
