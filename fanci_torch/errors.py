"""Errors that are the user's to fix. Each message names the cause and the way out."""

import difflib
import math
import numbers
from collections.abc import Iterable


class FanciError(Exception):
    """The base of every error that this package raises on purpose."""


class InputError(FanciError, ValueError):
    """A value, option or file is wrong."""


class RunExistsError(InputError):
    """A directory already holds a run."""


class IncompatibleError(FanciError, ValueError):
    """A system, ansatz, space, loss and optimizer cannot work together."""


class TooLargeError(FanciError):
    """The job does not fit in memory."""


class SCFError(FanciError):
    """The mean field that supplies the orbitals did not converge."""


class CheckpointError(FanciError):
    """A checkpoint cannot be read."""


class WriteError(FanciError, OSError):
    """A file cannot be written."""


def require_int(name: str, value: object, minimum: int | None = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if minimum is not None and int(value) < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def require_real(name: str, value: object, minimum: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if float(value) < minimum:
        raise InputError(f"{name} must be at least {minimum:g}, not {value}.")
    return float(value)


def require_positive(name: str, value: object) -> float:
    number = require_real(name, value)
    if number <= 0:
        raise InputError(f"{name} must be greater than 0, not {value}.")
    return number


def require_choice(name: str, value: object, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} cannot be {value!r}.{suggestion(value, choices)} Use {', '.join(choices)}.")
    return value


def suggestion(value: object, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or nothing when none is near."""
    nearest = difflib.get_close_matches(str(value), list(choices), n=1)
    return f" Did you mean {nearest[0]}?" if nearest else ""
