"""What is worked out only once the training has ended."""

import dataclasses
import time

from fanci_torch.losses.base import ListedObjective
from fanci_torch.losses.perturbation import corrected_energy
from fanci_torch.losses.variational import EnergyObjective
from fanci_torch.optim.base import Stepper
from fanci_torch.spaces.course import Course
from fanci_torch.storage.result import Result


def completed(result: Result, course: Course, stepper: Stepper, pt2: bool) -> Result:
    """`result` with the final sampled energy, the PT2 correction and the roots, where they apply."""
    started, objective = time.perf_counter(), course.objective
    if final := objective.conclude():
        result = dataclasses.replace(result, energy=final[0], energy_error=final[1], loss=final[0])
    if pt2:
        listed = objective if isinstance(objective, ListedObjective) else course.task.loss.bind(objective.problem)
        if not isinstance(listed, ListedObjective):
            listed = EnergyObjective(objective.problem)
        result = dataclasses.replace(result, energy_pt2=corrected_energy(listed))
    if roots := stepper.roots():
        energies = [result.reference_energy + energy for _, energy in roots]
        result = dataclasses.replace(result, roots=[model for model, _ in roots], root_energies=energies)
    return dataclasses.replace(result, seconds=result.seconds + time.perf_counter() - started)
