"""Each side of each comparison, as a function that is timed from integrals in memory to the answer."""

import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pyscf import cc, fci, gto, scf

import fanci_torch as ft
from fanci_torch.ansatz.amplitudes import Amplitudes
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
            return {key: value for key, value in result.to_dict().items() if key != "seconds"}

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


def one_pass(make_model: Callable[[ft.Sector], ft.Ansatz]) -> Callable[[System], Timed]:
    """A forward and backward pass over all determinants, without symmetry, once the plan is made."""

    def prepare(system: System) -> Timed:
        labelled = system.ham.sector
        sector = ft.Sector(labelled.n_orbitals, labelled.n_alpha, labelled.n_beta)
        model, occ = make_model(sector).to(system.device), ft.spaces.Full().occupations(sector)
        amplitudes = Amplitudes(model, occ)

        def seconds() -> float:
            started = time.perf_counter()
            total = amplitudes().square().sum()
            # Reading a gradient waits for a GPU to finish.
            float(torch.autograd.grad(total, list(model.parameters()))[0].sum())
            return time.perf_counter() - started

        return lambda: {"seconds": statistics.median(seconds() for _ in range(100))} | _size(model, occ)

    return prepare


def _size(model: ft.Ansatz, occ: torch.Tensor) -> Answer:
    return {"n_parameters": sum(tensor.numel() for tensor in model.parameters()), "n_determinants": len(occ)}


def _det_ratio(system: System) -> ft.ansatz.DetRatio:
    torch.manual_seed(system.seed)
    return ft.ansatz.DetRatio(system.ham.sector, numerator=1, denominator=1)


def our_det_ratio(system: System) -> Timed:
    """The overlaps and their Jacobian on the seniority-zero space, plan included."""
    model = _det_ratio(system).to(system.device)

    def timed() -> Answer:
        occ = model.support.occupations(model.sector)
        amplitudes = Amplitudes(model, occ)
        float(amplitudes().detach().sum() + amplitudes.jacobian().sum())
        return _size(model, occ)

    # The first use of torch.func imports two seconds' worth of modules.
    timed()
    return timed


def pyci_det_ratio(system: System) -> Timed:
    from pyci.fanci import DetRatio

    model = _det_ratio(system)
    occ = model.support.occupations(model.sector)
    problem = DetRatio(_pyci_hamiltonian(system)(), model.sector.n_alpha, 1, 1, nproj=len(occ))
    numbers = np.concatenate([matrix.detach().numpy().T.ravel() for matrix in model.parameters()])
    np.testing.assert_allclose(
        np.sort(problem.compute_overlap(numbers, "S")), model(occ).detach().sort().values, atol=1e-9
    )

    def timed() -> Answer:
        problem.compute_overlap(numbers, "S")
        problem.compute_overlap_deriv(numbers, "S")
        return {}

    return timed


def preset(*overrides: str) -> Callable[[System], Timed]:
    """A command line as shipped. Its own clock runs from integrals in memory to the answer."""

    def prepare(system: System) -> Timed:
        def timed() -> Answer:
            with tempfile.TemporaryDirectory() as directory:
                trainer = [f"trainer.seed={system.seed}", f"trainer.device={system.device}", "trainer.progress=false"]
                return ft.run([*overrides, *trainer, f"hydra.run.dir='{directory}'"]).to_dict()

        return timed

    return prepare


def pyci_heat_bath(system: System) -> Timed:
    import pyci

    hamiltonian, sector = _pyci_hamiltonian(system), system.ham.sector

    def timed() -> Answer:
        ham, wavefunction = hamiltonian(), pyci.fullci_wfn(sector.n_orbitals, sector.n_alpha, sector.n_beta)
        wavefunction.add_hartreefock_det()
        operator = pyci.sparse_op(ham, wavefunction)
        energies, vectors = operator.solve(n=1)
        while pyci.add_hci(ham, wavefunction, vectors[0], eps=5e-4):
            operator.update(ham, wavefunction)
            energies, vectors = operator.solve(n=1, tol=1e-9)
        return {"energy": energies[0], "n_determinants": len(wavefunction)}

    return timed
