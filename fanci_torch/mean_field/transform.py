"""Integrals over the orbitals of a PySCF mean field."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from pyscf import ao2mo, lib, scf, symm

from fanci_torch.determinants.sector import Sector
from fanci_torch.errors import InputError, require_int
from fanci_torch.integrals.integrals import Integrals, require_integral_memory
from fanci_torch.integrals.symmetry import BrokenSymmetryError

# PySCF numbers the irreps of these groups so that the last digit is the irrep of the subgroup.
ABELIAN_SUBGROUP = {"Dooh": "D2h", "Coov": "C2v", "SO3": "D2h"}


def from_mean_field(mf: Any, frozen_core: int, active: int | Sequence[int] | None) -> Integrals:
    coefficients, occupations = _orbitals(mf)
    core, kept = _partition(occupations, frozen_core, active)
    one_body, two_body, core_energy = integrals_over(mf, coefficients, core, kept)
    orbitals = {
        "coefficients": torch.from_numpy(np.array(mf.mo_coeff, dtype=float)),
        "core": core,
        "active": kept,
        "molecule": _molecule(mf.mol),
    }

    def build(**symmetry: Any) -> Integrals:
        reference = occupations[:, kept]
        n_alpha, n_beta = reference.sum(1).tolist()
        sector = Sector(len(kept), n_alpha, n_beta, reference.ravel().tolist(), **symmetry)
        return Integrals(sector, one_body, two_body, core_energy, orbitals)

    try:
        return build(**_symmetry(mf, coefficients, kept))
    except BrokenSymmetryError:
        warnings.warn("The orbitals break the molecule's point group, so it is not used.", stacklevel=3)
        return build()


def integrals_over(mf: Any, coefficients: list[np.ndarray], core: list[int], kept: list[int]) -> tuple[Any, Any, float]:
    """The one- and two-electron integrals over the `kept` orbitals, and the energy of the nuclei and the core."""
    require_integral_memory(len(kept), 2 * len(coefficients) - 1)
    # PySCF's threads add in an order that varies, which would give one seed different results.
    with lib.with_omp_threads(1):
        core_energy, one_body = _fold_core(mf, coefficients, core, kept)
        return one_body, _two_body(mf, [block[:, kept] for block in coefficients]), core_energy


def _orbitals(mf: Any) -> tuple[list[np.ndarray], np.ndarray]:
    """One coefficient matrix, or two for UHF, and the occupations (2, orbitals)."""
    if not isinstance(mf, scf.hf.RHF | scf.uhf.UHF):
        raise InputError(f"from_pyscf takes an RHF, ROHF or UHF object, not {type(mf).__name__}.")
    if mf.mo_coeff is None or mf.mo_occ is None:
        raise InputError("The mean field has no orbitals yet. Call mf.run() first.")
    coefficients, filling = np.asarray(mf.mo_coeff), np.asarray(mf.mo_occ)
    if np.iscomplexobj(coefficients):
        raise InputError("The orbitals are complex, and only real ones are supported.")
    if np.abs(filling - filling.round()).max() > 1e-8:
        raise InputError("The mean field has fractional occupations. Run it without smearing.")
    if not mf.converged:
        warnings.warn("The mean field did not converge; its orbitals are used as they are.", stacklevel=4)
    if coefficients.ndim == 3:
        return list(coefficients), filling > 0.5
    majority_first = np.stack([filling > 0.5, filling > 1.5])
    return [coefficients], majority_first[::-1] if mf.mol.spin < 0 else majority_first


def _partition(
    occupations: np.ndarray, frozen_core: int, active: int | Sequence[int] | None
) -> tuple[list[int], list[int]]:
    """The orbitals that stay doubly occupied and those that are kept."""
    size, start = occupations.shape[1], require_int("frozen_core", frozen_core)
    if active is None or isinstance(active, str) or not isinstance(active, Iterable):
        kept = list(range(start, size if active is None else start + require_int("active", active, 1)))
    else:
        kept = [require_int("An active orbital", index, start) for index in active]
    if not kept or max(kept) >= size or len(set(kept)) < len(kept):
        raise InputError(
            f"frozen_core={frozen_core} and active={active} do not pick distinct orbitals among the {size} "
            "that there are.\nOrbitals count from 0, and at least one must stay active."
        )
    others = [p for p in range(size) if p not in kept]
    unfilled = [p for p in range(start) if not occupations[:, p].all()]
    if misplaced := unfilled + [p for p in others if occupations[:, p].sum() == 1]:
        raise InputError(
            f"Orbital {misplaced[0]} is not doubly occupied, so it cannot be frozen.\n"
            "Lower frozen_core, or make the orbital active."
        )
    return [p for p in others if occupations[:, p].all()], kept


def _fold_core(mf: Any, coefficients: list[np.ndarray], core: list[int], kept: list[int]) -> tuple[float, Any]:
    """The energy of the nuclei and the core, and the one-electron integrals in the core's field."""
    bare = mf.get_hcore()
    energy, fields = float(mf.energy_nuc()), np.zeros((len(coefficients), *bare.shape))
    if core:
        densities = np.stack([block[:, core] @ block[:, core].T for block in coefficients])
        # Not mf.get_jk, which would bring a density-fitted core to exact active integrals.
        if mf._eri is None:
            coulomb, exchange = scf.hf.get_jk(mf.mol, densities)
        else:
            coulomb, exchange = scf.hf.dot_eri_dm(mf._eri, densities, hermi=1)
        fields = 2 * coulomb.mean(0) - exchange
        energy += float(np.sum(densities * (2 * bare + fields))) / len(coefficients)
    blocks = [c[:, kept].T @ (bare + field) @ c[:, kept] for c, field in zip(coefficients, fields, strict=True)]
    return energy, blocks if len(blocks) == 2 else blocks[0]


def _two_body(mf: Any, coefficients: list[np.ndarray]) -> Any:
    source = mf.mol if mf._eri is None else mf._eri

    def transform(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return ao2mo.restore(1, ao2mo.general(source, (left, left, right, right)), left.shape[1])

    if len(coefficients) == 1:
        return transform(coefficients[0], coefficients[0])
    alpha, beta = coefficients
    return [transform(alpha, alpha), transform(alpha, beta), transform(beta, beta)]


def _symmetry(mf: Any, coefficients: list[np.ndarray], kept: list[int]) -> dict[str, Any]:
    mol = mf.mol
    if not mol.symmetry or mol.groupname == "C1":
        return {}
    group = ABELIAN_SUBGROUP.get(mol.groupname, mol.groupname)
    # The Hamiltonian checks these labels against the integrals.
    labels = [
        symm.label_orb_symm(mol, mol.irrep_id, mol.symm_orb, np.array(block[:, kept]), check=False)
        for block in coefficients
    ]
    numbering = symm.param.IRREP_ID_TABLE[group]
    return {
        "irreps": (np.concatenate(labels) % 10).tolist(),
        "irrep_names": sorted(numbering, key=numbering.get),
        "point_group": group,
    }


def _molecule(mol: Any) -> dict[str, Any]:
    """Keyword arguments for `pyscf.gto.M` that give the same atomic orbitals."""
    fields = {"atom": mol._atom, "basis": mol._basis, "ecp": mol._ecp, "charge": mol.charge, "spin": mol.spin}
    return fields | {"unit": "bohr", "cart": bool(mol.cart)}
