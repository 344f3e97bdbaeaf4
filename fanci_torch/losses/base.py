"""What a loss is, and what it offers to an optimizer once it is bound to a model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fanci_torch.determinants.bitset import BitSet
from fanci_torch.determinants.space import Space
from fanci_torch.errors import TooLargeError
from fanci_torch.evaluation.amplitudes import Amplitudes
from fanci_torch.evaluation.model import Model
from fanci_torch.evaluation.parameters import RealParameters, device_of, model_dtype
from fanci_torch.evaluation.protocols import is_linear
from fanci_torch.evaluation.tangents import Tangents
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.integrals.action.block import Block
from fanci_torch.integrals.action.choice import hamiltonian_block
from fanci_torch.integrals.integrals import Integrals
from fanci_torch.losses.forecast import Consumer, require_room


@dataclass
class Problem:
    """What a loss is bound to. `budget` is the bytes that a temporary may take."""

    model: Model
    ham: Hamiltonian
    space: Space
    budget: int
    # An objective of the same model and space, whose plan may serve again.
    earlier: "Objective | None" = None
    # Whether the space holds just the determinants that the parameters lead.
    is_square: bool = False
    # The optimizer, if it is known: its memory counts towards the job's.
    consumer: Consumer | None = None

    def block(self, space: Space, support: Space | None = None) -> Block:
        """H - E_ref within `space`, or from it to all of `support` that it connects to."""
        model, dtype = self.model, model_dtype(self.model)
        if self.earlier is None:
            require_room(model, self.ham, space, support, self.consumer)
        return hamiltonian_block(self.ham, space, support, device_of(model), dtype, self.budget, not is_linear(model))


class Evaluation(NamedTuple):
    value: Tensor  # what is minimised: |r|², or an energy less E_ref; its first derivatives are exact
    energy: Tensor  # E - E_ref
    residual: Tensor  # r of the Linearisation
    energy_error: Tensor | None = None


class Geometry(NamedTuple):
    """What SR needs: the normalised state ψ (n,), whose derivatives are the rows of `tangents` times `scale` (n,)."""

    tangents: Tangents
    scale: Tensor
    state: Tensor
    diagonal: Tensor  # H_mm - E_ref


class Linearisation(NamedTuple):
    """value(θ + δ) ≈ value + 2 Re r†Jδ + Re (Jδ)†M(Jδ) for a real step δ (P,)."""

    jacobian: Tensor  # J (n, P)
    weighted: Tensor  # M J; the same tensor for a least-squares loss, where M = 1


class Objective(ABC):
    """A loss as a function of one model's parameters. The subclasses here offer more to an optimizer."""

    # Whether the value is |r|², and whether r must vanish at a solution rather than just be least.
    is_least_squares = False
    has_root = False
    # Whether each evaluation draws new samples.
    is_stochastic = False
    is_penalised = False
    # Whether `conclude` has put an earlier state of the model in place of the last.
    has_gone_back = False
    # For the header of a run, if the domain does not say it all.
    route = ""

    def __init__(self, problem: Problem, n_determinants: int) -> None:
        self.problem, problem.earlier = problem, None
        self.parameters, self.n_determinants = RealParameters(problem.model), n_determinants

    @abstractmethod
    def evaluate(self) -> Evaluation: ...

    def penalty(self) -> float:
        """How much of the evaluation's energy is not <H>."""
        return 0.0

    def operator(self) -> Integrals:
        """H with any penalty that is made of integrals: what determinants are selected by."""
        return self.problem.ham

    def conclude(self) -> tuple[float, float] | None:
        """Called once training has ended. It may give a better total energy than the last step's, with its error."""
        return None

    def findings(self) -> dict[str, Any]:
        """Further keys of the run's result, once it has concluded."""
        return {}

    def record(self) -> dict[str, Any] | None:
        """For projected equations: plain data from which they can be set up again."""
        return None


class ListedObjective(Objective):
    """Calling `amplitudes` gives the model on `determinants`, and `block.apply` multiplies by H - E_ref.

    Both are on the problem's space by default.
    """

    def __init__(self, problem: Problem, block: Block | None = None, determinants: BitSet | None = None) -> None:
        self.block = self.bare_block = block or problem.block(problem.space)
        self.determinants, earlier = determinants or self.block.rows, problem.earlier
        if isinstance(earlier, ListedObjective) and earlier.determinants.bits.equal(self.determinants.bits):
            self.amplitudes: Amplitudes = earlier.amplitudes
        else:
            self.amplitudes = Amplitudes(problem.model, self.determinants.occupations(), problem.budget, sharded=True)
        super().__init__(problem, len(self.block.rows))


class Linearisable(ListedObjective):
    """What Gauss-Newton needs."""

    @abstractmethod
    def linearise(self) -> Linearisation: ...


class HasGeometry(Objective):
    """What SR needs."""

    # Called, it gives the overlaps of the `Geometry`'s rows, but for its `scale`.
    amplitudes: Any

    @abstractmethod
    def geometry(self) -> Geometry:
        """At the point of the last evaluation."""


class Loss(ABC):
    """What training minimises. A run is resumed only with a loss of the same `repr`."""

    # A variational loss cuts the model off outside the space and reports its Rayleigh quotient.
    is_variational = True
    # Whether it is the Rayleigh quotient of H, plus any penalties.
    is_energy = is_penalised = False
    # Whether it is the projected equations; and whether they have Φ = reference and E = <Φ|H|Ψ> / <Φ|Ψ>.
    is_projection = is_plain_projection = False
    # Whether it holds states that are fixed in the present orbitals.
    holds_states = False
    # Whether its objective is `Linearisable`.
    is_linearisable = False

    @abstractmethod
    def bind(self, problem: Problem) -> Objective: ...

    def reach(self, model: Model) -> Space | None:
        """If it needs the determinants that H connects to the space: within what they lie."""
        return None

    def __repr__(self) -> str:
        return type(self).__name__


class HasClosedForm(Model):
    """An ansatz that evaluates some loss without the general route."""

    @abstractmethod
    def closed_form(self, loss: Loss, problem: Problem) -> Objective | None:
        """An objective with the values of `loss.bind(problem)`, or None if there is no shorter way to them."""


def closed_form_of(loss: Loss, problem: Problem) -> Objective | None:
    """Those of an energy take H to be real and symmetric, and those of projected equations its diagonal to be real."""
    model, ham = problem.model, problem.ham
    applies = ham.is_real_symmetric or (loss.is_projection and (ham.is_hermitian or not ham.is_complex))
    return model.closed_form(loss, problem) if applies and isinstance(model, HasClosedForm) else None


def bind(loss: Loss, problem: Problem, needs: type[Objective] | None = Objective) -> Objective:
    """The model's closed form if it has one that is a `needs`, and otherwise the general route."""
    if needs and isinstance(closed := closed_form_of(loss, problem), needs):
        closed.route = "closed form"
        return closed
    try:
        return loss.bind(problem)
    except TooLargeError as error:
        if not closed_form_of(loss, problem):
            raise
        cause, _, way_out = str(error).partition("\n")
        raise TooLargeError(
            f"{cause}\n{way_out} A closed form needs far less: trainer.route=auto with optimizer=auto."
        ) from None


def squared_norm(vector: Tensor) -> Tensor:
    return torch.vdot(vector, vector).real


def project_out(unit: Tensor, matrix: Tensor) -> Tensor:
    """(1 - u u†) `matrix`, in place."""
    return matrix.addr_(unit, unit.conj() @ matrix, alpha=-1)
