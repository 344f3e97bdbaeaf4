"""One run, from a composed config to its result."""

import contextlib
import inspect
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf

from fanci_torch import distributed
from fanci_torch.ansatz.ci import CI
from fanci_torch.app.build import build
from fanci_torch.errors import InputError, TooLargeError, suggestion
from fanci_torch.evaluation.placement import resolve_device, resolve_dtype, seeded
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.memory import CPU, explained_exhaustion
from fanci_torch.orbitals.choice import KINDS, spelled_kind
from fanci_torch.orbitals.matching import carry_over
from fanci_torch.phases import phase
from fanci_torch.storage.checkpoint import Checkpoint, checkpoint_file, load
from fanci_torch.storage.result import Result
from fanci_torch.storage.resuming import resumed_hamiltonian
from fanci_torch.training.curves import matched_to
from fanci_torch.training.progress import Progress
from fanci_torch.training.run_directory import checkpoint_to_resume, claim_directory
from fanci_torch.training.starting_point import init_from
from fanci_torch.training.trainer import train

# `train` takes these from the job, not from the trainer group.
_NOT_TRAINER_KEYS = {"model", "ham", "space", "loss", "optimizer", "directory", "config"}
_GEOMETRY_KEYS = {"optimize", "max_geometries", "convergence", "constraints"}


def run_job(config: DictConfig, directory: str, last_point: Path | None = None, is_in_sweep: bool = False) -> Result:
    """`last_point` is the run that `follow=true` starts from."""
    with _advice_for(config.system), explained_exhaustion():
        return _run_job(config, directory, last_point, is_in_sweep)


@contextlib.contextmanager
def _advice_for(system: DictConfig) -> Iterator[None]:
    """What refuses a job for its size does not know where the orbitals came from."""
    try:
        yield
    except TooLargeError as error:
        if "active" in system or "system.active" not in str(error):
            raise
        raise TooLargeError(
            f"{error}\nOnly molecules have system.active and system.frozen_core; here, fewer orbitals means a smaller "
            "model or file."
        ) from error


def _run_job(config: DictConfig, directory: str, last_point: Path | None, is_in_sweep: bool) -> Result:
    if missing := _missing_keys(OmegaConf.to_container(config)):
        raise InputError(f"{missing[0]} has no default.\nGive it as {missing[0]}=VALUE.")
    plain: Any = OmegaConf.to_container(config, resolve=True)
    if not is_in_sweep and (flags := [key for key in ("follow", "report") if plain.get(key) is True]):
        raise InputError(f"{flags[0]}=true is for a sweep.\nAdd -m and a list of values, such as system.r=1.0,1.2.")
    trainer = _trainer_options(plain["trainer"], directory)
    optimizer = _optimizer(plain["optimizer"])
    followed = last_point if plain.get("follow") is True else plain.get("follow")
    geometry = _geometry_options(plain)
    with Progress(trainer.get("progress", False) and not distributed.rank()).showing_phases(), phase("setting up"):
        ham, model, loss = _set_up(config, plain, trainer, followed, moves_atoms=geometry is not None)
    space = build(plain["space"], "space")
    options: dict[str, Any] = dict(
        trainer, space=space, loss=loss, optimizer=optimizer, directory=directory, config=plain
    )
    if geometry is None:
        return train(model, ham, **options)
    from fanci_torch.workflows.geometry import optimize_geometry

    return optimize_geometry(model, ham, **geometry, **options).result


def _geometry_options(plain: dict[str, Any]) -> dict[str, Any] | None:
    """The keywords for `optimize_geometry`, or None if the atoms stay where they are."""
    node = plain.get("geometry", {"optimize": False})
    if not isinstance(node, dict) or not isinstance(node.get("optimize"), bool):
        raise InputError("geometry.optimize must be true or false.\nTo move the atoms, use geometry.optimize=true.")
    for key in node.keys() - _GEOMETRY_KEYS:
        raise InputError(f"There is no key geometry.{key}.{suggestion(key, _GEOMETRY_KEYS)}")
    return {key: value for key, value in node.items() if key != "optimize"} if node["optimize"] else None


