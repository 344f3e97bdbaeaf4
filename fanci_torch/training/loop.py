"""The loop that steps an optimizer and keeps the last good state."""

import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import torch

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.ansatz.parameters import count_real
from fanci_torch.distributed import agree
from fanci_torch.errors import IncompatibleError
from fanci_torch.losses.base import Objective
from fanci_torch.memory import CPU
from fanci_torch.optim.base import Optimizer, Report, Stepper
from fanci_torch.training.course import Course
from fanci_torch.training.result import Result, Step
from fanci_torch.training.stopping import Stopping, Verdict

Callback = Callable[[Step, Ansatz], object]


# The end of a run is left for training on the last selection.
_RENEWAL_SHARE = 0.75


class Loop:
    def __init__(self, course: Course, optimizer: Optimizer, max_steps: int, started: float) -> None:
        self._course, self._optimizer, self._started = course, optimizer, started
        objective = course.objective
        self._stepper = optimizer._start(objective, max_steps) if len(objective.parameters) else _Still(objective)
        if not _is_finite(self._stepper.report):
            raise IncompatibleError(
                "The loss is not finite at the start: the model is 0 on the space or on the state Φ that "
                "normalises it, or it overflows.\nChange the model's start (ansatz.noise) or the space."
            )
        self._history: list[Step] = []
        self._verdict = Verdict(False, "it was interrupted")
        self._record()

    def run(
        self, stopping: Stopping, observers: Sequence[Callable[[Step], None]], callbacks: Sequence[Callback]
    ) -> None:
        model, selection, advanced = self._course.objective.problem.model, self._course.selection, True
        while True:
            step = self._history[-1]
            for observe in observers:
                observe(step)
            if callbacks:
                self._stepper.write_back()
            stop_wanted = True in [callback(step, model) for callback in callbacks]
            # All processes must stop at the same step, whatever their own clocks and callbacks say.
            seconds, stop_wanted = agree(
                torch.tensor([step.seconds, stop_wanted], dtype=torch.float64, device=CPU)
            ).tolist()
            verdict = stopping.verdict(self._stepper, step.step, seconds, advanced)
            if selection and not selection.is_settled and not stop_wanted:
                has_time = stopping.share_used(step.step, seconds) < _RENEWAL_SHARE
                if has_time and (verdict or selection.is_due(step.step)) and self._renew(stopping):
                    verdict = None
                elif verdict and verdict.converged and not selection.is_settled:
                    verdict = Verdict(False, "it ran short of steps or time before the selection settled")
            if verdict or stop_wanted:
                self._verdict = verdict or Verdict(False, "a callback stopped it")
                return
            advanced = self._stepper.step()
            if not _is_finite(self._stepper.report):
                self._verdict = Verdict(False, "a step made the loss NaN or infinite, and was undone")
                return
            self._record()

    def _renew(self, stopping: Stopping) -> bool:
        self._stepper.write_back()
        if not self._course.renew(self._history[-1].step, self._stepper.report.energy):
            return False
        objective = self._course.objective
        if len(objective.parameters):
            self._stepper = self._optimizer._continue(self._stepper, objective, stopping.max_steps)
        else:
            self._stepper = _Still(objective)
        stopping.follow(objective)
        return True

    def _record(self) -> None:
        objective, report = self._course.objective, self._stepper.report
        offset = objective.problem.ham.reference_energy
        gradient = None if objective.is_least_squares else report.gradient_norm
        step = Step(
            step=len(self._history),
            seconds=time.perf_counter() - self._started,
            energy=offset + report.energy,
            energy_error=report.energy_error,
            loss=report.loss + (0 if objective.is_least_squares else offset),
            residual_norm=report.residual_norm if gradient is None else gradient,
        )
        self._good = [tensor.detach().clone() for tensor in objective.parameters.tensors]
        self._good_setting = objective, self._stepper, objective.problem.model._cutoff
        self._history.append(step)

    def finish(self, directory: Path | None) -> Result:
        """Put the model in the state of the last recorded step, and report that."""
        (objective, stepper, cutoff), last = self._good_setting, self._history[-1]
        problem, self._course.objective = objective.problem, objective
        problem.model._cutoff = cutoff
        for tensor, good in zip(objective.parameters.tensors, self._good, strict=True):
            tensor.data.copy_(good)
            tensor.grad = None
        stepper.write_back()
        return Result(
            energy=last.energy,
            energy_kind=self._course.energy_kind,
            energy_error=last.energy_error,
            reference_energy=problem.ham.reference_energy,
            converged=self._verdict.converged,
            stop_reason=self._verdict.reason,
            steps=last.step,
            residual_norm=last.residual_norm,
            loss=last.loss,
            n_parameters=count_real(problem.model.parameters()),
            n_determinants=objective.n_determinants,
            seconds=time.perf_counter() - self._started,
            irrep=problem.ham.sector.irrep_name,
            model=problem.model,
            history=self._history,
            directory=directory,
        )


class _Still(Stepper):
    """For a model with nothing to train, such as CC with no virtual orbitals."""

    def __init__(self, objective: Objective) -> None:
        with torch.no_grad():
            self.report = Report.of(objective.evaluate())._replace(gradient_norm=0.0)

    def step(self) -> bool:
        return False


def _is_finite(report: Report) -> bool:
    return all(math.isfinite(value) for value in report if value is not None)
