"""A user's own parts, written with public names alone, plug in as the built-in ones do."""

import ast
import importlib
import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from own_ansatz import QuadraticPairs
from own_loss import Folded
from own_optimizer import HeavyBall
from own_space import FewDoubles

import fanci_torch as ft
from cases import A, ci_vector, hamiltonian, pyscf_fci, pyscf_sigma, randomise, rayleigh_quotient

EXAMPLES = Path(__file__).parents[1] / "examples"
SCRIPTS = sorted(EXAMPLES.glob("*.py"))


def dense(ham):
    shape = ci_vector(A.CI(ham.sector)).shape
    return np.array([pyscf_sigma(ham, unit.reshape(shape)).ravel() for unit in np.eye(np.prod(shape))])


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_a_script_converges_and_uses_public_names_alone(script, capsys):
    runpy.run_path(script, run_name="__main__")
    assert "status      converged" in capsys.readouterr().out
    for node in ast.walk(ast.parse(script.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fanci_torch"):
            assert node.module.removeprefix("fanci_torch.") in ft.__all__
            assert {alias.name for alias in node.names} <= set(importlib.import_module(node.module).__all__)
        if isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_") or node.attr == "__init__"


def test_the_planned_ansatz_is_solved_by_diis_and_has_the_energy_of_ap1rog(capsys):
    ham = hamiltonian("h2o")
    ft.testing.check_ansatz(randomise(QuadraticPairs(ham.sector)))
    expected = ft.train(A.AP1roG(ham.sector), ham).energy
    assert ft.train(QuadraticPairs(ham.sector), ham, progress=True).energy == pytest.approx(expected, abs=1e-9)
    assert "Residual by DIIS" in capsys.readouterr().out
    assert ft.train(QuadraticPairs(ham.sector), ham, optimizer="gauss_newton").energy == pytest.approx(
        expected, abs=1e-8
    )


def test_the_loss_finds_the_nearest_state_and_refuses_an_optimizer_that_needs_more():
    ham = ft.systems.hubbard(4)
    levels = np.linalg.eigvalsh(dense(ham))
    result = ft.train(A.CI(ham.sector, noise=0.1), ham, loss=Folded(-0.7), loss_tolerance=0)
    assert result.energy == pytest.approx(levels[np.abs(levels + 0.7).argmin()], abs=1e-6)
    with pytest.raises(ft.FanciError, match="GaussNewton needs more than this loss offers"):
        ft.train(A.CI(ham.sector), ham, loss=Folded(-0.7), optimizer="gauss_newton")


def test_the_optimizer_reaches_full_ci():
    ham = ft.systems.hubbard(4)
    assert ft.train(A.CI(ham.sector), ham, optimizer=HeavyBall()).energy == pytest.approx(pyscf_fci(ham)[0], abs=1e-9)


def test_the_space_spans_a_ci_and_combines_with_others():
    ham = ft.systems.hubbard(4, u=8, orbitals="site")
    inside = ci_vector(randomise(A.CI(ham.sector, FewDoubles(1)))).ravel() != 0
    assert inside.sum() == 30
    lowest = np.linalg.eigvalsh(dense(ham)[inside][:, inside])[0]
    assert ft.train(A.CI(ham.sector), ham, space=FewDoubles(1)).energy == pytest.approx(lowest, abs=1e-9)
    assert len((FewDoubles(0) | ft.spaces.Seniority(0)).occupations(ham.sector)) == 12
    assert len((FewDoubles(1) & ft.spaces.Seniority(2)).occupations(ham.sector)) == 24


@pytest.mark.parametrize(
    "choice",
    [
        "system=h_chain ansatz=quadratic_pairs",
        "system=hubbard system.nx=4 ansatz=fci ansatz.noise=0.1 loss=folded loss.target=-0.7 optimizer=torch",
        "system=hubbard system.nx=4 ansatz=fci optimizer=heavy_ball",
        "system=hubbard system.nx=4 system.orbitals=site ansatz=ci space=few_doubles optimizer=heavy_ball",
    ],
)
def test_each_runs_from_a_config_directory_resumes_and_loads(choice, command):
    line = f"fanci --config-dir {EXAMPLES / 'configs'} {choice}"
    for more in ("4 hydra.run.dir=whole", "2 hydra.run.dir=parts", "4 hydra.run.dir=parts trainer.resume=parts"):
        assert command(f"{line} trainer.max_steps={more}").code == 0
    whole, parts = (json.loads(Path(name, "result.json").read_text()) for name in ("whole", "parts"))
    assert parts["steps"] == 4 and parts["energy"] == pytest.approx(whole["energy"], abs=1e-12)
    model, ham = ft.load("parts"), ft.analysis.Wavefunction("parts").hamiltonian
    np.testing.assert_allclose(ci_vector(model), ci_vector(ft.load("whole")), atol=1e-10)
    if parts["energy_kind"] == "variational":
        assert rayleigh_quotient(model, ham) == pytest.approx(parts["energy"], abs=1e-10)


class Enumerating(ft.spaces.Sampler):
    """Every determinant, as often as it is expected."""

    def draw(self, model, n_samples, overlaps, last):
        occ = ft.spaces.Full().occupations(model.sector)
        weights = overlaps(occ).abs().square()
        return ft.spaces.Draw(occ, n_samples * weights / weights.sum())


def test_a_sampler_of_ones_own_is_used():
    ham = ft.systems.hubbard(4, orbitals="site")
    result = ft.train(A.RBM(ham.sector), ham, space=ft.spaces.Sampled(sampler=Enumerating()), max_steps=3)
    assert result.energy == pytest.approx(rayleigh_quotient(result.model, ham), abs=1e-10)


class RankByRank(ft.spaces.Domain):
    def n_rows(self, sector):
        return ft.spaces.Full().estimate(sector)

    def begin(self, task, saved):
        return Widening(task, saved["rank"] if saved else 2)


class Widening(ft.spaces.Course):
    def __init__(self, task, rank):
        super().__init__(task)
        self.rank = rank - 1
        self.renew(0, [])

    def renew(self, step, states):
        self.rank += 1
        self.is_settled = self.rank == 4
        self.bind(self.task.ham, ft.spaces.Excitation(self.rank))
        return True

    def state(self):
        return {"rank": self.rank}


def test_a_domain_of_ones_own_changes_as_the_run_goes():
    ham = hamiltonian("h4")
    result = ft.train(A.CI(ham.sector), ham, space=RankByRank())
    assert result.converged and result.energy == pytest.approx(pyscf_fci(ham)[0], abs=1e-9)


class Angle(ft.Ansatz, ft.protocols.HasClosedForm):
    """cos θ |20> + sin θ |02>."""

    def __init__(self, sector):
        super().__init__(sector)
        self.angle = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

    def overlap(self, occ):
        return occ[:, 0] * self.angle.cos() + occ[:, 1] * self.angle.sin()

    def closed_form(self, loss, problem):
        return AngleEnergy(problem, 2) if loss.is_energy and not loss.is_penalised and problem.space.is_full else None


class AngleEnergy(ft.losses.Objective):
    def evaluate(self):
        angle, h, g = self.problem.model.angle, self.problem.ham.one_body[0], self.problem.ham.two_body[1]
        gap = 2 * (h[1, 1] - h[0, 0]) + g[1, 1, 1, 1] - g[0, 0, 0, 0]
        energy = gap * angle.sin() ** 2 + g[0, 1, 0, 1] * (2 * angle).sin()
        return ft.losses.Evaluation(energy, energy.detach(), angle.new_zeros(1))


@pytest.mark.parametrize(
    ("options", "route"),
    [
        ({"optimizer": "lbfgs"}, "closed form"),
        ({"optimizer": "lbfgs", "route": "general"}, "listed determinants"),
        ({"optimizer": "gauss_newton"}, "listed determinants"),
    ],
)
def test_a_closed_form_of_ones_own_is_taken_where_it_serves_and_the_header_says_so(options, route, capsys):
    ham = hamiltonian("h2")
    result = ft.train(Angle(ham.sector), ham, progress=True, **options)
    assert f"route       {route}" in capsys.readouterr().out
    assert result.energy == pytest.approx(pyscf_fci(ham)[0], abs=1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_a_combination_gives_its_parts_one_type(dtype):
    ham = hamiltonian("h4")
    trained = ft.train(A.AP1roG(ham.sector), ham, dtype=dtype, max_steps=2).model
    for combined in (trained * A.MLP(ham.sector), A.Neural(trained)):
        assert {tensor.dtype for tensor in combined.parameters()} == {torch.promote_types(dtype, torch.float64)}
        np.testing.assert_allclose(ci_vector(combined), ci_vector(trained), atol=1e-14)
