"""The space, loss and optimizer of a run: what was asked for, and what suits the ansatz for the rest."""

from collections.abc import Callable
from typing import Any, NamedTuple

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.description import same_form
from fanci_torch.determinants.seniority import Seniority
from fanci_torch.determinants.space import Space, members
from fanci_torch.determinants.string_spaces import Excitation, Full
from fanci_torch.errors import IncompatibleError, require_choice
from fanci_torch.evaluation.parameters import RealParameters, model_dtype
from fanci_torch.losses import Energy, Residual, Variance
from fanci_torch.losses.base import Loss
from fanci_torch.losses.closed_forms.pairs import PairResidual
from fanci_torch.optim import DIIS, LBFGS, SR, Continuation, Davidson, GaussNewton, Sweep, Torch
from fanci_torch.optim.base import Optimizer
from fanci_torch.spaces.course import Determinants
from fanci_torch.spaces.sampling import Sampled
from fanci_torch.spaces.selection import Selected

_SPACES: dict[str, Callable[[], Determinants]] = {
    "full": Full,
    "excitation": Excitation,
    "seniority": Seniority,
    "selected": Selected,
    "sampled": Sampled,
}
_LOSSES: dict[str, Callable[[], Loss]] = {"residual": Residual, "energy": Energy, "variance": Variance}
_OPTIMIZERS: dict[str, Callable[[], Optimizer]] = {
    "adam": lambda: Torch("Adam", lr=1e-2, schedule="CosineAnnealingLR"),
    "lbfgs": LBFGS,
    "gauss_newton": GaussNewton,
    "diis": DIIS,
    "davidson": Davidson,
    "sweep": Sweep,
    "sr": SR,
    "continuation": Continuation,
}
# Gauss-Newton is the default up to this many operations in a step. L-BFGS is slow on a squared residual,
# whose condition number is squared too, and soon overtakes it on the energy.
_LEAST_SQUARES_FLOPS, _ENERGY_FLOPS = 5e10, 5e8


class Choices(NamedTuple):
    space: Determinants
    cutoff: Space
    loss: Loss
    optimizer: Optimizer


def choose(model: Ansatz, space: Any, loss: Any, optimizer: Any, budget: int) -> Choices:
    """Fill in what is None, and refuse a pairing that cannot work."""
    space, loss = _named("space", space, Determinants, _SPACES), _named("loss", loss, Loss, _LOSSES)
    if callable(optimizer):
        optimizer = optimizer() if optimizer in _OPTIMIZERS.values() else Torch(optimizer)
    optimizer = _named("optimizer", optimizer, Optimizer, _OPTIMIZERS)
    if isinstance(space, Selected | Sampled):
        return _choose_unlisted(model, space, loss or Energy(), optimizer, budget)
    support, projection = model.formula_support(), model.projection_space()
    if loss is None:
        by_projection = isinstance(optimizer, DIIS | Continuation) or (
            projection is not None and not isinstance(optimizer, Davidson | Sweep | SR)
        )
        loss = Residual() if by_projection else Energy()

    if loss.is_variational:
        cutoff = space or Full()
        space = support if space is None or same_form(space, support) else support & space
    else:
        cutoff, space = Full(), space or projection or support
    if optimizer is None:
        optimizer = _default_optimizer(model, space.estimate(model.sector), loss, budget)
        if (
            isinstance(loss, Residual)
            and loss.state is None
            and projection is not None
            and _is_square(model, space, projection)
        ):
            optimizer = DIIS()
    optimizer.check(model, loss)
    if isinstance(optimizer, DIIS) and not _is_square(model, space, projection or support):
        raise IncompatibleError(
            f"DIIS needs just one equation for each parameter of {model.display_name}, and {space} gives others.\n"
            "Leave the space at its default, or use optimizer=gauss_newton for a least-squares solution."
        )
    if isinstance(optimizer, DIIS) and PairResidual.can_replace(loss, model):
        loss = PairResidual()
    return Choices(space, cutoff, loss, optimizer)


def _choose_unlisted(
    model: Ansatz, space: Selected | Sampled, loss: Loss, optimizer: Optimizer | None, budget: int
) -> Choices:
    if isinstance(space, Sampled):
        optimizer = optimizer or SR()
        if loss.is_penalised:
            raise IncompatibleError("Penalties need listed determinants, not samples.\nUse space=selected.")
        if not (isinstance(loss, Energy) and optimizer.takes_samples):
            raise IncompatibleError(
                f"Samples give a noisy energy, which {loss} by {optimizer} cannot use.\n"
                "Use loss=energy with optimizer=sr or optimizer=adam."
            )
    elif isinstance(optimizer, DIIS | Continuation):
        raise IncompatibleError(
            f"{optimizer} needs a fixed set of equations, not a selection.\nUse optimizer=gauss_newton."
        )
    else:
        optimizer = optimizer or _default_optimizer(model, space.size, loss, budget)
        if (
            isinstance(optimizer, Davidson)
            and optimizer.root == "auto"
            and optimizer.roots == 1
            and not loss.is_penalised
        ):
            # The first selections are as truncated as CISD, and later ones follow whichever state they gave.
            optimizer = Davidson(optimizer.subspace, "start")
    if not model.formula_support().contains(model.sector, model.sector.reference[None]).all():
        raise IncompatibleError(f"{space} starts from the reference, where the model is 0.\nUse a listed space.")
    optimizer.check(model, loss)
    return Choices(space, Full(), loss, optimizer)


def _named(kind: str, choice: Any, base: Any, presets: dict[str, Any]) -> Any:
    if choice is None or isinstance(choice, base):
        return choice
    name = require_choice(f"A {kind} given by name", choice, ["auto", *presets])
    return None if name == "auto" else presets[name]()


def _default_optimizer(model: Ansatz, n_rows: int, loss: Loss, budget: int) -> Optimizer:
    if model.is_linear and isinstance(loss, Energy):
        return Davidson()
    if model.is_network and isinstance(loss, Energy):
        return SR()
    n_parameters = len(RealParameters(model))
    # The residual and the variance also need the determinants that H reaches from the space.
    if isinstance(loss, Residual | Variance):
        reach = model.formula_support() if isinstance(loss, Residual) else Full()
        n_rows = max(n_rows, min(reach.estimate(model.sector), 100 * n_rows))
    fits = 4 * n_rows * n_parameters * model_dtype(model).itemsize <= budget
    flops = 2 * n_rows * n_parameters * min(n_rows, n_parameters) * model.jacobian_cost()
    is_quick = flops <= (_ENERGY_FLOPS if isinstance(loss, Energy) else _LEAST_SQUARES_FLOPS)
    return GaussNewton() if fits and is_quick else LBFGS()


def _is_square(model: Ansatz, space: Space, own: Space) -> bool:
    """Whether `space` is `own`, which holds just the determinants that the model's parameters lead."""
    sector = model.sector
    if space is own:
        return True
    if space.estimate(sector) > 100 * own.estimate(sector):
        return False
    return members(space, sector).bits.equal(members(own, sector).bits)
