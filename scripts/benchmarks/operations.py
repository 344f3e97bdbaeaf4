"""Counts what one step would ask of a GPU: operator calls, and waits for a result on the host."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import profiler

import fanci_torch as ft

A = ft.ansatz
_WAITS = {"aten::_local_scalar_dense", "aten::nonzero", "aten::_unique2", "aten::_linalg_check_errors", "tolist"}


class Count(NamedTuple):
    n_determinants: int
    operators: int
    waits: int


def count_step(model: ft.Ansatz, ham: ft.Hamiltonian, **options: Any) -> Count:
    """Of the third step, by which time every plan is made."""
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")
    recording, tolist = profiler.profile(activities=[profiler.ProfilerActivity.CPU]), torch.Tensor.tolist

    def switch(step: Any, model: ft.Ansatz) -> None:
        if step.step in (2, 3):
            recording.start() if step.step == 2 else recording.stop()

    def recorded_tolist(tensor: torch.Tensor) -> Any:
        with profiler.record_function("tolist"):
            return tolist(tensor)

    with mock.patch.object(torch.Tensor, "tolist", recorded_tolist):
        result = ft.train(model, ham, max_steps=3, tolerance=0, callbacks=[switch], **options)
    events = recording.events() or []
    calls = [event for event in events if event.name.startswith("aten::") and not _is_inside_operator(event)]
    return Count(result.n_determinants, len(calls), sum(event.name in _WAITS for event in events))


def _is_inside_operator(event: Any) -> bool:
    parent = event.cpu_parent
    return parent is not None and (parent.name.startswith("aten::") or _is_inside_operator(parent))


def _by_projection(make_model: Callable[[ft.Sector], ft.Ansatz], sizes: tuple[int, int]) -> Callable[[int, str], Count]:
    def count(index: int, device: str) -> Count:
        ham = ft.systems.hubbard(sizes[index], u=1, n_electrons=4)
        return count_step(make_model(ham.sector), ham, device=device)

    return count


def _on_a_space(make_model: Callable[[ft.Sector], ft.Ansatz], optimizer: Any) -> Callable[[int, str], Count]:
    def count(index: int, device: str) -> Count:
        torch.manual_seed(0)
        ham = ft.systems.hubbard(7, u=1, n_electrons=6)
        occ = ft.spaces.Full().occupations(ham.sector)
        space = ft.spaces.Excitation(1) | ft.spaces.Explicit(occ[:: (14, 1)[index]])
        return count_step(make_model(ham.sector), ham, space=space, loss="energy", optimizer=optimizer, device=device)

    return count


# Each is counted at index 0, and at index 1 with about ten times as many determinants.
STEPS = {
    "ap1rog, diis": _by_projection(A.AP1roG, (4, 26)),
    "ccsd, diis": _by_projection(A.CC, (4, 10)),
    "ci, davidson": _on_a_space(A.CI, "davidson"),
    "apg, adam": _on_a_space(A.APG, "adam"),
    "mps, adam": _on_a_space(A.MPS, "adam"),
    "backflow, sr": _on_a_space(A.Backflow, ft.optim.SR(rows=50)),
}
