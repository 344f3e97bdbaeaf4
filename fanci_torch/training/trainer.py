"""`train`: checks its inputs, sets a run up and stores what comes of it."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from fanci_torch import distributed
from fanci_torch.ansatz.base import Ansatz
from fanci_torch.errors import IncompatibleError, InputError, require_int, require_positive, require_real
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.losses.base import Loss, Objective
from fanci_torch.memory import DEFAULT_BUDGET, GB
from fanci_torch.optim.base import Optimizer
from fanci_torch.training.choices import choose
from fanci_torch.training.course import Course, Determinants
from fanci_torch.training.loop import Callback, Loop
from fanci_torch.training.monte_carlo import SampledEnergy
from fanci_torch.training.perturbation import corrected_energy
from fanci_torch.training.placement import place, resolve_device, resolve_dtype, seeded
from fanci_torch.training.progress import Progress
from fanci_torch.training.result import Result
from fanci_torch.training.run_directory import RunDirectory
from fanci_torch.training.sampling import Sampled
from fanci_torch.training.stopping import Stopping
from fanci_torch.training.tensorboard import TensorBoardLog, require_tensorboard


def train(
    model: Ansatz,
    ham: Hamiltonian,
    *,
    space: Determinants | str | None = None,
    loss: Loss | str | None = None,
    optimizer: Optimizer | str | Callable[..., torch.optim.Optimizer] | None = None,
    device: str | torch.device = "auto",
    dtype: str | torch.dtype | None = None,
    seed: int = 0,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    tolerance: float | None = None,
    loss_tolerance: float | None = None,
    memory_gb: float = DEFAULT_BUDGET / GB,
    pt2: bool = False,
    callbacks: Sequence[Callback] = (),
    progress: bool = False,
    directory: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    tensorboard: bool = False,
    config: Mapping[str, Any] | None = None,
) -> Result:
    """Train `model` in place. What is left at None is chosen to suit the ansatz.

    The keywords are the `trainer` keys of the command line, described in docs/configuration.md. Each callback
    is called as `callback(step, model)` after every step, and stops the run by returning True. Files are
    written only if there is a `directory`; `config` is then stored in the checkpoint.
    """
    started = time.perf_counter()
    _check_inputs(model, ham, callbacks)
    target, budget = resolve_device(device), int(require_positive("memory_gb", memory_gb) * GB)
    dtype = None if dtype is None else resolve_dtype(dtype)
    space, cutoff, loss, optimizer = choose(model, space, loss, optimizer, budget)
    max_steps = optimizer._default_max_steps if max_steps is None else require_int("max_steps", max_steps)
    limits = {"tolerance": tolerance, "loss_tolerance": loss_tolerance, "max_seconds": max_seconds}
    given = {name: require_real(name, value, 0) for name, value in limits.items() if value is not None}
    if pt2 and isinstance(space, Sampled):
        raise IncompatibleError("PT2 needs a listed state, and samples give none.\nUse space=selected.")
    if tensorboard:
        require_tensorboard(directory)
    files = None if directory is None or distributed.rank() else RunDirectory(directory, overwrite)
    target, display = distributed.join(target), Progress(progress and not distributed.rank())

    with seeded(seed, target), torch.enable_grad(), contextlib.ExitStack() as cleanup:
        display.begin(ham, model, space, loss, optimizer)
        place(model, target, dtype, leave_real_axis=loss._is_variational and max_steps > 0)
        previous_cutoff = model._cutoff
        try:
            course = Course(model, ham, space, cutoff, loss, budget)
            loop = Loop(course, optimizer, max_steps, started)
        except BaseException:
            model._cutoff = previous_cutoff
            raise
        observers = [display.update, *([files.log] if files else [])]
        if files and tensorboard:
            observers.append(cleanup.enter_context(contextlib.closing(TensorBoardLog(files.path))).log)
        result = None
        try:
            loop.run(Stopping.for_objective(course.objective, max_steps, **given), observers, callbacks)
            result = loop.finish(files.path if files else None)
            result = _with_final_energies(result, course.objective, pt2)
        finally:
            # Whatever ended the run, the last good state is kept.
            result = result or loop.finish(files.path if files else None)
            if files:
                settings = {"space": repr(space), "loss": repr(loss), "optimizer": repr(optimizer), "seed": seed}
                files.write(result, ham, settings if config is None else config)
            display.end(result)
    return result


def _with_final_energies(result: Result, objective: Objective, pt2: bool) -> Result:
    started = time.perf_counter()
    if isinstance(objective, SampledEnergy):
        energy, error = objective.estimate()
        result = dataclasses.replace(result, energy=energy, energy_error=error, loss=energy)
    if pt2:
        result = dataclasses.replace(result, energy_pt2=corrected_energy(objective))
    return dataclasses.replace(result, seconds=result.seconds + time.perf_counter() - started)


def _check_inputs(model: Ansatz, ham: Hamiltonian, callbacks: Sequence[Callback]) -> None:
    if not isinstance(model, Ansatz) or not isinstance(ham, Hamiltonian):
        raise InputError(
            f"train takes an Ansatz and then a Hamiltonian, not {type(model).__name__} and {type(ham).__name__}."
        )
    if model.sector != ham.sector:
        raise IncompatibleError(
            f"The model ({model.sector}) and the Hamiltonian ({ham.sector}) differ in their orbitals, "
            "electrons, irreps or reference.\nBuild the model from ham.sector."
        )
    if not isinstance(callbacks, Sequence) or not all(map(callable, callbacks)):
        raise InputError("callbacks must be a list of functions, each called as callback(step, model).")
