"""Two limits: a budget that sets the size of chunks, and the machine's memory, which refuses a job."""

import contextlib
import functools
import os
import resource
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import torch

from fanci_torch.errors import TooLargeError

CPU = torch.device("cpu")
GB = 2**30
DEFAULT_BUDGET = 2 * GB


def chunks(count: int, bytes_each: int, budget: int) -> Iterator[slice]:
    """Slices of range(count) that each fit the budget. There is always at least one."""
    size = max(1, budget // max(1, bytes_each))
    for start in range(0, max(count, 1), size):
        yield slice(start, min(start + size, count))


def moved(value: Any, device: torch.device) -> Any:
    """`value` with each tensor in its dicts, lists and tuples on `device`."""
    if isinstance(value, dict):
        return {key: moved(item, device) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [moved(item, device) for item in value]
    return value.detach().to(device) if isinstance(value, torch.Tensor) else value


def require_memory(n_bytes: int, what: str, way_out: str, device: torch.device = CPU) -> None:
    limit = torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else host_memory()
    if n_bytes > limit:
        # Decimal, because the size of a full space can overflow a float.
        needed = Decimal(n_bytes) / GB
        raise TooLargeError(f"{what} needs about {needed:.3g} GB, and there are {limit / GB:.3g} GB.\n{way_out}")


@contextlib.contextmanager
def explained_exhaustion() -> Iterator[None]:
    """For an allocation that fails although the estimates let it through."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError | torch.cuda.OutOfMemoryError) and "allocate memory" not in str(error):
            raise
        raise TooLargeError(
            "The job ran out of memory.\n"
            "Lower trainer.memory_gb, or use a smaller space or fewer orbitals (system.active)."
        ) from error


@functools.cache
def host_memory() -> int:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space)
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
