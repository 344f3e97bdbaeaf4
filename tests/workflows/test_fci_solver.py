import io
import subprocess
import sys

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, mrpt, scf

import fanci_torch as ft
from cases import A, mean_field
from fanci_torch.errors import IncompatibleError, InputError
from pretend_gpu import pretend_gpu


def pair(method, mf, *active, make_model=A.CI, prepare=lambda mc: mc, **keywords):
    """One calculation by our solver and by PySCF's."""
    ours, theirs = (method(mf, *active) for _ in range(2))
    ours.fcisolver, theirs.fcisolver.conv_tol = ft.FCISolver(make_model, **keywords), 1e-13
    if method is mcscf.CASSCF:
        ours.conv_tol = theirs.conv_tol = 1e-10
    return [prepare(mc).run() for mc in (ours, theirs)]


def gradient(mc, **options):
    return mc.nuc_grad_method().kernel(**options)


def mps(sector):
    return A.SymmetricMPS(sector, 16)


def setting(**attributes):
    def prepare(mc):
        mc.fcisolver.set(**attributes)
        return mc

    return prepare


def test_the_workflows_are_imported_on_demand():
    code = (
        "import sys, fanci_torch as ft; assert 'pyscf' not in sys.modules; ft.FCISolver, ft.optimize_geometry;"
        "assert 'geometric' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("method", [mcscf.CASCI, mcscf.CASSCF])
@pytest.mark.parametrize("symmetry", [True, False])
def test_full_ci_has_pyscfs_energy_density_and_gradient(method, symmetry):
    ours, theirs = pair(method, mean_field("h2o", symmetry=symmetry), 5, 6)
    assert ours.converged and ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-8)
    np.testing.assert_allclose(ours.make_rdm1s(), theirs.make_rdm1s(), atol=1e-4)
    np.testing.assert_allclose(gradient(ours), gradient(theirs), atol=1e-5)


@pytest.mark.parametrize(
    "make_model, keywords",
    [
        (A.CI, {"space": "selected"}),
        (mps, {}),
        (A.CC, {}),
        (A.Backflow, {}),
    ],
    ids=["selected", "dmrg", "ccsd", "network"],
)
def test_any_ansatz_that_is_exact_gives_casscf_and_its_gradient(make_model, keywords):
    ours, theirs = pair(mcscf.CASSCF, mean_field("h4"), 3, 2, make_model=make_model, **keywords)
    assert ours.converged and ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)
    np.testing.assert_allclose(gradient(ours), gradient(theirs), atol=5e-5)


def test_geminals_with_internal_rotations_have_the_gradient_of_their_energy():
    mc = mcscf.CASSCF(mean_field("h6", symmetry=False), 4, 4).set(internal_rotation=True, conv_tol=1e-10)
    mc.fcisolver = ft.FCISolver(A.AP1roG)
    analytic, points = gradient(mc.run())[0, 2], mc.mol.atom_coords()
    assert mc.converged and mc.ci.result.energy_kind == "projected"
    step, scanner = np.zeros_like(points), mc.as_scanner()
    step[0, 2] = 2e-3
    above, below = (scanner(mc.mol.set_geom_(points + s, unit="bohr", inplace=False)) for s in (step, -step))
    assert analytic == pytest.approx((above - below) / 4e-3, abs=2e-5)


def test_a_small_selection_restarts_and_bounds_casscf():
    built = []

    def make_model(sector):
        built.append(sector)
        return A.CI(sector)

    ours, theirs = pair(mcscf.CASSCF, mean_field("n2"), 6, 6, make_model=make_model, space=ft.spaces.Selected(30))
    assert ours.converged and len(built) == 1 and ours.ci.result.n_determinants <= 30
    assert "_vector" not in vars(ours.ci)
    assert theirs.e_tot + 1e-6 < ours.e_tot < mcscf.CASCI(mean_field("n2"), 6, 6).run().e_tot
    assert ours.e_cas == pytest.approx(
        fci.direct_spin1.energy(ours.get_h1eff()[0], ours.get_h2eff(), np.asarray(ours.ci), 6, 6), abs=1e-9
    )


