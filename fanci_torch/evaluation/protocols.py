"""What an ansatz can offer beyond its overlaps. It inherits a protocol, and others ask the function beside that."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from fanci_torch.description import same_form
from fanci_torch.determinants.bitset import BitSet
from fanci_torch.determinants.explicit import Explicit
from fanci_torch.determinants.operator_table import OperatorTable
from fanci_torch.determinants.space import Space, members
from fanci_torch.errors import InputError
from fanci_torch.evaluation.factored import Jacobian
from fanci_torch.evaluation.model import Model
from fanci_torch.evaluation.parameters import frozen_elements


class Planned(Model):
    """Splits `overlap` in two, so that the integer work is done once for a set of determinants."""

    @abstractmethod
    def plan(self, occ: Tensor) -> Any:
        """All that depends on `occ` (n, 2K) booleans alone. A plan that is one tensor has a row for each of them."""

    @abstractmethod
    def evaluate(self, plan: Any) -> Tensor:
        """(n,): f for the determinants of the plan."""

    def overlap(self, occ: Tensor) -> Tensor:
        return self.evaluate(self.plan(occ.bool()))


def plan_for(model: Model, occ: Tensor) -> Any:
    return model.plan(occ) if isinstance(model, Planned) else occ.long()


def evaluate_plan(model: Model, plan: Any) -> Tensor:
    if isinstance(model, Planned):
        return model.evaluate(plan)
    if (values := model.overlap(plan)).shape != plan.shape[:1]:
        raise InputError(
            f"{model.display_name}.overlap must return one number for each determinant, shape "
            f"({len(plan)},), not {tuple(values.shape)}."
        )
    return values


class HasJacobian(Planned):
    """Gives its derivatives faster than automatic differentiation does."""

    # About how many times dearer the Jacobian is than Gauss-Newton's own matrix products.
    jacobian_cost = 1

    @abstractmethod
    def jacobian(self, plan: Any) -> Jacobian:
        """For each parameter that trains, (n, its real numbers). `holomorphic` makes an entry."""


def jacobian_cost(model: Model) -> int:
    return model.jacobian_cost if isinstance(model, HasJacobian) else 1


class PerDeterminant(Planned):
    """Takes other parameters for each determinant, so that a network can supply them."""

    def plan_each(self, occ: Tensor) -> Any:
        return self.plan(occ)

    @abstractmethod
    def evaluate_each(self, plan: Any, tensors: list[Tensor]) -> Tensor:
        """(n,), with `tensors` (n, ...) in place of the parameters."""


class LeadingTerms(NamedTuple):
    """To first order, element k of `parameter` is sign[k] times the overlap of the determinant occ[k]."""

    parameter: nn.Parameter
    occ: Tensor
    sign: Tensor


class HasLeadingTerms(Model):
    """Pairs each parameter with a determinant, so that it is solved by projection and DIIS."""

    @abstractmethod
    def leading_terms(self) -> LeadingTerms | None: ...

    def projection_space(self) -> Space | None:
        """The reference and one determinant for each parameter that trains; None if projection is not the default."""
        if (terms := self.leading_terms()) is None:
            return None
        frozen = frozen_elements(self).get(terms.parameter)
        occ = terms.occ if frozen is None else terms.occ[~frozen.flatten()]
        return Explicit(torch.cat([self.sector.reference[None].bool(), occ]))


def leading_terms(model: Model) -> LeadingTerms | None:
    return model.leading_terms() if isinstance(model, HasLeadingTerms) else None


def projection_space(model: Model) -> Space | None:
    return model.projection_space() if isinstance(model, HasLeadingTerms) else None


def is_square(model: Model, space: Space) -> bool:
    """Whether `space` holds just the determinants that the model's parameters lead."""
    if not isinstance(model, HasLeadingTerms):
        return False
    own, sector = model.projection_space() or model.formula_support(), model.sector
    if space.estimate(sector) > 100 * own.estimate(sector):
        return False
    return same_form(space, own) or members(space, sector).bits.equal(members(own, sector).bits)


class LinearBlock(NamedTuple):
    """The elements `span` of the flattened `parameter`."""

    parameter: nn.Parameter
    span: slice = slice(None)


def row_blocks(parameter: nn.Parameter) -> list[LinearBlock]:
    width = parameter.shape[1:].numel()
    return [LinearBlock(parameter, slice(row * width, (row + 1) * width)) for row in range(len(parameter))]


