"""The base class: a function from a Slater determinant to its overlap."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from fanci_torch.ansatz.amplitudes import Amplitudes
from fanci_torch.ansatz.jacobian import Jacobian, autograd_jacobian
from fanci_torch.description import Described
from fanci_torch.determinants.sector import Sector
from fanci_torch.determinants.space import Space
from fanci_torch.determinants.string_spaces import Full
from fanci_torch.errors import InputError
from fanci_torch.memory import CPU, DEFAULT_BUDGET


class Ansatz(Described, nn.Module):
    """|Ψ> = Σ_{m ∈ S} f(m) |m>. A subclass defines f in `overlap`; calling the model gives <m|Ψ>.

    `a * b` and `a + b` multiply and add overlaps.

    A built-in ansatz splits `overlap` in two instead, so that its integer work is done once for a set of
    determinants: `_plan(occ)`, then `_evaluate(plan)` and `_jacobian(plan)` at each step.
    """

    def __init__(self, sector: Sector) -> None:
        super().__init__()
        if not isinstance(sector, Sector):
            raise InputError(f"An ansatz is built from ham.sector, not from a {type(sector).__name__}.")
        self.sector = sector
        # The space of the last variational training, outside which the state is cut off.
        self._cutoff: Space = Full()

    def overlap(self, occ: Tensor) -> Tensor:
        """(n,): f for the rows of `occ` (n, 2K), int64 zeros and ones, which all lie in S."""
        if type(self)._evaluate is Ansatz._evaluate:
            raise NotImplementedError(f"{type(self).__name__} must define overlap(self, occ).")
        return self._evaluate(self._plan(occ.bool()))

    def forward(self, occ: Tensor) -> Tensor:
        """(...,): <m|Ψ> for occupations (..., 2K); exactly 0 outside S."""
        occ = torch.as_tensor(occ, device=self._device)
        width = self.sector.n_spin_orbitals
        if occ.shape[-1:] != (width,):
            raise InputError(f"Occupations must have shape (..., {width}), alpha then beta, not {tuple(occ.shape)}.")
        if occ.dtype != torch.bool and ((occ != 0) & (occ != 1)).any():
            raise InputError("Occupations must be 0 or 1: give alpha and beta orbitals separately.")
        return Amplitudes(self, occ.reshape(-1, width).bool(), DEFAULT_BUDGET)().reshape(occ.shape[:-1])

    @property
    def support(self) -> Space:
        """S: the model is exactly 0 outside this space."""
        return self._formula_support() & self._cutoff

    def __mul__(self, other: "Ansatz") -> "Ansatz":
        from fanci_torch.ansatz.combinators import Product

        return Product(self, other) if isinstance(other, Ansatz) else NotImplemented

    def __add__(self, other: "Ansatz") -> "Ansatz":
        from fanci_torch.ansatz.combinators import Sum

        return Sum(self, other) if isinstance(other, Ansatz) else NotImplemented

    def _formula_support(self) -> Space:
        """Where f can be non-zero."""
        return Full()

    def _plan(self, occ: Tensor) -> Any:
        return occ.long()

    def _evaluate(self, plan: Any) -> Tensor:
        values = self.overlap(plan)
        if values.shape != plan.shape[:1]:
            raise InputError(
                f"{self._name}.overlap must return one number for each determinant, shape "
                f"({len(plan)},), not {tuple(values.shape)}."
            )
        return values

    def _jacobian(self, plan: Any) -> Jacobian:
        return autograd_jacobian(self, plan)

    def _bytes_per_determinant(self) -> int:
        """About what one determinant takes in a forward and backward pass; it sets the size of chunks."""
        return 256 * self.sector.n_spin_orbitals

    def _projection_space(self) -> Space | None:
        """For an ansatz that is solved by projection: the space with one equation for each parameter."""
        return None

    def _leading_terms(self) -> "LeadingTerms | None":
        return None

    @property
    def _is_linear(self) -> bool:
        """Whether the model can take any vector over S, by `_assign`."""
        return False

    def _assign(self, occ: Tensor, values: Tensor) -> None:
        """Make the overlaps of `occ` equal `values` where S allows, and all others 0."""
        raise NotImplementedError

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _device(self) -> torch.device:
        return next((tensor.device for tensor in (*self.parameters(), *self.buffers())), CPU)


class LeadingTerms(NamedTuple):
    """To first order, element k of `parameter` is sign[k] times the overlap of the determinant occ[k]."""

    parameter: nn.Parameter
    occ: Tensor
    sign: Tensor


def noisy_parameter(start: Tensor, noise: float) -> nn.Parameter:
    """`start` in float64, plus Gaussian noise from torch's global generator."""
    start = start.double()
    return nn.Parameter(start + noise * torch.randn_like(start) if noise else start)
