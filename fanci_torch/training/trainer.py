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
from fanci_torch.evaluation.parameters import model_dtype
from fanci_torch.evaluation.placement import place, resolve_device, resolve_dtype, seeded
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.losses.base import Loss
from fanci_torch.memory import DEFAULT_BUDGET, GB
from fanci_torch.optim.base import Optimizer
from fanci_torch.optim.stopping import Stopping
from fanci_torch.spaces.course import Course, Determinants
from fanci_torch.spaces.sampling import Sampled
from fanci_torch.storage.checkpoint import Checkpoint
from fanci_torch.storage.result import Result
from fanci_torch.storage.resuming import resume_model, resumed_hamiltonian
from fanci_torch.storage.tensorboard import TensorBoardLog, require_tensorboard
from fanci_torch.training.choices import choose
from fanci_torch.training.completion import completed
from fanci_torch.training.interrupts import deferred_signals
from fanci_torch.training.loop import INTERRUPTED, Callback, Loop
from fanci_torch.training.orbitals import WithOrbitals, free_to_rotate, orbital_stopping
from fanci_torch.training.progress import Progress
from fanci_torch.training.run_directory import RunDirectory, claim_directory

_ORBITAL_STEPS = 500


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
    optimize_orbitals: bool = False,
    orbital_kick: float | None = None,
    checkpoint_seconds: float | None = 60.0,
    resume: str | os.PathLike[str] | None = None,
) -> Result:
    """Train `model` in place. What is left at None is chosen to suit the ansatz.

    The keywords are the `trainer` keys of the command line, described in docs/configuration.md. Each callback
    is called as `callback(step, model)` after every step, and stops the run by returning True. Files are
    written only if there is a `directory`; `config` is then stored in the checkpoint.
    """
    started = time.perf_counter()
    _check_inputs(model, ham, callbacks)
    checkpoint = None if resume is None else Checkpoint(resume)
    ham = resumed_hamiltonian(checkpoint, ham) if checkpoint else ham
    _check_sectors(model, ham)
    target, budget = resolve_device(device), int(require_positive("memory_gb", memory_gb) * GB)
    dtype = None if dtype is None else resolve_dtype(dtype)
    choices = choose(model, space, loss, optimizer, budget)
    space, cutoff, loss, optimizer = choices
    ham = free_to_rotate(model, ham, choices, dtype) if optimize_orbitals else ham
    own_limit = _ORBITAL_STEPS if optimize_orbitals else optimizer.default_max_steps
    max_steps = own_limit if max_steps is None else require_int("max_steps", max_steps)
    given = _given(tolerance=tolerance, loss_tolerance=loss_tolerance, max_seconds=max_seconds)
    _given(orbital_kick=orbital_kick, checkpoint_seconds=checkpoint_seconds)
    if pt2 and isinstance(space, Sampled):
        raise IncompatibleError("PT2 needs a listed state, and samples give none.\nUse space=selected.")
    if tensorboard:
        require_tensorboard(directory)
    path = None if directory is None or distributed.rank() else claim_directory(directory, overwrite, resume)
    settings = {"space": repr(space), "loss": repr(loss), "optimizer": repr(optimizer)}
    config = settings | {"seed": seed} if config is None else config
    settings |= {
        "precision": str((dtype or model_dtype(model)).to_real()),
        "optimize_orbitals": str(bool(optimize_orbitals)),
    }
    saved = resume_model(checkpoint, model, settings) if checkpoint else {}
    target, display = distributed.join(target), Progress(progress and not distributed.rank())

    with seeded(seed, target), torch.enable_grad(), contextlib.ExitStack() as cleanup:
        display.begin(ham, model, space, loss, f"{optimizer}, with the orbitals" if optimize_orbitals else optimizer)
        place(model, target, dtype, leave_real_axis=loss.is_variational and max_steps > 0)
        previous_cutoff = model.training_cutoff
        try:
            course = Course(model, ham, space, cutoff, loss, budget, saved.get("course"))
            rules = orbital_stopping if optimize_orbitals else Stopping.for_objective
            optimizer = WithOrbitals(course, optimizer, orbital_kick) if optimize_orbitals else optimizer
            loop = Loop(course, optimizer, lambda objective: rules(objective, max_steps, **given), started, saved)
        except BaseException:
            model.training_cutoff = previous_cutoff
            raise
        files = RunDirectory(path, loop, config, settings, checkpoint_seconds) if path else None
        observers = [display.update, *([files.observe] if files else [])]
        if path and tensorboard:
            observers.append(cleanup.enter_context(contextlib.closing(TensorBoardLog(path))).log)
        is_interrupted = cleanup.enter_context(deferred_signals(enabled=directory is not None))
        try:
            try:
                loop.run(observers, callbacks, is_interrupted)
            finally:
                # Whatever ended the run, the last good state is kept.
                result, state = dataclasses.replace(loop.finish(), directory=path), loop.state() if files else {}
            if loop.verdict is not INTERRUPTED:
                result = completed(result, course.objective, loop.stepper, pt2)
        finally:
            display.end(result)
            if files:
                files.finish(result, state)
    if loop.verdict is INTERRUPTED:
        # The signal came to another process of the run.
        raise KeyboardInterrupt
    return result


def _given(**values: float | None) -> dict[str, float]:
    return {name: require_real(name, value, 0) for name, value in values.items() if value is not None}


def _check_sectors(model: Ansatz, ham: Hamiltonian) -> None:
    # Irreps mean nothing to a seniority-zero model, whose optimised orbitals have none.
    fits_unlabelled = ham.sector.irreps is None and model.sector.reference.equal(ham.sector.reference)
    if model.sector != ham.sector and not (fits_unlabelled and model.formula_support().is_paired):
        raise IncompatibleError(
            f"The model ({model.sector}) and the Hamiltonian ({ham.sector}) differ in their orbitals, "
            "electrons, irreps or reference.\nBuild the model from ham.sector."
        )


def _check_inputs(model: Ansatz, ham: Hamiltonian, callbacks: Sequence[Callback]) -> None:
    if not isinstance(model, Ansatz) or not isinstance(ham, Hamiltonian):
        raise InputError(
            f"train takes an Ansatz and then a Hamiltonian, not {type(model).__name__} and {type(ham).__name__}."
        )
    if not isinstance(callbacks, Sequence) or not all(map(callable, callbacks)):
        raise InputError("callbacks must be a list of functions, each called as callback(step, model).")
