"""The jobs of a multirun: what each records, which it follows, and how the whole sweep ends."""

import json
import math
import os
import sys
from pathlib import Path
from typing import Any

import torch
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from fanci_torch import distributed
from fanci_torch.app.console import without_tracebacks
from fanci_torch.app.job import run_job
from fanci_torch.app.report import report
from fanci_torch.app.sweep_records import ERROR_FILE, JOB_FILE, parse_overrides, read_jobs
from fanci_torch.errors import InputError, require_choice
from fanci_torch.files import write_whole
from fanci_torch.training.curves import is_worth_following
from fanci_torch.training.loop import INTERRUPTED
from fanci_torch.training.run_directory import claim_directory

_OBJECTIVES = ["energy", "energy_pt2", "loss", "residual_norm", "seconds", "steps"]


class SweepJob:
    def __init__(self, settings: Any) -> None:
        self._settings, self._directory = settings, Path(settings.runtime.output_dir)
        self._overrides = parse_overrides(settings.overrides.task)

    def run(self, config: DictConfig) -> float:
        """The value that a sweeper minimises. Unconverged projected equations have none."""
        is_requeued = self._is_requeued()
        if not (is_requeued or distributed.rank()):
            claim_directory(self._directory, config.trainer.overwrite, config.trainer.get("resume"))
            write_whole(self._directory / JOB_FILE, self._entry())
        key = require_choice("objective", config.get("objective", "energy"), _OBJECTIVES)
        if cores := os.environ.get("SLURM_CPUS_PER_TASK"):
            torch.set_num_threads(min(int(cores), torch.get_num_threads()))
        result = self._take_up(config) if is_requeued else None
        if result is None:
            last = self._last_point() if config.get("follow") is True else None
            result = run_job(config, str(self._directory), last, is_in_sweep=True).to_dict()
        if result[key] is None:
            raise InputError(f"objective={key} was not computed.\nAdd trainer.pt2=true.")
        return float(result[key]) if is_worth_following(result) else math.inf

    def _entry(self) -> bytes:
        entry = {"number": self._settings.job.num, "overrides": self._overrides}
        # Other launchers number their jobs alike in every sweep.
        if "submitit" in self._settings.launcher._target_:
            entry["id"] = self._settings.job.id
        return json.dumps(entry, indent=2).encode() + b"\n"

    def _is_requeued(self) -> bool:
        """A requeued job keeps its id, so it finds its own entry in the directory."""
        file, entry = self._directory / JOB_FILE, self._entry()
        return "id" in json.loads(entry) and file.is_file() and file.read_bytes() == entry

    def _take_up(self, config: DictConfig) -> dict[str, Any] | None:
        """The result if this job had finished. If it had only saved, `config` is set to go on from there."""
        begun = (self._directory / JOB_FILE).stat().st_mtime_ns

        def is_own(name: str) -> bool:
            # Older files are of a run that this job was told to overwrite or to extend.
            return (file := self._directory / name).is_file() and file.stat().st_mtime_ns >= begun

        (self._directory / ERROR_FILE).unlink(missing_ok=True)
        if is_own("result.json"):
            result: dict[str, Any] = json.loads((self._directory / "result.json").read_bytes())
            if result["stop_reason"] != INTERRUPTED.reason:
                return result
        if is_own("checkpoint.pt"):
            OmegaConf.update(config, "trainer.resume", str(self._directory), force_add=True)
        return None

    def fail(self, message: str) -> float:
        print(f"Error: {message}", file=sys.stderr, flush=True)
        if not distributed.rank():
            write_whole(self._directory / ERROR_FILE, f"{message}\n".encode())
        return math.inf

    def _last_point(self) -> Path | None:
        """The latest earlier job that differs from this one in a single key of the system."""
        if not self._settings.launcher._target_.endswith("BasicLauncher"):
            raise InputError(
                "follow=true runs the points in order, and this launcher does not.\nLeave one of the two out."
            )
        for job in reversed(read_jobs(Path(self._settings.sweep.dir))):
            changed = [
                key for key in self._overrides | job.overrides if job.overrides.get(key) != self._overrides.get(key)
            ]
            is_neighbour = len(changed) == 1 and changed[0].startswith("system.")
            if is_neighbour and job.number < self._settings.job.num and job.result and is_worth_following(job.result):
                return job.directory
        return None


class SweepWatch(Callback):
    """Hydra calls this around a multirun. Failed jobs do not raise, so that the others go on under any sweeper."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        self._directory = Path(config.hydra.sweep.dir)
        for job in read_jobs(self._directory):
            (job.directory / ERROR_FILE).unlink(missing_ok=True)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        if config.get("report") and not distributed.rank():
            # Hydra would turn an exception here into a warning.
            with without_tracebacks():
                report(self._directory)
        jobs = read_jobs(self._directory)
        if failed := [str(job.directory / ERROR_FILE) for job in jobs if job.error]:
            sys.exit(f"{len(failed)} of {len(jobs)} jobs failed; see {', '.join(failed)}.")
