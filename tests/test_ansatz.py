import copy
import functools
import itertools

import pytest
import torch
from torch import nn

import algebra
import fanci_torch as ft
from cases import MODELS, SECTORS, A, Gutzwiller, randomise
from fanci_torch.ansatz.amplitudes import Amplitudes
from fanci_torch.ansatz.parameters import RealParameters, cast

DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])


@functools.singledispatch
def state_of(model):
    """The model's state, built from its parameters by the operator algebra."""
    raise NotImplementedError


@state_of.register
def _(model: A.CI):
    dets = map(algebra.determinant, model.support.occupations(model.sector))
    return dict(zip(dets, model.coefficients.tolist(), strict=True))


@state_of.register
def _(model: A.CC):
    sector, reference = model.sector, algebra.determinant(model.sector.reference)
    flips = [set(algebra.determinant(row)) for row in model.excitations]
    wanted = [set(det) ^ set(reference) for det in algebra.sector_determinants(sector)]
    assert sorted(map(sorted, flips)) == sorted(sorted(f) for f in wanted if len(f) // 2 in model.ranks)
    cluster = [
        (t, sorted(flip - set(reference)), sorted(flip & set(reference), reverse=True))
        for t, flip in zip(model.amplitudes.tolist(), flips, strict=True)
    ]
    return algebra.exponential(cluster, {reference: 1.0})


@state_of.register
def _(model: A.APG):
    pairs = list(itertools.combinations(range(model.sector.n_spin_orbitals), 2))
    geminals = [[(c, pair, ()) for c, pair in zip(row, pairs, strict=True)] for row in model.coefficients.tolist()]
    return algebra.product(geminals, algebra.VACUUM)


@state_of.register
def _(model: A.APIG):
    size = model.sector.n_orbitals
    geminals = [[(c, (i, i + size), ()) for i, c in enumerate(row)] for row in model.coefficients.tolist()]
    return algebra.product(geminals, algebra.VACUUM)


@state_of.register
def _(model: A.AP1roG):
    size, reference = model.sector.n_orbitals, algebra.determinant(model.sector.reference)
    virtual = [a for a in range(size) if a not in reference]
    geminals = [
        [(1.0, (i, i + size), ()), *((c, (a, a + size), ()) for a, c in zip(virtual, row, strict=True))]
        for i, row in zip(reference, model.coefficients.tolist(), strict=False)
    ]
    state = algebra.product(geminals, algebra.VACUUM)
    return {det: c / state[reference] for det, c in state.items()}


@state_of.register
def _(model: A.MPS):
    size, state = model.sector.n_orbitals, {}
    if model.sites == "spatial":
        creators = [[(), (k,), (k + size,), (k, k + size)] for k in range(size)]
    else:
        creators = [[(), (k + spin * size,)] for k in range(size) for spin in (0, 1)]
    for states in itertools.product(range(len(creators[0])), repeat=len(creators)):
        string = sum((site[n] for site, n in zip(creators, states, strict=True)), ())
        if len(string) == model.sector.n_alpha + model.sector.n_beta:
            matrices = [tensor[:, n] for tensor, n in zip(model.tensors, states, strict=True)]
            state |= algebra.apply([(functools.reduce(torch.mm, matrices).item(), string, ())], algebra.VACUUM)
    return state


@state_of.register
def _(model: A.MLP):
    state = {}
    for det in algebra.sector_determinants(model.sector):
        x = algebra.occupations([det], model.sector.n_spin_orbitals)[0] - model.sector.reference
        h = x = x.to(model.readout.dtype)
        for layer in model.layers:
            h = torch.sin(layer.weight @ h + layer.bias)
        state[det] = ((1 + 0.1 * (model.readout * h).sum()) * (model.exponent * x).sum().exp()).item()
    return state


@state_of.register
def _(model: Gutzwiller):
    size = model.sector.n_orbitals
    dets = algebra.sector_determinants(model.sector)
    return {det: torch.exp(-model.g * sum(p + size in det for p in det)).item() for det in dets}


@state_of.register
def _(model: A.Product):
    left, right = map(state_of, model.parts)
    return {det: c * right.get(det, 0) for det, c in left.items()}


@state_of.register
def _(model: A.Sum):
    left, right = map(state_of, model.parts)
    return {det: left.get(det, 0) + right.get(det, 0) for det in left | right}


def applies(name, sector):
    if name in ("apig", "ap1rog", "doci", "nested"):
        return sector.n_alpha == sector.n_beta
    return not name.startswith("apg") or (sector.n_alpha + sector.n_beta) % 2 == 0


PAIRINGS = [(name, key) for name in MODELS for key, sector in SECTORS.items() if applies(name, sector)]


def assert_equals_algebra(model, dets):
    sector, state = model.sector, state_of(model)
    inside = set(algebra.sector_determinants(sector))
    values = model(algebra.occupations(dets, sector.n_spin_orbitals))
    expected = torch.tensor([state.get(det, 0) * (det in inside) for det in dets], dtype=values.dtype)
    assert expected.any()
    torch.testing.assert_close(values, expected, rtol=1e-12, atol=1e-13)
    assert not values[expected == 0].any()


@DTYPES
@pytest.mark.parametrize(("name", "sector"), PAIRINGS)
def test_equals_the_operator_algebra_on_all_of_fock_space(name, sector, dtype):
    size = SECTORS[sector].n_spin_orbitals
    dets = [det for count in range(size + 1) for det in itertools.combinations(range(size), count)]
    assert_equals_algebra(randomise(MODELS[name](SECTORS[sector]), dtype), dets)


@pytest.mark.parametrize("name", ["fci", "ccsd", "ap1rog", "apig", "apg"])
def test_equals_the_operator_algebra_beyond_64_orbitals(name):
    # Symmetry keeps the sector small enough for the algebra.
    irreps = [p % 8 for p in range(66)]
    sector = ft.Sector(66, 1, 1, reference=[int(p == 64) for p in range(66)] * 2, irreps=irreps)
    assert_equals_algebra(randomise(MODELS[name](sector)), algebra.spin_determinants(sector))


@pytest.mark.parametrize(("name", "sector"), PAIRINGS)
def test_starts_with_the_reference_at_plus_one(name, sector):
    model = MODELS[name](SECTORS[sector])
    assert model(model.sector.reference).item() == pytest.approx(2 if name == "nested" else 1, abs=0.45)


@DTYPES
@pytest.mark.parametrize("point", ["start", "random"])
@pytest.mark.parametrize("name", MODELS)
def test_gradcheck_and_jacobian(name, point, dtype):
    model = MODELS[name](SECTORS["closed"])
    cast(randomise(model, dtype) if point == "random" else model, dtype)
    occ = algebra.occupations(algebra.sector_determinants(model.sector), 8)
    names, tensors = zip(*model.named_parameters(), strict=True)

    def overlaps(*values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), (occ,))

    assert torch.autograd.gradcheck(overlaps, [t.detach().requires_grad_() for t in tensors], fast_mode=True)
    assert_jacobian_matches_backward(model, occ)


