"""The base class: a function from a Slater determinant to its overlap."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from fanci_torch.description import Described, same_form
from fanci_torch.determinants.operator_table import OperatorTable
from fanci_torch.determinants.sector import Sector
from fanci_torch.determinants.space import Space
from fanci_torch.determinants.string_spaces import Full
from fanci_torch.errors import InputError, require_real
from fanci_torch.evaluation.amplitudes import Amplitudes
from fanci_torch.evaluation.jacobian import Jacobian, autograd_jacobian, evaluate_each
from fanci_torch.memory import CPU, DEFAULT_BUDGET


class Ansatz(Described, nn.Module):
    """|Ψ> = Σ_{m ∈ S} f(m) |m>. A subclass defines f in `overlap`; calling the model gives <m|Ψ>.

    `a * b` and `a + b` multiply and add overlaps.

    A built-in ansatz splits `overlap` in two instead, so that its integer work is done once for a set of
    determinants: `plan(occ)`, then `evaluate(plan)` and `jacobian(plan)` at each step.
    """

    # Whether `plan_each` and `evaluate_each` work, so that a network can supply the parameters.
    _takes_parameters_per_determinant = False

    def __init__(self, sector: Sector) -> None:
        super().__init__()
        if not isinstance(sector, Sector):
            raise InputError(f"An ansatz is built from ham.sector, not from a {type(sector).__name__}.")
        self.sector = sector
        # The space of the last variational training, outside which the state is cut off.
        self.training_cutoff: Space = Full()
        # By parameter name, the elements that `freeze` holds fixed.
        self.frozen_masks: dict[str, Tensor] = {}

    def overlap(self, occ: Tensor) -> Tensor:
        """(n,): f for the rows of `occ` (n, 2K), int64 zeros and ones, which all lie in S."""
        if type(self).evaluate is Ansatz.evaluate:
            raise NotImplementedError(f"{type(self).__name__} must define overlap(self, occ).")
        return self.evaluate(self.plan(occ.bool()))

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
        return self.formula_support() & self.training_cutoff

    def freeze(self, *names: str, where: Tensor | Sequence[bool] | None = None) -> Self:
        """Hold the named parameters or parts fixed in training; with no name, the whole model.

        `where`, which broadcasts to each such parameter, picks single elements. `unfreeze` undoes it all.
        """
        known = dict(self.named_parameters(remove_duplicate=False))
        for name in names or [""]:
            chosen = [key for key in known if f"{key}.".startswith(f"{name}.".lstrip("."))]
            if name and not chosen:
                raise InputError(f"{self.display_name} has no parameter or part {name}.\nIt has {', '.join(known)}.")
            for key in chosen:
                if where is None:
                    known[key].requires_grad_(False)
                else:
                    self.frozen_masks[key] = _broadcast(where, key, known[key]) | self.frozen_masks.get(key, False)
        return self

    def unfreeze(self) -> Self:
        for part in self.modules():
            if isinstance(part, Ansatz):
                part.frozen_masks.clear()
        return self.requires_grad_(True)

    def __mul__(self, other: "Ansatz") -> "Ansatz":
        from fanci_torch.ansatz.combinators import Product

        return Product(self, other) if isinstance(other, Ansatz) else NotImplemented

    def __add__(self, other: "Ansatz") -> "Ansatz":
        from fanci_torch.ansatz.combinators import Sum

        return Sum(self, other) if isinstance(other, Ansatz) else NotImplemented

    def formula_support(self) -> Space:
        """Where f can be non-zero."""
        return Full()

    def plan(self, occ: Tensor) -> Any:
        return occ.long()

    def evaluate(self, plan: Any) -> Tensor:
        values = self.overlap(plan)
        if values.shape != plan.shape[:1]:
            raise InputError(
                f"{self.display_name}.overlap must return one number for each determinant, shape "
                f"({len(plan)},), not {tuple(values.shape)}."
            )
        return values

    def plan_each(self, occ: Tensor) -> Any:
        return self.plan(occ)

    def evaluate_each(self, plan: Any, tensors: list[Tensor]) -> Tensor:
        """(n,), with `tensors` (n, ...) in place of the parameters."""
        return evaluate_each(self, plan, tensors)

    @property
    def is_network(self) -> bool:
        """Whether this is a network that SR trains best."""
        return False

    def jacobian(self, plan: Any) -> Jacobian:
        return autograd_jacobian(self, plan)

    def bytes_per_determinant(self) -> int:
        """About what one determinant takes in a forward and backward pass; it sets the size of chunks."""
        return 256 * self.sector.n_spin_orbitals

    def jacobian_cost(self) -> int:
        """About how many times dearer the Jacobian is than Gauss-Newton's own matrix products."""
        return 1

    def projection_space(self) -> Space | None:
        """For an ansatz that is solved by projection: the space with one equation for each parameter."""
        return None

    def leading_terms(self) -> "LeadingTerms | None":
        return None

    def linear_blocks(self) -> list["Block"]:
        """Groups of parameters in each of which f is linear, up to a constant."""
        return []

    def copy_from(self, source: "Ansatz") -> bool:
        """Become `source` exactly, if this ansatz contains that one; both have the same electrons and orbitals."""
        if not same_form(self, source):
            return False
        self.load_state_dict(source.state_dict())
        return True

    @torch.no_grad()
    def _normalise_start(self, linear: Tensor) -> None:
        """Scale `linear`, a view of parameters that f is proportional to, so that the reference has overlap 1."""
        overlap = self(self.sector.reference)
        if overlap != 0:
            linear /= overlap

    @torch.no_grad()
    def _point_start_upwards(self, leading: Tensor) -> None:
        """Give `leading`, a view of parameters, the sign that makes the reference's overlap positive.

        Otherwise two starts could cancel in a sum.
        """
        if self(self.sector.reference) < 0:
            leading.neg_()

    def as_exponential(self) -> "Expansion | None":
        """The state as the exponential of a sum of operators, if it is one."""
        return None

    def as_product(self) -> "Expansion | None":
        """The state as a product of sums of operators, if it is one."""
        return None

    @property
    def is_linear(self) -> bool:
        """Whether the model can take any vector over S, by `assign`."""
        return False

    def assign(self, occ: Tensor, values: Tensor) -> None:
        """Make the overlaps of `occ` equal `values` where S allows, and all others 0."""
        raise NotImplementedError

    @property
    def display_name(self) -> str:
        return type(self).__name__

    @property
    def _device(self) -> torch.device:
        return next((tensor.device for tensor in (*self.parameters(), *self.buffers())), CPU)