@pytest.mark.parametrize(
    "settings",
    [{"wfnsym": "B1"}, {"wfnsym": "A2", "spin": 2}, {"wfnsym": 3, "nroots": 3}, {"nroots": 4}, {"spin": 2}],
    ids=str,
)
def test_irrep_spin_and_roots_are_honoured(settings):
    ours, theirs = pair(mcscf.CASCI, mean_field("h2o"), 5, 6, prepare=setting(**settings))
    np.testing.assert_allclose(ours.e_tot, theirs.e_tot, atol=1e-8, rtol=0)


def test_an_open_shell_and_a_name_of_another_group():
    ours, theirs = pair(mcscf.CASSCF, mean_field("oh", method="ROHF"), 4, 5)
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-8)
    twisted = gto.M(atom="H 1 .6 .4; H -1 -.6 .4; H 1 -.6 -.4; H -1 .6 -.4", symmetry=True, verbose=0)
    ours, theirs = pair(mcscf.CASCI, scf.RHF(twisted).run(), 4, 4, prepare=setting(wfnsym="B1"))
    assert twisted.groupname == "D2" and ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-8)


@pytest.mark.parametrize("square", [0, 2])
def test_fix_spin_singles_out_a_spin(square):
    ours, theirs = (mcscf.CASCI(mean_field("h4", symmetry=False), 4, 4) for _ in range(2))
    ours.fcisolver, theirs.fcisolver.nroots = ft.FCISolver(A.CI).set(nroots=2), 36
    # PySCF's own penalty misses roots whose symmetry has no label.
    squares = np.array([fci.spin_square(vector, 4, 4)[0] for vector in theirs.run().ci])
    expected = theirs.e_tot[abs(squares - square) < 1e-6][:2]
    np.testing.assert_allclose(ours.fix_spin_(1, square).run().e_tot, expected, atol=1e-7, rtol=0)
    assert ours.fcisolver.spin_square(ours.ci[1], 4, 4)[0] == pytest.approx(square, abs=1e-6)


@pytest.mark.parametrize("make_model, keywords", [(A.CI, {}), (A.CI, {"space": "selected"}), (mps, {})])
def test_a_state_average_has_pyscfs_energies_and_gradients(make_model, keywords):
    def prepare(mc):
        return mc.fix_spin_(1.0).state_average_([0.5, 0.5])

    ours, theirs = pair(mcscf.CASSCF, mean_field("h4"), 3, 2, make_model=make_model, prepare=prepare, **keywords)
    assert ours.converged and ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)
    np.testing.assert_allclose(ours.e_states, theirs.e_states, atol=1e-5, rtol=0)
    for state in (None, 1):
        np.testing.assert_allclose(gradient(ours, state=state), gradient(theirs, state=state), atol=2e-5)


def test_mixed_averages_one_excited_state_and_other_drivers():
    mf = mean_field("h2o")

    def mixed(mc):
        solvers = [mc.fcisolver.copy().set(wfnsym=name, spin=spin) for name, spin in [("A1", 0), ("B1", 2)]]
        return mcscf.state_average_mix_(mc, solvers, [0.5, 0.5])

    ours, theirs = pair(mcscf.CASSCF, mf, 4, 4, prepare=mixed)
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)
    np.testing.assert_allclose(gradient(ours, state=1), gradient(theirs, state=1), atol=2e-5)
    for prepare in (lambda mc: mc.state_specific_(1), lambda mc: mc.newton(), lambda mc: mc.set(natorb=True)):
        ours, theirs = pair(mcscf.CASSCF, mean_field("h4"), 3, 2, prepare=prepare)
        assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)


