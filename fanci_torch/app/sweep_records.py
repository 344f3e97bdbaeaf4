"""What the directories of a sweep say about their jobs."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser

from fanci_torch.errors import FanciError
from fanci_torch.storage.checkpoint import Checkpoint

JOB_FILE, ERROR_FILE = "job.json", "error.txt"


class Job(NamedTuple):
    directory: Path
    number: int
    overrides: dict[str, Any]
    result: dict[str, Any] | None
    error: str | None


def parse_overrides(lines: Iterable[str]) -> dict[str, Any]:
    parsed = OverridesParser.create().parse_overrides(list(lines))
    return _numbers_or_text({override.get_key_element().lstrip("+"): override.value() for override in parsed})


def _numbers_or_text(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value if type(value) in (int, float) else str(value) for key, value in values.items()}


def read_jobs(root: Path) -> list[Job]:
    """Every run under `root`, in the order of the sweep."""
    directories = {path.parent for name in (JOB_FILE, ERROR_FILE, "result.json") for path in root.rglob(name)}
    return sorted(map(_read_job, directories), key=lambda job: (job.number, len(str(job.directory)), job.directory))


def _read_job(directory: Path) -> Job:
    try:
        entry = _read_json(directory / JOB_FILE) or {"number": 0, "overrides": _from_checkpoint(directory)}
        number, overrides = int(entry["number"]), _numbers_or_text(dict(entry["overrides"]))
        result = _read_json(directory / "result.json")
        if (directory / ERROR_FILE).exists():
            message = (directory / ERROR_FILE).read_text("utf-8", "replace").strip()
            return Job(directory, number, overrides, None, message or "failed")
        if result is not None and not (
            isinstance(result["energy"], float | int) and {"converged", "energy_kind"} <= result.keys()
        ):
            raise ValueError("result.json lacks a key")
        return Job(directory, number, overrides, result, None)
    except (FanciError, KeyError, OSError, TypeError, ValueError) as error:
        return Job(directory, 0, {}, None, f"its files are damaged: {error}")


def _read_json(path: Path) -> Any:
    return json.loads(path.read_bytes()) if path.exists() else None


def _from_checkpoint(directory: Path) -> dict[str, Any]:
    """For a run that was no job of a sweep, the plain values of its config."""
    if not (directory / "checkpoint.pt").exists():
        return {}
    values = {}
    for group, node in Checkpoint(directory).contents["config"].items():
        for key, value in node.items() if isinstance(node, dict) else [("_target_", node)]:
            if key == "_target_":
                values[group] = str(value).rpartition(".")[2]
            elif not isinstance(value, dict) and key != "atoms":
                values[f"{group}.{key}"] = value
    return values
