"""What is worked out only once the training has ended."""

import copy
import dataclasses
import time

import torch

from fanci_torch.losses.base import Objective
from fanci_torch.losses.perturbation import corrected_energy
from fanci_torch.losses.variational import PenalisedEnergy
from fanci_torch.optim.base import Stepper
from fanci_torch.spaces.monte_carlo import SampledEnergy
from fanci_torch.storage.result import Result


def completed(result: Result, objective: Objective, stepper: Stepper, pt2: bool) -> Result:
    """`result` with the final sampled energy, the PT2 correction and the roots, where they apply."""
    started = time.perf_counter()
    if isinstance(objective, SampledEnergy):
        energy, error = objective.estimate()
        result = dataclasses.replace(result, energy=energy, energy_error=error, loss=energy)
    if isinstance(objective, PenalisedEnergy):
        objective.warn_if_not_orthogonal()
    if pt2:
        result = dataclasses.replace(result, energy_pt2=corrected_energy(objective.on_determinants()))
    if vectors := stepper.roots():
        roots = [copy.deepcopy(result.model) for _ in vectors]
        for root, vector in zip(roots, vectors, strict=True):
            root.assign(objective.determinants.occupations().to(vector.device), vector)
        above = [float(torch.vdot(vector, objective.bare_block.apply(vector)).real) for vector in vectors]
        result = dataclasses.replace(result, roots=roots, root_energies=[result.reference_energy + e for e in above])
    return dataclasses.replace(result, seconds=result.seconds + time.perf_counter() - started)