def test_the_state_serves_as_a_ci_vector_and_a_vector_as_a_start():
    ours, theirs = pair(mcscf.CASCI, mean_field("h2o"), 4, 4, prepare=setting(nroots=2), tolerance=1e-10)
    solver, vectors = ours.fcisolver, [np.asarray(state) for state in ours.ci]
    assert abs(np.sum(ours.ci[1] * theirs.ci[1])) == pytest.approx(1)
    for name, count in [("make_rdm12", 1), ("make_rdm123", 1), ("trans_rdm12", 2), ("trans_rdm1s", 2)]:
        expected = getattr(fci.direct_spin1, name)(*vectors[:count], 4, (2, 2))
        for own, other in zip(getattr(solver, name)(*ours.ci[:count], 4, 4), expected, strict=True):
            np.testing.assert_allclose(own, other, atol=1e-12)
    for own, other in zip(solver.large_ci(ours.ci[0], 4, 4), fci.addons.large_ci(vectors[0], 4, 4), strict=True):
        assert own[0] == pytest.approx(other[0]) and own[1:] == other[1:]
    ours, theirs = pair(mcscf.CASCI, mean_field("h2o"), 4, 4, tolerance=1e-10)
    assert mrpt.NEVPT(ours).kernel() == pytest.approx(mrpt.NEVPT(theirs).kernel(), abs=1e-7)
    energy, theirs.fcisolver = theirs.e_tot, ft.FCISolver(A.CI)
    assert theirs.run().ci.result.history[0].energy == pytest.approx(energy, abs=1e-9)


def test_pyscfs_fullest_log_is_written():
    mc = mcscf.CASSCF(mean_field("h4"), 3, 2).set(verbose=5, stdout=io.StringIO())
    mc.fcisolver = ft.FCISolver(A.CI)
    mc.state_average_([0.5, 0.5]).run().analyze()
    gradient(mc, state=0)
    assert all(words in mc.stdout.getvalue() for words in ("fanci_torch.FCISolver", "S^2 = ", "Largest CI components"))


def test_what_is_not_converged_or_not_exact_warns():
    mc = mcscf.CASCI(mean_field("h2o"), 4, 4)
    mc.fcisolver = ft.FCISolver(A.CC).set(max_cycle=1)
    with pytest.warns(UserWarning, match="did not converge"):
        assert not mc.run().converged
    mc = mcscf.CASSCF(mean_field("h2o"), 4, 4).set(max_cycle_macro=1)
    mc.fcisolver = ft.FCISolver(lambda sector: A.CI(sector, ft.spaces.Excitation(2)))
    with pytest.warns(UserWarning, match="those of full CI"):
        gradient(mc.state_average_([0.5, 0.5]).run(), state=0)


def test_what_cannot_work_is_refused():
    for arguments, keywords, message in [
        ([A.CI(ft.Sector(2, 1, 1))], {}, "function from a sector"),
        ([A.CI], {"max_step": 3}, "Did you mean max_steps"),
        ([A.CI], {"optimize_orbitals": True}, "internal_rotation"),
    ]:
        with pytest.raises(InputError, match=message):
            ft.FCISolver(*arguments, **keywords)
    for mc, solver, message in [
        (mcscf.CASCI(mean_field("h2o"), 4, 4), ft.FCISolver(A.CI).set(wfnsym="Ag"), "no irrep Ag"),
        (mcscf.CASCI(mean_field("n2"), 6, 6), ft.FCISolver(A.CI).set(wfnsym="E2gx"), "subgroup"),
        (mcscf.CASCI(mean_field("h2o"), 4, 4), ft.FCISolver(A.CI).set(orbsym=[0, 1, 2, 3]), "orbsym"),
        (mcscf.CASCI(mean_field("h4", symmetry=False), 4, 4), ft.FCISolver(A.CI).set(wfnsym="B1"), "no irreps"),
        (mcscf.CASCI(mean_field("h4"), 4, 4), ft.FCISolver(A.CC, loss="residual").set(nroots=2), "penalties"),
        (mcscf.CASCI(mean_field("h4"), 4, 4), fci.addons.fix_spin_(ft.FCISolver(A.CI), ss=0.75), "no state"),
        (mcscf.UCASCI(mean_field("h3", method="UHF"), 3, 3), ft.FCISolver(A.CI), "both spins"),
    ]:
        with pytest.raises((InputError, IncompatibleError), match=message):
            mc.set(fcisolver=solver).run()


@pytest.mark.parametrize("make_model", [A.CI, A.APG])
def test_the_gpu_gives_the_cpus_average(make_model):
    def energies(device):
        mc = mcscf.CASSCF(mean_field("h4"), 3, 2).set(max_cycle_macro=1)
        mc.fcisolver = ft.FCISolver(make_model, device=device)
        return mc.state_average_([0.5, 0.5]).run().e_states

    with pretend_gpu():
        found = energies("cuda")
    np.testing.assert_allclose(found, energies("cpu"), atol=1e-6, rtol=0)
