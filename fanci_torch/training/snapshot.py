"""The model at one step of a run, to go back to or to report."""

from typing import NamedTuple, cast

from torch import Tensor

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.determinants.bitset import BitSet
from fanci_torch.determinants.space import Space
from fanci_torch.evaluation.matrix_product import layout_of, take_layout
from fanci_torch.evaluation.parameters import count_real
from fanci_torch.evaluation.protocols import store, stored_by
from fanci_torch.kernels.mps.layout import Layout
from fanci_torch.losses.base import Objective
from fanci_torch.optim.stopping import Verdict
from fanci_torch.storage.result import Result, Step


class Snapshot(NamedTuple):
    step: Step
    parameters: list[Tensor]
    objective: Objective
    cutoff: Space
    stored: BitSet | None
    layout: list[Layout]
    # What makes one step better than another: the loss, with an allowance for a sample's luck.
    score: float

    @classmethod
    def of(cls, step: Step, objective: Objective) -> "Snapshot":
        parameters = [tensor.detach().clone() for tensor in objective.parameters.tensors]
        model = objective.problem.model
        return cls(
            step,
            parameters,
            objective,
            model.training_cutoff,
            stored_by(model),
            layout_of(model),
            step.loss + 2 * (step.energy_error or 0),
        )

    def set_parameters(self) -> None:
        store(model := self.objective.problem.model, self.stored)
        take_layout(model, self.layout)
        for tensor, values in zip(self.objective.parameters.tensors, self.parameters, strict=True):
            tensor.data.copy_(values)

    def result(self, verdict: Verdict, energy_kind: str, seconds: float, history: list[Step]) -> Result:
        step, objective, problem = self.step, self.objective, self.objective.problem
        return Result(
            energy=step.energy,
            energy_kind=energy_kind,
            energy_error=step.energy_error,
            reference_energy=problem.ham.reference_energy,
            converged=verdict.converged,
            stop_reason=verdict.reason,
            steps=step.step,
            residual_norm=step.residual_norm,
            loss=step.loss,
            n_parameters=count_real(problem.model.parameters()),
            n_determinants=objective.n_determinants,
            seconds=seconds,
            irrep=problem.ham.sector.irrep_name,
            model=cast(Ansatz, problem.model),
            hamiltonian=problem.ham,
            history=history,
            directory=None,
            equations=objective.record(),
        )
