"""Converged mean fields."""

from typing import Any

import numpy as np
from pyscf import lib

from fanci_torch.errors import SCFError


def converge(mf: Any, max_cycles: int) -> Any:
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
