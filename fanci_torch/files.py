"""Writing that never leaves half a file."""

import os
from pathlib import Path

from fanci_torch.errors import InputError, WriteError


def write_whole(path: str | os.PathLike[str], data: bytes | memoryview, overwrite: bool = True) -> None:
    """A write that fails, or a process that is killed, leaves the old file as it was."""
    target = Path(path).expanduser()
    if not overwrite and target.exists():
        raise InputError(f"{target} exists already.\nChoose another name, or ask to overwrite it.")
    partial = target.parent / f".{target.name}.partial"
    try:
        try:
            with partial.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise WriteError(f"Cannot write {target}: {error.strerror}.\nCheck the path and the free space.") from error
