"""From atoms and a basis's name to PySCF's molecule."""

import warnings
from pathlib import Path
from typing import Any

from pyscf import gto
from pyscf.data import elements

from fanci_torch.determinants.sector import electrons_per_spin
from fanci_torch.errors import InputError, require_int, suggestion
from fanci_torch.formats.atoms import Atom
from fanci_torch.mean_field.transform import ABELIAN_SUBGROUP


def build_molecule(
    atoms: list[Atom], basis: str, charge: int, spin: int | None, cart: bool, symmetry: bool, ecp: str | None = None
) -> Any:
    symbols = {symbol for symbol, _ in atoms}
    functions = {symbol: _load_basis(basis, symbol) for symbol in symbols}
    potentials = {symbol: potential for symbol in symbols if (potential := _load_ecp(basis, symbol))}
    electrons = sum(elements.charge(s) - potentials.get(s, [0])[0] for s, _ in atoms) - charge
    require_int(f"With charge={charge}, the number of electrons", electrons, 1)
    n_alpha, n_beta = electrons_per_spin(electrons, spin)
    spin = n_alpha - n_beta
    mol = gto.M(
        atom=atoms,
        basis=functions,
        ecp=potentials,
        charge=charge,
        spin=spin,
        cart=cart,
        symmetry=symmetry,
        verbose=0,
    )
    if symmetry and mol.topgroup in ABELIAN_SUBGROUP:
        mol.build(symmetry_subgroup=ABELIAN_SUBGROUP[mol.topgroup])
    if max(mol.nelec) > mol.nao:
        raise InputError(
            f"{max(mol.nelec)} electrons of one spin do not fit in the {mol.nao} orbitals of {basis}.\n"
            "Use a larger basis, or change system.spin or system.charge."
        )
    return mol


def _load_basis(name: str, symbol: str) -> Any:
    # PySCF parses a name with a line break, or the file of that name, partly by `eval`.
    if not all(letter.isalnum() or letter in "-+*(),_ " for letter in name) or Path(name).is_file():
        raise InputError(
            f"The basis must be a name in PySCF's library, and {name!r} is text or a file here.\n"
            "For a basis of your own, run PySCF yourself and call Hamiltonian.from_pyscf."
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            return gto.format_basis({symbol: name})[symbol]
    except (RuntimeError, KeyError, ValueError, IndexError, OSError) as error:
        known = gto.basis._format_basis_name(name)
        hint = "" if known in gto.basis.ALIAS else suggestion(known, gto.basis.ALIAS)
        raise InputError(f"PySCF has no basis {name} for {symbol}.{hint}\nChange system.basis.") from error


def _load_ecp(name: str, symbol: str) -> Any:
    """The core potential that belongs to the basis, if any: def2 sets have no core functions past krypton."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return gto.basis.load_ecp(name, symbol)
    except (RuntimeError, KeyError, TypeError, OSError):
        return None
