"""With default settings, the classical methods give the numbers of other programs."""

import numpy as np
import pytest
from pyscf import cc, ci, fci

import fanci_torch as ft
from cases import MODELS, chain, exact, hamiltonian, mean_field

CLOSED_SHELLS = ["lih", "h2o", "n2"]
TIGHT = {"conv_tol": 1e-11, "conv_tol_normt": 1e-8, "max_cycle": 200}


def energy(name, ham, **options):
    result = ft.train(MODELS[name](ham.sector), ham, **options)
    assert result.converged
    return result.energy


def oracle(solver):
    assert solver.converged
    return pytest.approx(solver.e_tot, abs=1e-7)


@pytest.mark.parametrize("name", [*CLOSED_SHELLS, "n2_stretched"])
def test_cisd(name):
    # Stretched N2 has a quintet below the singlet in this space.
    assert energy("cisd", hamiltonian(name)) == oracle(ci.CISD(mean_field(name)).run(conv_tol=1e-11))


def test_ci_over_an_excitation_space_stays_on_the_singlet_too():
    result = ft.run(["system=n2", "system.r=2.0", "ansatz=ci", "space=excitation"])
    assert result.energy == oracle(ci.CISD(mean_field("n2_stretched")).run(conv_tol=1e-11))


@pytest.mark.parametrize(("name", "basis"), [*((name, "sto-3g") for name in CLOSED_SHELLS), ("h2o", "6-31g")])
def test_ccsd(name, basis):
    expected = oracle(cc.CCSD(mean_field(name, basis)).run(**TIGHT))
    assert energy("ccsd", hamiltonian(name, basis), route="general") == expected


@pytest.mark.parametrize("name", CLOSED_SHELLS)
def test_ccsdt(name):
    rccsdt = pytest.importorskip("pyscf.cc.rccsdt")
    assert energy("ccsdt", hamiltonian(name)) == oracle(rccsdt.RCCSDT(mean_field(name)).run(**TIGHT))


def test_ccd():
    from pyscf.cc.ccd import CCD

    assert energy("ccd", hamiltonian("h2o")) == oracle(CCD(mean_field("h2o")).run(**TIGHT))


@pytest.mark.parametrize("symmetry", [True, False])
@pytest.mark.parametrize("name", [*CLOSED_SHELLS, "oh"])
def test_fci(name, symmetry):
    expected = fci.FCI(mean_field(name, symmetry=False)).kernel()[0]
    assert energy("fci", hamiltonian(name, symmetry=symmetry)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("method", ["ROHF", "UHF"])
def test_open_shell_ccsd(method):
    expected = oracle(cc.UCCSD(mean_field("oh", "6-31g", method, False)).run(**TIGHT))
    assert energy("ccsd", hamiltonian("oh", "6-31g", method, False), route="general") == expected


def test_frozen_core_ccsd():
    mf = mean_field("n2")
    assert energy("ccsd", ft.Hamiltonian.from_pyscf(mf, frozen_core=2)) == oracle(cc.CCSD(mf, frozen=2).run(**TIGHT))


def test_ccsdtq_is_exact_for_four_electrons():
    assert energy("ccsdtq", hamiltonian("lih")) == pytest.approx(exact("lih")[0], abs=1e-8)


@pytest.mark.parametrize(("basis", "pyci"), [("6-31g", -76.01701288), ("cc-pvtz", -76.09981491)])
def test_ap1rog(basis, pyci):
    assert energy("ap1rog", hamiltonian("h2o", basis)) == pytest.approx(pyci, abs=2e-8)


def test_doci_is_the_seniority_zero_block_of_pyscfs_hamiltonian():
    ham = hamiltonian("h6")
    addresses, matrix = fci.direct_spin1.pspace(ham.one_body[0].numpy(), ham.two_body[0].numpy(), 6, 6, np=400)
    paired = addresses // 20 == addresses % 20
    expected = np.linalg.eigvalsh(matrix[np.ix_(paired, paired)])[0] + ham.core_energy
    assert energy("doci", ham) == pytest.approx(expected, abs=1e-9)
    assert expected < energy("apig", ham) < expected + 1e-4


def test_fci_finds_a_triplet_below_the_reference_singlet():
    options = {"atoms": chain("OO", 1.21), "symmetry": False, "frozen_core": 2}
    triplet = energy("fci", ft.systems.molecule(**options, spin=2))
    closed = ft.systems.molecule(**options, spin=0)
    # The frozen orbitals differ a little between the two mean fields.
    assert energy("fci", closed) == pytest.approx(triplet, abs=1e-5)
    assert energy("fci", closed, optimizer=ft.optim.Davidson(root="start")) > triplet + 0.02


def test_fci_finds_the_singlet_where_the_lowest_determinants_favour_a_high_spin():
    ham = ft.systems.molecule(chain("H" * 8, 2.2), "sto-6g")
    expected = ft.train(ft.ansatz.CI(ham.sector), ham)
    pairs = ham.arranged(orbitals="split_localised")
    solver = fci.addons.fix_spin(fci.direct_spin1.FCI().set(max_cycle=500), ss=0)
    singlet = solver.kernel(
        pairs.one_body[0].numpy(), pairs.two_body[0].numpy(), 8, 8, ecore=ham.core_energy, tol=1e-11
    )[0]
    assert ft.train(ft.ansatz.CI(pairs.sector), pairs).energy == pytest.approx(singlet, abs=1e-8)
    assert expected.energy == pytest.approx(singlet, abs=1e-8)
