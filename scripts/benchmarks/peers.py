"""The other programs, each with its best ordinary settings. A missing one raises ModuleNotFoundError."""

import contextlib
import importlib
import itertools
import os
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pyscf import cc, fci

import fanci_torch as ft
from benchmarks.ours import det_ratio
from benchmarks.system import Answer, System, Timed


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


def pyci_det_ratio(system: System) -> Timed:
    from pyci.fanci import DetRatio

    model = det_ratio(system)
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


def pyci_heat_bath(system: System, thresholds: tuple[float, ...] = (5e-4,)) -> Timed:
    import pyci

    hamiltonian, sector = _pyci_hamiltonian(system), system.ham.sector

    def timed() -> Answer:
        ham, wavefunction = hamiltonian(), pyci.fullci_wfn(sector.n_orbitals, sector.n_alpha, sector.n_beta)
        wavefunction.add_hartreefock_det()
        operator = pyci.sparse_op(ham, wavefunction)
        energies, vectors = operator.solve(n=1)
        # Several thresholds get a round each, and a single one is repeated until it adds nothing.
        for threshold in thresholds if len(thresholds) > 1 else itertools.cycle(thresholds):
            if not pyci.add_hci(ham, wavefunction, vectors[0], eps=threshold):
                break
            operator.update(ham, wavefunction)
            energies, vectors = operator.solve(n=1, tol=1e-7 if len(thresholds) > 1 else 1e-9)
        return {"energy": energies[0], "n_determinants": len(wavefunction)}

    return timed


def pyci_doci(system: System) -> Timed:
    import pyci

    hamiltonian, sector = _pyci_hamiltonian(system), system.ham.sector

    def timed() -> Answer:
        wavefunction = pyci.doci_wfn(sector.n_orbitals, sector.n_alpha, sector.n_beta)
        wavefunction.add_all_dets()
        return {"energy": pyci.sparse_op(hamiltonian(), wavefunction).solve(n=1, tol=1e-9)[0][0]}

    return timed


def _pybest(system: System, solve: Callable[[Any, Any], Any]) -> Timed:
    """`solve` gets the integrals and the occupations, with all electrons correlated. PyBEST transforms the former."""
    directory = tempfile.TemporaryDirectory()
    # PyBEST writes files where it stands, and prints from its import to the process's exit.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    for module in ("pybest.cc", "pybest.geminals"):
        importlib.import_module(module)
    from pybest.iodata import IOData
    from pybest.occ_model import AufbauOccModel

    system.ham.to_fcidump(f"{directory.name}/system.FCIDUMP")
    data = IOData.from_file(f"{directory.name}/system.FCIDUMP")
    occupations = AufbauOccModel(data.lf, nel=2 * system.ham.sector.n_alpha, ncore=0)

    def timed() -> Answer:
        with directory, contextlib.chdir(directory.name):
            found = solve(data, occupations)
        return {"energy": float(found.e_tot), "converged": bool(getattr(found, "converged", True))}

    return timed


def pybest_ap1rog(system: System) -> Timed:
    """Orbital-optimised pCCD from the same canonical orbitals."""

    def solve(data: Any, occupations: Any) -> Any:
        from pybest.geminals import ROOpCCD

        return ROOpCCD(data.lf, occupations)(data.one, data.two, data, checkpoint=-1, maxiter={"orbiter": 500})

    return _pybest(system, solve)


def pybest_fpccsd(system: System) -> Timed:
    def solve(data: Any, occupations: Any) -> Any:
        from pybest.cc import RfpCCSD
        from pybest.geminals import RpCCD

        pairs = RpCCD(data.lf, occupations)(data.one, data.two, data)
        return RfpCCSD(data.lf, occupations)(data.one, data.two, pairs)

    return _pybest(system, solve)