class Expansion(NamedTuple):
    """Terms in which one ansatz can copy another: exp(Σ_k w[k] O_k), or Π_p Σ_k w[p, k] O_k, on the vacuum."""

    table: OperatorTable
    weights: Tensor


class Block(NamedTuple):
    """The elements `span` of the flattened `parameter`."""

    parameter: nn.Parameter
    span: slice = slice(None)


def row_blocks(parameter: nn.Parameter) -> list[Block]:
    width = parameter.shape[1:].numel()
    return [Block(parameter, slice(row * width, (row + 1) * width)) for row in range(len(parameter))]


class LeadingTerms(NamedTuple):
    """To first order, element k of `parameter` is sign[k] times the overlap of the determinant occ[k]."""

    parameter: nn.Parameter
    occ: Tensor
    sign: Tensor


def noisy_parameter(start: Tensor, noise: float) -> nn.Parameter:
    """`start` in float64, plus Gaussian noise from torch's global generator."""
    start, noise = start.double(), require_real("noise", noise, 0)
    return nn.Parameter(start + noise * torch.randn_like(start) if noise else start)


def _broadcast(where: Tensor | Sequence[bool], name: str, parameter: Tensor) -> Tensor:
    mask = torch.as_tensor(where, device=CPU)
    try:
        if mask.dtype == torch.bool:
            return mask.expand(parameter.shape)
    except RuntimeError:
        pass
    raise InputError(f"where must be booleans that fit {name}, whose shape is {tuple(parameter.shape)}.")
