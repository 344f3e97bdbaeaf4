"""The checks that a checkpoint is of the run that is to go on from it."""

from collections.abc import Mapping
from typing import Any

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.description import describe, same_description, with_defaults
from fanci_torch.errors import CheckpointError, IncompatibleError
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.orbitals.matching import has_open_shells
from fanci_torch.storage.checkpoint import Checkpoint

_WAY_OUT = "Repeat the run's own command with trainer.resume added, or start a new run with ansatz.init_from."


def resumed_hamiltonian(checkpoint: Checkpoint, ham: Hamiltonian, model: Ansatz | None = None) -> Hamiltonian:
    """`ham` in the orbitals that the run had reached. A `model` built on another SCF solution becomes the run's."""
    adopted = checkpoint.hamiltonian.adopt(ham)
    if adopted is None:
        raise IncompatibleError(
            f"{checkpoint.file} was trained on another Hamiltonian: the integrals, electrons or reference differ."
            f"\n{_WAY_OUT}"
        )
    is_misplaced = model is not None and model.sector == ham.sector != adopted.sector and has_open_shells(ham)
    if model is not None and is_misplaced and _holds_form_of(checkpoint, model):
        # Other irreps give other parameters, and the caller keeps this object.
        model.__dict__ = checkpoint.model().__dict__
    return adopted


def _holds_form_of(checkpoint: Checkpoint, model: Ansatz) -> bool:
    stored = with_defaults(checkpoint.contents["model"])
    return same_description(describe(model), stored, ignoring={"noise", "sector"})


def stored_optimizer(checkpoint: Checkpoint | None) -> str:
    """The `repr` of the optimizer that trained it, or nothing."""
    if checkpoint is None or checkpoint.contents["training"] is None:
        return ""
    with checkpoint.blamed("state of training"):
        return checkpoint.contents["training"]["settings"]["optimizer"]


def resume_model(checkpoint: Checkpoint, model: Ansatz, settings: Mapping[str, str]) -> dict[str, Any]:
    """Fill `model`, and return the state of the loop."""
    state = checkpoint.contents["training"]
    if state is None:
        raise CheckpointError(f"{checkpoint.file} holds a model but no state of training.\nUse it as ansatz.init_from.")
    if not _holds_form_of(checkpoint, model):
        raise IncompatibleError(f"{checkpoint.file} holds another ansatz than this {model.display_name}.\n{_WAY_OUT}")
    with checkpoint.blamed("state of training"):
        stored = {key: state["settings"][key] for key in settings}
    for key, value in settings.items():
        if stored[key] != value:
            raise IncompatibleError(f"{checkpoint.file} has {key} {stored[key]}, and this run {value}.\n{_WAY_OUT}")
    checkpoint.model(into=model)
    return state