def _set_up(
    config: DictConfig, plain: dict[str, Any], trainer: dict[str, Any], followed: Path | str | None, moves_atoms: bool
) -> tuple[Hamiltonian, Any, Any]:
    """The Hamiltonian, the model and the loss."""
    resumed, last = (Checkpoint(path) if path else None for path in (trainer.get("resume"), followed))
    ham = _system(_without_geometry_keys(config.system, plain["system"]))
    matched = None
    if resumed:
        # A geometry optimisation first brings the atoms to where the checkpoint has them.
        ham = ham if moves_atoms else resumed_hamiltonian(resumed, ham)
    elif last and (matched := matched_to(ham, last.hamiltonian.orbitals, last.hamiltonian.sector)):
        ham = matched
    elif (source := plain["ansatz"].get("init_from")) and Checkpoint(str(source)).hamiltonian.is_other_solution(ham):
        warnings.warn(
            f"The model in {source} has other orbitals. Add system.orbitals={source} to use them.", stacklevel=2
        )
    # The model's starting noise comes from the global generator.
    with seeded(trainer["seed"], CPU):
        model = build(plain["ansatz"], "ansatz", ham)
        if last and matched:
            init_from(model, last.model())
        return ham, model, build(_with_states(plain["loss"], ham, trainer), "loss", ham)


def _system(node: dict[str, Any]) -> Hamiltonian:
    """`orbitals` may name a checkpoint, whose orbitals are then carried over to this geometry."""
    name = node.get("orbitals")
    if not isinstance(name, str) or spelled_kind(name) in [*KINDS, "site"] or not checkpoint_file(name).is_file():
        return build(node, "system")
    recorded = Checkpoint(name).hamiltonian
    fresh = build(node | {"orbitals": "canonical"}, "system")
    ham = recorded.adopt(fresh) or carry_over(fresh, recorded.orbitals, recorded.sector)
    if ham is None:
        raise InputError(
            f"The orbitals in {name} are of another system: the basis, the electrons or the symmetry differ.\n"
            "Give the system's keys as that run had them."
        )
    return ham.arranged(node.get("reference"), node.get("irrep"))


def _missing_keys(node: Any, where: str = "") -> list[str]:
    # OmegaConf.missing_keys raises on an interpolation of a missing key.
    if isinstance(node, dict):
        return [key for name, item in node.items() for key in _missing_keys(item, f"{where}.{name}")]
    return [where.lstrip(".")] if node == "???" else []


def _trainer_options(node: dict[str, Any], directory: str) -> dict[str, Any]:
    """The keywords for `train`, checked as far as they can be before the SCF."""
    known = inspect.signature(train).parameters.keys() - _NOT_TRAINER_KEYS
    for key in node.keys() - known:
        raise InputError(f"There is no key trainer.{key}.{suggestion(key, known)}")
    resolve_device(node["device"])
    resolve_dtype(node["dtype"])
    if not distributed.rank():
        claim_directory(directory, node["overwrite"], node.get("resume"))
    return build(node, "trainer") | {"resume": checkpoint_to_resume(directory, node.get("resume"))}


def _optimizer(node: dict[str, Any]) -> Any:
    # A torch class may stand as the target itself, as is usual with Hydra.
    if str(node.get("_target_")).startswith("torch.optim."):
        options = {key: value for key, value in node.items() if key not in ("_target_", "_partial_")}
        node = options | {"_target_": "fanci_torch.optim.Torch", "algorithm": node["_target_"]}
    return build(node, "optimizer")


def _without_geometry_keys(system: DictConfig, plain: dict[str, Any]) -> dict[str, Any]:
    """Keys such as `r` are there for `atoms` to refer to, and are no arguments of the system."""
    raw: Any = OmegaConf.to_container(system)
    referred_to = set(re.findall(r"\$\{(?:\.+|system\.)(\w+)\}", str(raw.get("atoms"))))
    return {key: value for key, value in plain.items() if key not in referred_to}


def _with_states(loss: dict[str, Any], ham: Hamiltonian, trainer: dict[str, Any]) -> dict[str, Any]:
    """The loss with each state that is named by a string replaced by a model or a CI vector."""

    def state(name: str) -> Any:
        if name == "fci":
            exact = train(CI(ham.sector), ham, device=trainer["device"], memory_gb=trainer["memory_gb"])
            return exact.model
        if Path(name).suffix != ".npy":
            return load(name)
        try:
            return torch.from_numpy(np.load(Path(name).expanduser()))
        except (OSError, EOFError, TypeError, ValueError) as error:
            raise InputError(f"Cannot read the CI vector {name}: {error}\nWrite it with numpy.save.") from error

    def in_these_orbitals(name: Any) -> Any:
        is_checkpoint = isinstance(name, str) and name != "fci" and Path(name).suffix != ".npy"
        if is_checkpoint and not Checkpoint(name).hamiltonian.matches(ham):
            raise InputError(
                f"The state in {name} has other integrals.\nUse the same system, with system.orbitals={name}."
            )
        return state(name) if isinstance(name, str) else name

    if avoided := loss.get("orthogonal_to"):
        loss = loss | {
            "orthogonal_to": list(map(in_these_orbitals, avoided if isinstance(avoided, list) else [avoided]))
        }
    return loss | {key: state(loss[key]) for key in ("state", "target") if isinstance(loss.get(key), str)}
