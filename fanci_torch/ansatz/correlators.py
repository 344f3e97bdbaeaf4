"""Functions of the occupations that mainly serve as factors. Each sums logarithms, so that it cannot overflow."""

import torch
from torch import Tensor, nn

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.ansatz.mlp import excitation_pattern
from fanci_torch.determinants.sector import Sector
from fanci_torch.errors import InputError, require_int, require_real
from fanci_torch.evaluation.factored import Factored, Jacobian
from fanci_torch.evaluation.jacobian import holomorphic, layer_jacobian
from fanci_torch.evaluation.parameters import model_dtype
from fanci_torch.evaluation.protocols import HasJacobian, Planned
from fanci_torch.kernels.cosh_grid import CoshGrid
from fanci_torch.kernels.log_cosh import sum_log_cosh
from fanci_torch.memory import CPU


class Jastrow(Ansatz, Planned):
    """f(m) = exp(Σ_{p≤q} J_pq x_p x_q), with x = m - reference. It is positive while J is real.

    `couplings` is the upper triangle of J by rows. f starts at exp(-decay × excitation rank).
    """

    def __init__(self, sector: Sector, decay: float = 0.0) -> None:
        super().__init__(sector)
        first, second = torch.triu_indices(sector.n_spin_orbitals, sector.n_spin_orbitals, device=CPU)
        self.couplings = nn.Parameter((first == second).double() * -require_real("decay", decay) / 2)

    def plan(self, occ: Tensor) -> Tensor:
        return excitation_pattern(self.sector, occ)

    def evaluate(self, plan: Tensor) -> Tensor:
        size, change = plan.shape[1], plan.to(self.couplings.dtype)
        first, second = torch.triu_indices(size, size, device=plan.device)
        matrix = self.couplings.new_zeros(size * size).scatter(0, first * size + second, self.couplings)
        return ((change @ matrix.view(size, size)) * change).sum(1).exp()


class RBM(Ansatz, HasJacobian):
    """f(m) = exp(a·x) Π_j cosh(b_j + W_j·x) / cosh(b_j), with x = m - reference and `density` × 2K hidden units.

    A real one is positive, so it suits a factor or a sign-free model. `is_complex` gives it phases.
    """

    is_network = True

    def __init__(
        self, sector: Sector, density: int = 2, is_complex: bool = False, decay: float = 0.0, noise: float = 0.05
    ) -> None:
        super().__init__(sector)
        size, dtype = sector.n_spin_orbitals, torch.complex128 if is_complex else torch.float64
        self.hidden = nn.Linear(size, require_int("density", density, 1) * size, dtype=dtype, device=CPU)
        for parameter in self.hidden.parameters():
            parameter.data.normal_(std=require_real("noise", noise, 0))
        self.visible = nn.Parameter(require_real("decay", decay) * (sector.reference.double() - 0.5).to(dtype))

    def plan(self, occ: Tensor) -> tuple[Tensor, CoshGrid | None]:
        change = excitation_pattern(self.sector, occ)
        # Sorting by strings pays over the many passes of training, and not over the single one of a local energy.
        return change, CoshGrid.of(change) if torch.is_grad_enabled() else None

    def evaluate(self, plan: tuple[Tensor, CoshGrid | None]) -> Tensor:
        if plan[1]:
            return plan[1].evaluate(self.visible, self.hidden.weight, self.hidden.bias)
        change = plan[0].to(self.visible.dtype)
        logarithm, at_reference = (
            sum_log_cosh(inputs, self.hidden.weight, self.hidden.bias)
            for inputs in (change, change.new_zeros((1, change.shape[1])))
        )
        return (change @ self.visible + logarithm - at_reference).exp()

    @torch.no_grad()
    def jacobian(self, plan: tuple[Tensor, CoshGrid | None]) -> Jacobian:
        change, values = plan[0].to(self.visible.dtype), self.evaluate(plan)[:, None]
        slopes = values * self.hidden(change).tanh()
        blocks = layer_jacobian({self.hidden: Factored(slopes[:, None], change[:, None])})
        blocks |= holomorphic(self.hidden.bias, slopes - values * self.hidden.bias.tanh())
        return blocks | holomorphic(self.visible, values * change)

    def bytes_per_determinant(self) -> int:
        return 64 * self.hidden.out_features


class Network(Ansatz):
    """f(m) = module(m), or exp(module(m)) with `log=True`, for any module from floats (n, 2K) to (n,) or (n, 1)."""

    def __init__(self, sector: Sector, module: nn.Module, log: bool = False) -> None:
        super().__init__(sector)
        if not isinstance(module, nn.Module):
            raise InputError(f"Network wraps a torch.nn.Module, not {module!r}.")
        # Dropout and batch statistics would make an overlap depend on more than its determinant.
        self.module, self._log = module.double().eval(), log

    def overlap(self, occ: Tensor) -> Tensor:
        values = self.module(occ.to(model_dtype(self)))
        values = values[:, 0] if values.shape[1:] == (1,) else values
        return values.exp() if self._log else values
