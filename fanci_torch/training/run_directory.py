"""The files of a run."""

import contextlib
import csv
import dataclasses
import json
import os
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import torch

from fanci_torch.errors import InputError
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.training.checkpoint import checkpoint_contents
from fanci_torch.training.convergence_plot import plot_convergence
from fanci_torch.training.result import Result, Step


class RunDirectory:
    """Made and checked before the work starts, so that a finished run has somewhere to go."""

    def __init__(self, path: str | os.PathLike[str], overwrite: bool) -> None:
        self.path = Path(path).expanduser()
        if not overwrite and any((self.path / name).exists() for name in ("checkpoint.pt", "result.json")):
            raise InputError(
                f"{self.path} already holds a run.\nChoose another directory, or set trainer.overwrite=true."
            )
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
        except OSError as error:
            raise InputError(f"Cannot write to {self.path}: {error.strerror}.\nChoose another directory.") from error

    def log(self, step: Step) -> None:
        row = dataclasses.asdict(step)
        with (self.path / "metrics.csv").open("a" if step.step else "w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([row.values()] if step.step else [row, row.values()])

    def write(self, result: Result, ham: Hamiltonian, config: Mapping[str, Any]) -> None:
        with self._replacing("checkpoint.pt") as file:
            torch.save(checkpoint_contents(result, ham, config), file)
        with self._replacing("result.json") as file:
            file.write(json.dumps(result.to_dict(), indent=2).encode() + b"\n")
        with self._replacing("convergence.png") as file:
            plot_convergence(result).savefig(file, format="png", dpi=110)

    @contextlib.contextmanager
    def _replacing(self, name: str) -> Iterator[BinaryIO]:
        """A write that fails leaves the old file whole."""
        partial = self.path / f".{name}.partial"
        try:
            with partial.open("wb") as file:
                yield file
            partial.replace(self.path / name)
        finally:
            partial.unlink(missing_ok=True)
