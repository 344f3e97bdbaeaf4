"""Lists of atoms, and the checks that any must pass."""

import math
import re
from collections.abc import Sequence

import numpy as np
from pyscf.data import elements, nist

from fanci_torch.errors import InputError

Atom = tuple[str, Sequence[float]]
BOHR = nist.BOHR


def element_symbol(label: object) -> str | None:
    """The element meant by `cl`, `C1` or `6`, or None."""
    text = str(label)
    if text.isdecimal():
        return elements.ELEMENTS[int(text)] if 0 < int(text) < len(elements.ELEMENTS) else None
    match = re.fullmatch(r"([A-Za-z]{1,2})(?:[\d_(:-].*)?", text)
    symbol = match[1].capitalize() if match else ""
    symbol = {"D": "H", "T": "H"}.get(symbol, symbol)
    return symbol if symbol in elements.ELEMENTS[1:] else None


def check_atoms(atoms: Sequence[Atom], names: Sequence[str] | None = None) -> list[Atom]:
    """The atoms as element symbols and floats, so that no text reaches PySCF. `names` locate them in errors."""
    if isinstance(atoms, str) or not len(atoms):
        raise InputError("A molecule needs a list of atoms, each as [symbol, [x, y, z]].")
    names = names or [f"atom {index + 1}" for index in range(len(atoms))]
    checked: list[Atom] = []
    for name, atom in zip(names, atoms, strict=True):
        try:
            label, (x, y, z) = atom
            position = (float(x), float(y), float(z))
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be [symbol, [x, y, z]], not {atom!r}.") from error
        symbol = element_symbol(label)
        if symbol is None or not all(map(math.isfinite, position)):
            raise InputError(f"{name} needs an element and three finite coordinates, not {label} {position}.")
        checked.append((symbol, position))
    points = np.array([position for _, position in checked])
    for index in range(1, len(points)):
        distances = np.linalg.norm(points[:index] - points[index], axis=1)
        if distances.min() < 0.01:
            raise InputError(
                f"{names[index]} lies on top of {names[int(distances.argmin())]}. Move or remove one of them."
            )
    return checked
