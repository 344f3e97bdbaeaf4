"""What is compared with what."""

from collections.abc import Callable
from typing import NamedTuple

import fanci_torch as ft
from benchmarks import solvers
from benchmarks.solvers import System, Timed, hydrogen, ours, water
from fanci_torch.hamiltonian.geometry import chain

A = ft.ansatz


class Side(NamedTuple):
    name: str
    prepare: Callable[[System], Timed]
    # A side that takes minutes is run once.
    is_slow: bool = False
    is_seeded: bool = False


class Case(NamedTuple):
    """The first side is ours; the others are what it is measured against."""

    system: System
    sides: list[Side]


def _hybrid(name: str, classical: Callable[[ft.Sector], ft.Ansatz]) -> Case:
    options = {"loss": "energy", "max_seconds": 175}
    sides = [
        Side(f"{name}_mlp", ours(lambda sector: classical(sector) * A.MLP(sector), **options), is_slow=True),
        Side(f"{name} alone", ours(classical, **options), is_slow=True),
        _FCI,
    ]
    return Case(hydrogen(8, 1.8), sides)


def _network(system: System, overrides: str, seconds: int, ansatze: list[str], peer: Side) -> Case:
    command = [*overrides.split(), f"trainer.max_seconds={seconds}"]
    sides = [Side(name, solvers.preset(*command, f"ansatz={name}"), is_seeded=True) for name in ansatze]
    return Case(system, [*sides, peer])


_FCI = Side("PySCF FCI", solvers.pyscf_fci, is_slow=True)
_C2, _N2 = (System(chain([symbol] * 2, r), "sto-3g") for symbol, r in [("C", 1.26), ("N", 2.0)])
_LI2O = System([("O", (2.866, -0.25, 0)), ("Li", (3.732, 0.25, 0)), ("Li", (2, 0.25, 0))], "sto-3g")
_HUBBARD = "system=hubbard system.nx=4 system.ny=4 system.periodic=true system.orbitals=site"
_CCSD = [Side("ccsd", ours(A.CC)), Side("PySCF", solvers.pyscf_ccsd)]
CASES = {
    "ap1rog_h2o_tz": Case(water("cc-pvtz"), [Side("ap1rog", ours(A.AP1roG)), Side("PyCI", solvers.pyci_ap1rog)]),
    "apig_h14": Case(
        hydrogen(14, 1.0), [Side("apig", ours(A.APIG, loss="residual")), Side("PyCI", solvers.pyci_apig, is_slow=True)]
    ),
    "ccsd_h2o_sto3g": Case(water("sto-3g"), _CCSD),
    "ccsd_h2o_631g": Case(water("6-31g"), _CCSD),
    "apg_pass_h8": Case(hydrogen(8, 1.0), [Side("apg", solvers.one_pass(A.APG))]),
    "mps_pass_h8": Case(hydrogen(8, 1.0), [Side("mps", solvers.one_pass(A.MPS))]),
    "det_ratio_h14": Case(
        hydrogen(14, 1.0),
        [Side("det_ratio", solvers.our_det_ratio), Side("PyCI", solvers.pyci_det_ratio, is_slow=True)],
    ),
    "apg_mlp_h8": _hybrid("apg", A.APG),
    "mps_mlp_h8": _hybrid("mps", A.MPS),
    "ccsd_mlp_h8": _hybrid("ccsd", lambda sector: A.CC(sector, noise=0.01)),
    "backflow_c2": _network(_C2, "system=c2", 25, ["backflow", "compact"], _FCI),
    "networks_n2": _network(_N2, "system=n2 system.r=2.0", 20, ["backflow", "neural_agp", "neural_cc"], _FCI),
    "selected_li2o": _network(
        _LI2O,
        "system=li2o space=selected trainer.pt2=true",
        60,
        ["backflow"],
        Side("PyCI heat bath", solvers.pyci_heat_bath),
    ),
    "sampled_hubbard": Case(
        System([], ""),
        [
            Side(
                "backflow",
                solvers.preset(
                    *_HUBBARD.split(), "ansatz=backflow", "space=sampled", "space.sweep=8", "trainer.max_seconds=300"
                ),
                is_seeded=True,
            )
        ],
    ),
}