def assert_jacobian_matches_backward(model, occ, budget=2**30):
    amplitudes, parameters = Amplitudes(model, occ.bool(), budget), RealParameters(model)
    jacobian = amplitudes.jacobian()
    assert jacobian.any()
    for unit in (1, -1j) if jacobian.is_complex() else (1,):
        weights = unit * torch.randn(len(occ), dtype=torch.float64)
        expected = parameters.gradient((weights * model(occ)).real.sum())
        torch.testing.assert_close((weights.to(jacobian.dtype) @ jacobian).real, expected)
        torch.testing.assert_close(parameters.gradient((weights * amplitudes()).real.sum()), expected)


@pytest.mark.parametrize("name", MODELS)
def test_batches_and_chunks_do_not_matter(name):
    model = randomise(MODELS[name](SECTORS["scattered"]))
    occ = algebra.occupations(algebra.spin_determinants(model.sector), 10)
    values, picks = model(occ), torch.randint(len(occ), (3, 7))
    torch.testing.assert_close(model(occ[picks].bool()), values[picks])
    torch.testing.assert_close(model(occ[0].to(torch.int8)), values[0])
    assert model(occ[:0]).shape == (0,)
    torch.testing.assert_close(copy.deepcopy(model)(occ), values)
    budget = 9 * model._bytes_per_determinant()
    torch.testing.assert_close(Amplitudes(model, occ.bool(), budget)(), values)
    assert_jacobian_matches_backward(model, occ, budget)


def test_shared_and_frozen_parameters():
    sector = SECTORS["closed"]
    shared, frozen = randomise(A.CC(sector)), A.MPS(sector).requires_grad_(False)
    occ = algebra.occupations(algebra.sector_determinants(sector), 8)
    assert_jacobian_matches_backward(shared * shared + frozen * shared, occ)


def test_jacobian_of_an_ansatz_that_vmap_cannot_batch():
    class Branching(ft.Ansatz):
        def __init__(self, sector):
            super().__init__(sector)
            self.weights = nn.Parameter(torch.randn(8, dtype=torch.float64))

        def overlap(self, occ):
            return torch.stack([self.weights[row.nonzero()].prod() for row in occ])

    sector = SECTORS["closed"]
    assert_jacobian_matches_backward(Branching(sector), algebra.occupations(algebra.sector_determinants(sector), 8))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: A.APIG(SECTORS["doublet"]), "this system has 3 and 2.\nFor an open shell"),
        (lambda: A.AP1roG(ft.Sector(2, 1, 1, reference=[1, 0, 0, 1])), "closed-shell reference"),
        (lambda: A.APG(SECTORS["doublet"]), "even number"),
        (lambda: A.CC(SECTORS["closed"], ranks=2), r"such as \[1, 2\]"),
        (lambda: A.MPS(SECTORS["closed"], sites="spatal"), "Did you mean spatial"),
        (lambda: A.CC(SECTORS["closed"]) * A.CC(SECTORS["triplet"]), "different sectors"),
        (lambda: A.CC(SECTORS["closed"])(torch.ones(4)), r"shape \(..., 8\)"),
        (lambda: A.CC(SECTORS["closed"])(torch.full((8,), 2)), "0 or 1"),
    ],
)
def test_misuse_is_explained(action, message):
    with pytest.raises(ft.FanciError, match=message):
        action()
