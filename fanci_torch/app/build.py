"""From config nodes to objects."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from hydra.utils import get_object

from fanci_torch.determinants.sector import Sector
from fanci_torch.errors import InputError, suggestion


def build(node: Any, where: str, sector: Sector | None = None) -> Any:
    """Call each `_target_` in plain `node`, innermost first. One that takes a `sector` gets the system's.

    Unlike `hydra.utils.instantiate`, this passes the sector to any depth and lets our errors through as they
    are. `where` is the node's dotted path, for messages.
    """
    if isinstance(node, list):
        return [build(item, f"{where}.{index}", sector) for index, item in enumerate(node)]
    if not isinstance(node, dict):
        return node
    options = {key: build(item, f"{where}.{key}", sector) for key, item in node.items() if key != "_target_"}
    if "_target_" not in node:
        # An empty node, such as space=auto, chooses nothing.
        return options or None
    target = _locate(node["_target_"], where)
    signature = inspect.signature(target.__init__ if inspect.isclass(target) else target)
    arguments = options.pop("_args_", [])
    if sector is not None and "sector" in signature.parameters:
        options["sector"] = sector
    if options.pop("_partial_", False):
        return functools.partial(target, *arguments, **options)
    try:
        signature.bind(*[None] * isinstance(target, type), *arguments, **options)
    except TypeError as error:
        unknown = next((key for key in options if key not in signature.parameters), "")
        raise InputError(
            f"{where} ({node['_target_']}): {error}.{suggestion(unknown, signature.parameters)}"
        ) from error
    return target(*arguments, **options)


def _locate(name: str, where: str) -> Callable[..., Any]:
    try:
        return get_object(name)
    except (ImportError, ValueError) as error:
        raise InputError(
            f"{where}._target_ is {name}, which cannot be imported: {error.__cause__ or error}\n"
            "Check the spelling, and put your own module on PYTHONPATH."
        ) from error
