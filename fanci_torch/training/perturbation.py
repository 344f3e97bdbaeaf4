"""The Epstein-Nesbet correction of a run's state, and its extrapolation over the rounds of a selection."""

import dataclasses
import time
from typing import Any

import numpy as np
import torch

from fanci_torch import distributed
from fanci_torch.integrals.action.second_order import Corrected, epstein_nesbet
from fanci_torch.losses.base import ListedObjective
from fanci_torch.losses.variational import EnergyObjective
from fanci_torch.spaces.course import Course
from fanci_torch.storage.result import Result

# The earlier rounds only set the slope of the extrapolation, so their sampling may stop sooner.
_ROUND_TOLERANCE = 4e-5


@torch.no_grad()
def with_pt2(result: Result, course: Course, deadline: float | None = None) -> Result:
    """ψ is the model on the determinants that the loss evaluated. `deadline` is a `time.monotonic()`."""
    problem, objective = course.objective.problem, course.objective
    if not isinstance(objective, ListedObjective):
        objective = course.task.loss.bind(problem)
    listed = objective if isinstance(objective, ListedObjective) else EnergyObjective(problem)
    block, values = listed.bare_block, listed.amplitudes()
    product = block.apply(values) if block.rows is block.columns else None
    last = epstein_nesbet(
        problem.ham, listed.determinants, values, problem.budget, product, problem.space.is_full, deadline=deadline
    )
    result = dataclasses.replace(result, energy_pt2=last.energy + last.correction, energy_pt2_error=last.error)
    rounds = []
    for rows, state in course.rounds():
        [is_late] = distributed.largest([deadline is not None and time.monotonic() > deadline])
        if is_late:
            return result
        rounds.append(
            _round(
                len(rows),
                epstein_nesbet(problem.ham, rows, state, problem.budget, tolerance=_ROUND_TOLERANCE, deadline=deadline),
            )
        )
    if not rounds:
        return result
    rounds.append(_round(len(values), last))
    return dataclasses.replace(result, rounds=rounds, energy_extrapolated=_extrapolated(rounds))


def _round(count: int, found: Corrected) -> dict[str, Any]:
    total = found.energy + found.correction
    return {"n_determinants": count, "energy": found.energy, "energy_pt2": total, "energy_pt2_error": found.error}


def _extrapolated(rounds: list[dict[str, Any]]) -> float:
    """Where the line through the totals meets a correction of 0. A round weighs by 1 / its correction²."""
    totals = np.array([entry["energy_pt2"] for entry in rounds])
    corrections = totals - [entry["energy"] for entry in rounds]
    if abs(corrections[-1]) < 1e-10:
        return float(totals[-1])
    weights = 1 / np.maximum(abs(corrections), 1e-10)
    line = np.linalg.lstsq(
        np.stack([weights, weights * corrections], axis=1), weights * (totals - totals[-1]), rcond=None
    )[0]
    return float(totals[-1] + line[0])
