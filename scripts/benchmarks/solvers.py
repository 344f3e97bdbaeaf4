"""Each side of each comparison, as a function that is timed from integrals in memory to the answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pyscf import cc, fci, gto, scf

import fanci_torch as ft
from fanci_torch.hamiltonian.geometry import hydrogen_chain

WATER = [("O", (0, 0, 0.1173)), ("H", (0, 0.7572, -0.4692)), ("H", (0, -0.7572, -0.4692))]
Answer = dict[str, Any]
Timed = Callable[[], Answer]


@dataclass
class System:
    """The mean field and its integrals, which are made before the clock starts."""

    atoms: list[Any]
    basis: str
    device: str = "cpu"
    seed: int = 0

    def prepare(self) -> None:
        mol = gto.M(atom=self.atoms, basis=self.basis, symmetry=True, verbose=0)
        self.mf = scf.RHF(mol).run(conv_tol=1e-11)
        self.ham = ft.Hamiltonian.from_pyscf(self.mf)
        self.one_body, self.two_body = self.ham.one_body[0].numpy(), self.ham.two_body[0].numpy()


def water(basis: str) -> System:
    return System(WATER, basis)


def hydrogen(n: int, r: float) -> System:
    return System(hydrogen_chain(n, r), "sto-6g")


def ours(make_model: Callable[[ft.Sector], ft.Ansatz], **options: Any) -> Callable[[System], Timed]:
    def prepare(system: System) -> Timed:
        def timed() -> Answer:
            torch.manual_seed(system.seed)
            ham = ft.Hamiltonian(system.ham.sector, system.one_body, system.two_body, system.ham.core_energy)
            result = ft.train(make_model(ham.sector), ham, device=system.device, **options)
            return result.to_dict()

        return timed

    return prepare


def pyscf_ccsd(system: System) -> Timed:
    return lambda: {"energy": cc.CCSD(system.mf).run(conv_tol=1e-8).e_tot}


def pyscf_fci(system: System) -> Timed:
    return lambda: {"energy": fci.FCI(system.mf).kernel()[0]}


def _pyci_hamiltonian(system: System) -> Callable[[], Any]:
    import pyci

    physicists = np.ascontiguousarray(system.two_body.transpose(0, 2, 1, 3))
    return lambda: pyci.hamiltonian(system.ham.core_energy, system.one_body, physicists)


def pyci_ap1rog(system: System) -> Timed:
    from pyci.fanci import AP1roG

    hamiltonian, core = _pyci_hamiltonian(system), system.ham.core_energy

    def timed() -> Answer:
        problem = AP1roG(hamiltonian(), system.ham.sector.n_alpha)
        start = np.append(np.zeros(problem.nparam - 1), system.ham.reference_energy - core)
        return {"energy": problem.optimize(start, use_jac=True).x[-1] + core}

    return timed


def pyci_apig(system: System) -> Timed:
    """Sixty steps from the start that `ft.ansatz.APIG` has. The solution is judged by our residual."""
    from pyci.fanci import APIG

    hamiltonian, ham = _pyci_hamiltonian(system), system.ham
    torch.manual_seed(system.seed)
    model = ft.ansatz.APIG(ham.sector)
    count = len(model.support.occupations(ham.sector))
    # PyCI stores orbitals by geminals, and has no sign for sorting the creators.
    coefficients = model.coefficients.detach().numpy().T
    coefficients = coefficients * np.sign(coefficients.diagonal())

    def timed() -> Answer:
        problem = APIG(hamiltonian(), ham.sector.n_alpha, nproj=count, norm_det=[(0, 1.0)])
        start = np.append(coefficients.ravel(), ham.reference_energy - ham.core_energy)
        solution = problem.optimize(start, use_jac=True, max_nfev=60).x
        model.coefficients.data = torch.from_numpy(solution[:-1].reshape(coefficients.shape).T.copy())
        judged = ft.train(model, ham, loss="residual", max_steps=0, device="cpu")
        return {"energy": solution[-1] + ham.core_energy, "residual_norm": judged.residual_norm}

    return timed
