"""The lowest states of one Hamiltonian, by any ansatz."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.errors import IncompatibleError
from fanci_torch.evaluation.protocols import is_linear
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.losses.variational import Energy
from fanci_torch.optim.davidson import Davidson
from fanci_torch.storage.result import Result
from fanci_torch.training.trainer import train

# For the number of a root: the model that it starts from, and the keywords of `train`.
Start = Callable[[int], tuple[Ansatz, Mapping[str, Any]]]


def lowest_states(start: Start, ham: Hamiltonian, count: int, spin_penalty: float) -> list[Result]:
    """A CI finds all its roots at once. Any other ansatz finds each in turn, and avoids those before it."""
    found: list[Result] = []
    for root in range(count):
        model, keywords = start(root)
        options = dict(keywords)
        if count > 1 or spin_penalty:
            options["loss"] = _penalised(options.get("loss"), spin_penalty, [result.model for result in found])
        if count > 1 and not root and is_linear(model) and (davidson := _davidson(options.get("optimizer"), count)):
            options["optimizer"] = davidson
            return _each_root(train(model, ham, **options))
        found.append(train(model, ham, **options))
    return found


def _penalised(loss: Any, spin_penalty: float, avoided: Sequence[Ansatz]) -> Energy:
    loss = Energy() if loss in (None, "auto", "energy") else loss
    if not isinstance(loss, Energy):
        raise IncompatibleError(
            f"Several roots and fix_spin_ add penalties to the energy, and the loss is {loss}.\nLeave the loss out."
        )
    return Energy(spin_penalty or loss.spin_penalty, [*loss.orthogonal_to, *avoided], loss.overlap_penalty)


def _davidson(optimizer: Any, count: int) -> Davidson | None:
    if optimizer in (None, "auto", "davidson", Davidson):
        return Davidson(roots=count)
    if not isinstance(optimizer, Davidson):
        return None
    optimizer = copy.copy(optimizer)
    optimizer.roots = count
    return optimizer


def _each_root(result: Result) -> list[Result]:
    """PT2 is that of the lowest root alone."""
    no_pt2: dict[str, Any] = dict.fromkeys(["energy_pt2", "energy_pt2_error", "energy_extrapolated", "rounds"])
    higher = zip(result.roots[1:], (result.root_energies or [])[1:], strict=True)
    return [result, *(dataclasses.replace(result, model=model, energy=energy, **no_pt2) for model, energy in higher)]