class HasLinearBlocks(Model):
    """Can be trained by sweeps."""

    @abstractmethod
    def linear_blocks(self) -> list[LinearBlock]:
        """Groups of parameters in each of which f is linear, up to a constant."""


def linear_blocks(model: Model) -> list[LinearBlock]:
    return model.linear_blocks() if isinstance(model, HasLinearBlocks) else []


class Linear(Model):
    """Can take any vector over S, so that Davidson solves it."""

    @property
    def is_linear(self) -> bool:
        """False where the parameters as they stand prevent that."""
        return not self.frozen_masks and all(tensor.requires_grad for tensor in self.parameters())

    @abstractmethod
    def assign(self, occ: Tensor, values: Tensor) -> None:
        """Make the overlaps of `occ` (n, 2K) equal `values` (n,) where S allows, and all others 0."""


def is_linear(model: Model) -> bool:
    return isinstance(model, Linear) and model.is_linear


def assign(model: Model, occ: Tensor, values: Tensor) -> None:
    assert isinstance(model, Linear)
    model.assign(occ, values)


class Selective(Model):
    """Has a parameter for each determinant, and so keeps only those of a selection."""

    # The determinants that it holds, or None for all of its formula's S.
    stored: BitSet | None

    @abstractmethod
    def store(self, determinants: BitSet | None) -> None:
        """Hold these, or all. Those that it held keep their values, and the others are 0."""


def stored_by(model: Model) -> BitSet | None:
    return model.stored if isinstance(model, Selective) else None


def store(model: Model, determinants: BitSet | None) -> None:
    """A model that is frozen, wholly or in part, stays as it is."""
    is_free = not model.frozen_masks and all(tensor.requires_grad for tensor in model.parameters())
    if isinstance(model, Selective) and is_free and determinants is not model.stored:
        model.store(determinants)


class SamplesExactly(Model):
    """Is sampled with no Markov chain."""

    @abstractmethod
    def sample_exactly(self, n_samples: int) -> tuple[Tensor, Tensor]:
        """Determinants (n, 2K) drawn from |f|², as booleans, and how often each was (n,), in float64."""


class Factorises(Model):
    """Is a product, so that a factor with exact samples can propose them for the whole."""

    @abstractmethod
    def factors(self) -> Sequence[Model]:
        """Models of the same sector whose overlaps multiply to f."""


def factors_of(model: Model) -> list[Model]:
    """Those of a product at any depth, or the model itself."""
    return [own for part in model.factors() for own in factors_of(part)] if isinstance(model, Factorises) else [model]


class StartsAtMeanField(Model):
    """Contains a Slater determinant, so that an energy run can start it at the mean field of its Hamiltonian."""

    # Whether the two spins may have different orbitals.
    breaks_spin = True

    @property
    @abstractmethod
    def awaits_start(self) -> bool:
        """Whether it is still as it was built, and free to train."""

    @abstractmethod
    def start_at(self, densities: Tensor) -> None:
        """Become about the determinant with these <a†_p a_q> (2, K, K), which are on the host."""


class Expansion(NamedTuple):
    """Terms in which one ansatz can copy another: exp(Σ_k w[k] O_k), or Π_p Σ_k w[p, k] O_k, on the vacuum."""

    table: OperatorTable
    weights: Tensor


class HasExpansion(Model):
    """Is built from operators, so that a wider ansatz can start as an exact copy."""

    def as_exponential(self) -> Expansion | None:
        return None

    def as_product(self) -> Expansion | None:
        return None


def as_exponential(model: Model) -> Expansion | None:
    return model.as_exponential() if isinstance(model, HasExpansion) else None


def as_product(model: Model) -> Expansion | None:
    return model.as_product() if isinstance(model, HasExpansion) else None


class Copies(Model):
    """Contains other forms than its own, so that `init_from` needs no fit."""

    @abstractmethod
    def copy_from(self, source: Model) -> bool:
        """Become `source` exactly, if this ansatz contains that one; both have the same electrons and orbitals."""


def copy_into(model: Model, source: Model) -> bool:
    return model.copy_from(source) if isinstance(model, Copies) else copy_same_form(model, source)


def copy_same_form(model: Model, source: Model) -> bool:
    if is_same := same_form(model, source):
        model.load_state_dict(source.state_dict())
    return is_same
