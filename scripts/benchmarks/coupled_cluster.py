"""CC and CISD by contractions, beside PySCF. Each side is timed from the mean field, so it transforms the integrals."""

import importlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyscf import cc, ci, gto, scf

import fanci_torch as ft
from benchmarks.system import WATER, Answer, System, Timed


@dataclass
class MeanField(System):
    """RHF, or UHF for an open shell, with no integrals over its orbitals."""

    spin: int = 0

    def prepare(self) -> None:
        mol = gto.M(atom=self.atoms, basis=self.basis, spin=self.spin, symmetry=True, verbose=0)
        self.mf = (scf.UHF if self.spin else scf.RHF)(mol).run(conv_tol=1e-11)


def _ours(make_model: Callable[[ft.Sector], ft.Ansatz]) -> Callable[[System], Timed]:
    def run(system: System) -> Answer:
        ham = ft.Hamiltonian.from_pyscf(system.mf)
        result = ft.train(make_model(ham.sector), ham, device=system.device)
        return {key: value for key, value in result.to_dict().items() if key != "seconds"}

    return lambda system: lambda: run(system)


def _pyscf(solver: Callable[[Any], Any]) -> Callable[[System], Timed]:
    return lambda system: lambda: {"energy": solver(system.mf).run(conv_tol=1e-8).e_tot}


def _rccsdt(mf: Any) -> Any:
    # Older releases of PySCF lack the module, and that side is then skipped.
    return importlib.import_module("pyscf.cc.rccsdt").RCCSDT(mf)


def _ring(symbol: str, radius: float) -> list[Any]:
    return [(symbol, (radius * math.cos(k * math.pi / 3), radius * math.sin(k * math.pi / 3), 0)) for k in range(6)]


_BENZENE = _ring("C", 1.397) + _ring("H", 2.481)
_OXYGEN = [("O", (0, 0, 0)), ("O", (0, 0, 1.2075))]
_CCSD = [("ccsd", _ours(ft.ansatz.CC)), ("PySCF", _pyscf(cc.CCSD))]
_CCSDT = [("ccsdt", _ours(lambda sector: ft.ansatz.CC(sector, [1, 2, 3]))), ("PySCF", _pyscf(_rccsdt))]
_CISD = [("cisd", _ours(lambda sector: ft.ansatz.CI(sector, ft.spaces.Excitation(2)))), ("PySCF", _pyscf(ci.CISD))]

# The system, the name and the function of each side, and whether they are slow enough to run only once.
CONTRACTED = {
    "ccsd_h2o_tz": (MeanField(WATER, "cc-pvtz"), _CCSD, False),
    "ccsd_benzene_dz": (MeanField(_BENZENE, "cc-pvdz"), _CCSD, True),
    "uccsd_o2_tz": (MeanField(_OXYGEN, "cc-pvtz", spin=2), _CCSD, False),
    "ccsdt_h2o_dz": (MeanField(WATER, "cc-pvdz"), _CCSDT, True),
    "cisd_h2o_tz": (MeanField(WATER, "cc-pvtz"), _CISD, False),
}
