"""What a loss is, and what it offers to an optimizer once it is bound to a model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.determinants.bitset import BitSet
from fanci_torch.determinants.space import Space
from fanci_torch.evaluation.amplitudes import Amplitudes
from fanci_torch.evaluation.parameters import RealParameters, model_dtype
from fanci_torch.evaluation.tangents import Tangents
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.integrals.action.block import Block
from fanci_torch.integrals.action.choice import hamiltonian_block


@dataclass
class Problem:
    model: Ansatz
    ham: Hamiltonian
    space: Space
    budget: int
    # An objective of the same model and space, whose plan may serve again.
    earlier: "Objective | None" = None

    def block(self, space: Space, support: Space | None) -> Block:
        model, dtype = self.model, model_dtype(self.model)
        return hamiltonian_block(self.ham, space, support, model._device, dtype, self.budget, not model.is_linear)


class Evaluation(NamedTuple):
    value: Tensor  # what is minimised; its first derivatives are exact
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
    """A loss as a function of one model's parameters."""

    # Whether the value is |r|², and whether r must vanish at a solution rather than just be least.
    is_least_squares = True
    has_root = False
    # Whether each evaluation draws new samples.
    is_stochastic = False
    is_penalised = False

    def __init__(self, problem: Problem, block: Block, determinants: BitSet) -> None:
        self.problem, self.block, self.determinants = problem, block, determinants
        earlier, problem.earlier = problem.earlier, None
        if earlier and earlier.determinants.bits.equal(determinants.bits):
            self.amplitudes: Amplitudes = earlier.amplitudes
        else:
            self.amplitudes = Amplitudes(problem.model, determinants.occupations(), problem.budget, sharded=True)
        self.parameters = RealParameters(problem.model)
        self.n_determinants = len(block.rows)

    @abstractmethod
    def evaluate(self) -> Evaluation: ...

    @property
    def bare_block(self) -> Block:
        """The block without any penalty."""
        return self.block

    def on_determinants(self) -> "Objective":
        """The same loss with a block and amplitudes, which a closed form does without."""
        return self

    def penalty(self) -> float:
        """How much of the evaluation's energy is not <H>."""
        return 0.0

    def linearise(self) -> Linearisation:
        raise NotImplementedError

    def geometry(self) -> Geometry:
        """At the point of the last evaluation."""
        raise NotImplementedError


class Loss(ABC):
    """What training minimises."""

    # A variational loss cuts the model off outside the space and reports its Rayleigh quotient.
    is_variational = True
    is_penalised = False

    @abstractmethod
    def bind(self, problem: Problem) -> Objective: ...

    def __repr__(self) -> str:
        return type(self).__name__


def squared_norm(vector: Tensor) -> Tensor:
    return torch.vdot(vector, vector).real


def project_out(unit: Tensor, matrix: Tensor) -> Tensor:
    """(1 - u u†) `matrix`, in place."""
    return matrix.addr_(unit, unit.conj() @ matrix, alpha=-1)
