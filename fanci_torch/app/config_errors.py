"""Hydra's complaints about a command line, with the way out added."""

import contextlib
import re
from collections.abc import Iterator

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException

from fanci_torch.errors import InputError, suggestion

CONFIG_ERRORS = (HydraException, OmegaConfBaseException)


@contextlib.contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except CONFIG_ERRORS as error:
        raise explain(error) from error


def explain(error: Exception) -> InputError:
    first_line = str(error).strip().partition("\n")[0]
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return InputError(
            f"There is no {group}={choice}.{suggestion(choice, error.options)}\n"
            f"The choices are {', '.join(error.options)}."
        )
    if isinstance(error, OverrideParseException) or re.search(r"Unknown function|Ambiguous value", str(error)):
        return InputError(
            f"{first_line}\nA value with brackets, commas, spaces or accents needs two layers of quotes, as in "
            "\"system.basis='6-31g(d,p)'\". To sweep over a list, add -m."
        )
    cause = error.__cause__
    if isinstance(cause, ConfigAttributeError | ConfigKeyError) and cause.parent_node is not None:
        key, keys = str(cause.full_key), [str(key) for key in cause.parent_node if key != "_target_"]
        group = key.rpartition(".")[0]
        if not keys:
            return InputError(f"There is no key {key} while {group} has no keys.\nChoose one first: {group}=NAME.")
        return InputError(
            f"There is no key {key}.{suggestion(cause.key, keys)}\n"
            f"The keys here are {', '.join(keys)}; +{key}=VALUE adds a new one."
        )
    return InputError(str(error).strip())
