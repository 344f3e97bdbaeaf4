"""The keywords of `train`, in groups."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch

from fanci_torch.training.loop import Callback


class Method(NamedTuple):
    """What is solved, and how. The first three are as the user gave them."""

    space: Any
    loss: Any
    optimizer: Any
    route: str
    optimize_orbitals: bool
    orbital_kick: float | None
    pt2: bool


class Limits(NamedTuple):
    max_steps: int | None
    # Those of max_seconds, tolerance and loss_tolerance that were given.
    given: dict[str, float]


class Resources(NamedTuple):
    device: torch.device
    dtype: torch.dtype | None
    seed: int
    budget: int


class Output(NamedTuple):
    directory: str | os.PathLike[str] | None
    overwrite: bool
    resume: str | os.PathLike[str] | None
    checkpoint_seconds: float | None
    config: Mapping[str, Any] | None
    tensorboard: bool
    progress: bool
    callbacks: Sequence[Callback]
