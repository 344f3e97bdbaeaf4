"""The door to geomeTRIC, which is imported only here. Its `run_optimizer` would reconfigure the process's logging."""

import importlib.util
import logging
import os
import tempfile
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fanci_torch.errors import IncompatibleError, InputError
from fanci_torch.formats.text import read_text

CONVERGENCE_SETS = ["gau", "gau_loose", "gau_tight", "gau_verytight", "nwchem_loose", "turbomole", "interfrag_tight"]
# From positions (atoms, 3) in bohr to the energy and its gradient (atoms, 3).
Surface = Callable[[np.ndarray], tuple[float, np.ndarray]]


def require_geometric() -> None:
    if importlib.util.find_spec("geometric") is None:
        raise InputError(
            "Optimising a geometry needs geomeTRIC.\nInstall the extra: pip install 'fanci-torch[geometric]'."
        )


def minimise(
    surface: Surface,
    elements: Sequence[str],
    start: np.ndarray,
    max_steps: int,
    convergence: str,
    constraints: str | os.PathLike[str] | None,
) -> bool:
    """Whether it converged. If so, the last call of `surface` was at the minimum."""
    from geometric import engine, errors, internal, molecule, nifty, optimize, params

    class Engine(engine.Engine):
        def calc_new(self, coords: np.ndarray, dirname: str) -> dict[str, Any]:
            energy, gradient = surface(coords.reshape(-1, 3))
            return {"energy": energy, "gradient": gradient.ravel()}

    level = nifty.logger.level
    nifty.logger.setLevel(logging.ERROR)
    try:
        atoms = molecule.Molecule()
        atoms.elem, atoms.xyzs = list(elements), [start * nifty.bohr2ang]
        atoms.build_topology()
        held, values = (None, None) if constraints is None else _constraints(atoms, constraints)
        coordinates = internal.DelocalizedInternalCoordinates(
            atoms, build=True, connect=False, addcart=False, constraints=held, cvals=values
        )
        settings = params.OptParams(maxiter=max_steps, convergence_set=convergence)
        with tempfile.TemporaryDirectory(prefix="fanci-") as scratch:
            optimize.Optimize(start.flatten(), atoms, coordinates, Engine(atoms), scratch, settings)
    except errors.GeomOptNotConvergedError:
        return False
    except errors.Error as error:
        raise IncompatibleError(f"geomeTRIC cannot go on: {error}\nChange the geometry or the constraints.") from error
    finally:
        nifty.logger.setLevel(level)
    return True


def _constraints(atoms: Any, path: str | os.PathLike[str]) -> tuple[Any, Any]:
    from geometric.prepare import parse_constraints

    text, way_out = read_text(path), "Write $freeze or $set, and under it lines such as 'distance 1 2'."
    try:
        held, values = parse_constraints(atoms, text)
    except Exception as error:  # Its failures include index and key errors.
        raise InputError(f"geomeTRIC cannot read the constraints in {path}: {error}\n{way_out}") from error
    if not held or len(values) != 1:
        raise InputError(f"{path} holds {'a scan' if held else 'no constraint'}.\n{way_out}")
    return held, values[0]
