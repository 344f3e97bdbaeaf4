"""Hartree-Fock orbitals for a Hamiltonian that is known only by its integrals."""

from typing import Any

import numpy as np
import torch
from pyscf import gto, scf

from fanci_torch.errors import InputError, SCFError
from fanci_torch.integrals.integrals import H
from fanci_torch.mean_field.scf import converge
from fanci_torch.orbitals.rotation import relabelled, rotate

_CYCLES = 200


def hartree_fock(ham: H) -> H:
    """`ham` in RHF or ROHF orbitals, found from the eigenvectors of h. They have no irreps."""
    sector, size = ham.sector, ham.sector.n_orbitals
    if not (ham.is_restricted and ham.one_body[0].equal(ham.one_body[1])):
        raise InputError(
            "orbitals=hartree_fock needs the same integrals for both spins.\nUse restricted ones, or leave it out."
        )
    mol = gto.M(verbose=0)
    mol.nelectron, mol.spin = sector.n_alpha + sector.n_beta, abs(sector.n_alpha - sector.n_beta)
    mol.nao, two_body = size, ham.two_body[0].numpy()

    def coulomb_and_exchange(mol: Any = None, dm: Any = None, *_: Any, **__: Any) -> tuple[np.ndarray, np.ndarray]:
        return np.einsum("pqrs,...sr->...pq", two_body, dm), np.einsum("pqrs,...qr->...ps", two_body, dm)

    mf = scf.rohf.ROHF(mol) if mol.spin else scf.hf.RHF(mol)
    mf.get_hcore, mf.get_ovlp = lambda *_: ham.one_body[0].numpy(), lambda *_: np.eye(size)
    mf.get_jk, mf.init_guess = coulomb_and_exchange, "1e"
    try:
        mf = converge(mf, _CYCLES)
    except SCFError as error:
        raise SCFError(
            "The SCF on these integrals did not converge.\nOptimise the orbitals with ansatz=ci space=excitation "
            "space.max_rank=0 trainer.optimize_orbitals=true, and give that run as system.orbitals."
        ) from error
    orbitals = torch.from_numpy(mf.mo_coeff[:, np.argsort(-mf.mo_occ, kind="stable")])
    reference = torch.from_numpy(np.arange(size) < np.array([[sector.n_alpha], [sector.n_beta]])).long()
    return rotate(ham, orbitals[None], relabelled(sector, reference, None))
