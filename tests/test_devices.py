"""One code path for every device.

Under `torch.device("meta")`, a tensor made without `device=` lands on the meta device and fails as soon as it
meets data, as a CPU tensor would among CUDA ones.
"""

import contextlib
import itertools

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import fanci_torch as ft
from benchmarks.operations import STEPS
from cases import MODELS, MULTILINEAR, SECTORS, exact, hamiltonian
from fanci_torch.integrals.action import choice as action

LOSSES = ["residual", "energy", "variance", "overlap"]
OPTIMIZERS = ["adam", "lbfgs", "gauss_newton", "diis", "davidson", "sweep", "sr"]


def can_work(name, loss, optimizer):
    is_ci = name in ("fci", "cisd", "doci")
    if optimizer == "diis":
        return loss == "residual" and (
            is_ci or name in ("ccd", "ccsd", "ccsdt", "ccsdtq", "ap1rog", "ap1rog_sd", "seniority_cc")
        )
    if optimizer == "sr":
        return loss == "energy" and (name in THOROUGH or MODELS[name](SECTORS["closed"]).is_network)
    if optimizer == "sweep":
        return loss == "energy" and name in MULTILINEAR
    return optimizer != "davidson" or (is_ci and loss == "energy")


# Losses and optimizers see an ansatz only through its overlaps and their derivatives. So a few ansätze meet every
# pairing, and the rest one that takes a gradient and one that takes the Jacobian.
THOROUGH = ("fci", "ccsd", "ap1rog", "apg_mlp")
SOME = [("energy", "adam"), ("residual", "gauss_newton")]
PAIRINGS = [
    (name, loss, optimizer)
    for name, loss, optimizer in itertools.product(MODELS, LOSSES, OPTIMIZERS)
    if can_work(name, loss, optimizer)
    and (name in THOROUGH or (loss, optimizer) in SOME or optimizer in OPTIMIZERS[3:])
]


def short_run(name, loss, optimizer, context=None, system="h4", **options):
    ham = hamiltonian(system)
    loss = ft.losses.Overlap(exact(system)[1]) if loss == "overlap" else loss
    optimizer = ft.optim.LBFGS(iterations=2) if optimizer == "lbfgs" else optimizer
    torch.manual_seed(0)
    with context or contextlib.nullcontext():
        result = ft.train(
            MODELS[name](ham.sector),
            ham,
            loss=loss,
            optimizer=optimizer,
            **{"max_steps": 2, "device": "cpu"} | options,
        )
        assert result.model(ham.sector.reference).device.type == options.get("device", "cpu")
    return result.energy


@pytest.mark.parametrize(("name", "loss", "optimizer"), PAIRINGS)
def test_no_tensor_is_made_on_the_default_device(name, loss, optimizer):
    assert short_run(name, loss, optimizer, torch.device("meta")) == short_run(name, loss, optimizer)


@pytest.mark.parametrize(
    "options",
    [
        {"dtype": "complex128"},
        {"dtype": "float32"},
        {"memory_gb": 1e-5},
        {"directory": "run", "overwrite": True},
    ],
    ids=str,
)
@pytest.mark.parametrize(("name", "optimizer"), [("fci", "davidson"), ("apg_mlp", "gauss_newton")])
def test_nor_with_strings_chunks_or_other_dtypes(name, optimizer, options, monkeypatch):
    monkeypatch.setattr(action, "STORED_FULL_SPACE_LIMIT", 0)
    assert short_run(name, "energy", optimizer, torch.device("meta"), **options) == short_run(
        name, "energy", optimizer, **options
    )


@pytest.mark.parametrize("name", ["backflow", "transformer", "apig"])
@pytest.mark.parametrize(
    "options",
    [{"space": ft.spaces.Selected(8, 1), "pt2": True}, {"space": ft.spaces.Sampled(16, 8, 1, 2)}],
    ids=["selected", "sampled"],
)
@pytest.mark.filterwarnings("ignore:The chains")
def test_nor_with_selection_or_sampling(name, options):
    assert short_run(name, "energy", "sr", torch.device("meta"), **options) == short_run(
        name, "energy", "sr", **options
    )


def test_the_check_catches_a_missing_device():
    class Careless(ft.ansatz.CI):
        def evaluate(self, plan):
            return super().evaluate(plan) * torch.ones(len(plan))

    ham = hamiltonian("h4")
    with torch.device("meta"), pytest.raises(RuntimeError):
        ft.train(Careless(ham.sector), ham, device="cpu")


class HostTraffic(TorchDispatchMode):
    """Records, from the second step on, the operators that would move more than scalars or size an output by data."""

    def __init__(self):
        super().__init__()
        self.watching, self.found, self.count = False, set(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if self.watching:
            self.count += 1
            masks = [t for t in tree_leaves(args[1:2]) if torch.is_tensor(t) and t.dtype == torch.bool]
            is_plain_index = func is torch.ops.aten.index.Tensor and not masks
            if torch.Tag.dynamic_output_shape in func.tags and not is_plain_index:
                self.found.add(str(func))
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    ("name", "loss", "optimizer"),
    [p for p in PAIRINGS if p[0] in THOROUGH or p[1] == "residual"],
)
def test_a_step_sends_only_scalars_to_the_host(name, loss, optimizer, monkeypatch):
    traffic = HostTraffic()
    for method in ("cpu", "numpy", "tolist"):
        original = getattr(torch.Tensor, method)

        def guarded(tensor, *args, _original=original, _method=method, **kwargs):
            if traffic.watching and tensor.numel() > 4:
                traffic.found.add(_method)
            return _original(tensor, *args, **kwargs)

        monkeypatch.setattr(torch.Tensor, method, guarded)

    def watched(step):
        def wrapper(self):
            # The first step may still build a plan.
            traffic.watching, wrapper.calls = wrapper.calls > 0, wrapper.calls + 1
            advanced = step(self)
            traffic.watching = False
            return advanced

        wrapper.calls = 0
        return wrapper

    for stepper in [*ft.optim.base.Stepper.__subclasses__(), *ft.optim.base.CarriesOn.__subclasses__()]:
        monkeypatch.setattr(stepper, "step", watched(stepper.step))
    short_run(name, loss, optimizer, traffic, tolerance=0)
    assert traffic.count and not traffic.found


@pytest.mark.parametrize("name", STEPS)
def test_a_step_takes_no_more_operators_on_ten_times_as_many_determinants(name):
    small, large = STEPS[name](0, "cpu"), STEPS[name](1, "cpu")
    assert large.n_determinants > 9 * small.n_determinants
    assert 0 < large.operators <= small.operators and 0 < large.waits <= small.waits


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("strings", [False, True])
def test_cuda_gives_the_cpu_energies(strings, monkeypatch):
    monkeypatch.setattr(action, "STORED_FULL_SPACE_LIMIT", 0 if strings else 10**6)
    for pairing in PAIRINGS:
        assert short_run(*pairing, device="cuda") == pytest.approx(short_run(*pairing), abs=1e-6), pairing


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_cuda_checkpoint_loads_on_either_device():
    ham = hamiltonian("h4")
    ft.train(MODELS["apg_mlp"](ham.sector), ham, device="cuda", max_steps=2, directory="run")
    on_cpu, on_gpu = (ft.load("run", device)(ham.sector.reference) for device in ("cpu", "cuda"))
    torch.testing.assert_close(on_gpu.cpu(), on_cpu)
