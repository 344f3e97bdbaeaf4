"""From atoms and a basis to a Hamiltonian in converged mean-field orbitals."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import gto, lib, scf
from pyscf.data import elements

from fanci_torch.determinants.sector import electrons_per_spin
from fanci_torch.errors import InputError, SCFError, require_choice, require_int, suggestion
from fanci_torch.hamiltonian.geometry import Atom, check_atoms
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.hamiltonian.mean_field import ABELIAN_SUBGROUP

_METHODS = {"rhf": scf.RHF, "rohf": scf.ROHF, "uhf": scf.UHF}


def molecule(
    atoms: Sequence[Atom],
    basis: str = "sto-3g",
    charge: int = 0,
    spin: int | None = None,
    cart: bool = False,
    symmetry: bool = True,
    scf: str = "rhf",
    frozen_core: int = 0,
    active: int | Sequence[int] | None = None,
    max_scf_cycles: int = 100,
    reference: Any = None,
    irrep: str | None = None,
    orbitals: str = "canonical",
    order: str | Sequence[int] | None = None,
) -> Hamiltonian:
    """The Hamiltonian of `atoms`, as (symbol, (x, y, z)) in Ångström.

    `spin` is 2S, by default the lowest possible. `scf="rhf"` gives ROHF for an open shell. The last four arguments are
    those of `Hamiltonian.arranged`.
    """
    method = require_choice("scf", str(scf).lower(), _METHODS)
    for name, flag in [("cart", cart), ("symmetry", symmetry)]:
        if not isinstance(flag, bool):
            raise InputError(f"{name} must be true or false, not {flag!r}.")
    mol = _build(check_atoms(atoms), str(basis), require_int("charge", charge, None), spin, cart, symmetry)
    mf = _converge(_METHODS[method](mol), require_int("max_scf_cycles", max_scf_cycles, 1))
    return Hamiltonian.from_pyscf(mf, frozen_core, active).arranged(reference, irrep, orbitals, order)


def _build(atoms: list[Atom], basis: str, charge: int, spin: int | None, cart: bool, symmetry: bool) -> Any:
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


def _converge(mf: Any, max_cycles: int) -> Any:
    # CISD, AP1roG and active-space energies err in first order with the orbitals.
    settings = {"conv_tol": 1e-11, "conv_tol_grad": 1e-7, "max_cycle": max_cycles, "chkfile": None}
    # PySCF looks this up, and if it is missing imports every one of its modules to find it.
    settings["gcp"] = None
    # One thread, so that the orbitals are the same to the last bit in every run.
    with lib.with_omp_threads(1):
        mf.run(**settings)
        if not mf.converged:
            first, mf = mf, mf.newton().set(**settings | {"conv_tol_grad": 1e-6})
            mf.kernel(first.mo_coeff, first.mo_occ)
    if not mf.converged:
        gradient = np.linalg.norm(mf.get_grad(mf.mo_coeff, mf.mo_occ))
        raise SCFError(
            f"The SCF did not converge in {max_cycles} cycles of DIIS and {max_cycles} of the second-order "
            f"solver (orbital gradient {gradient:.1e}).\n"
            "Raise system.max_scf_cycles, or try system.scf=uhf or system.symmetry=false."
        )
    return mf
