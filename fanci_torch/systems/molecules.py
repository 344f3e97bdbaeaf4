"""From atoms and a basis to a Hamiltonian in converged mean-field orbitals."""

from collections.abc import Sequence
from typing import Any

from pyscf import scf

from fanci_torch.errors import InputError, require_choice, require_int
from fanci_torch.formats.atoms import Atom, check_atoms
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.mean_field.mole import build_molecule
from fanci_torch.mean_field.scf import converge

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
    ecp: str | None = None,
) -> Hamiltonian:
    """The Hamiltonian of `atoms`, as (symbol, (x, y, z)) in Ångström.

    `spin` is 2S, by default the lowest possible. `scf="rhf"` gives ROHF for an open shell. `reference`, `irrep`,
    `orbitals` and `order` are those of `Hamiltonian.arranged`. `ecp` names a core potential.
    """
    method = require_choice("scf", str(scf).lower(), _METHODS)
    for name, flag in [("cart", cart), ("symmetry", symmetry)]:
        if not isinstance(flag, bool):
            raise InputError(f"{name} must be true or false, not {flag!r}.")
    mol = build_molecule(check_atoms(atoms), str(basis), require_int("charge", charge, None), spin, cart, symmetry, ecp)
    mf = converge(_METHODS[method](mol), require_int("max_scf_cycles", max_scf_cycles, 1))
    return Hamiltonian.from_pyscf(mf, frozen_core, active).arranged(reference, irrep, orbitals, order)
