"""The space, loss and optimizer of a run: what was asked for, and what suits the ansatz for the rest."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.description import same_form
from fanci_torch.determinants.seniority import Seniority
from fanci_torch.determinants.space import Space, can_be_listed
from fanci_torch.determinants.string_spaces import Excitation, Full
from fanci_torch.errors import IncompatibleError, require_choice
from fanci_torch.evaluation.matrix_product import can_be_swept
from fanci_torch.evaluation.parameters import RealParameters, cast, model_dtype
from fanci_torch.evaluation.protocols import Selective, is_linear, jacobian_cost, projection_space, store
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.integrals.action.tables import require_compilable
from fanci_torch.integrals.integrals import require_real_symmetric
from fanci_torch.losses import Energy, Residual, TwoSidedEnergy, Variance
from fanci_torch.losses.base import Loss, Problem, closed_form_of
from fanci_torch.optim import DIIS, DMRG, LBFGS, SR, Continuation, Davidson, GaussNewton, NewtonCG, Sweep, Torch
from fanci_torch.optim.base import Optimizer
from fanci_torch.optim.right_davidson import RightDavidson
from fanci_torch.orbitals.mean_field import is_led_by_reference
from fanci_torch.spaces.course import Domain, Listing
from fanci_torch.spaces.monte_carlo import Sampled
from fanci_torch.spaces.selection import Selected

_SPACES: dict[str, Callable[[], Space | Domain]] = {
    "full": Full,
    "excitation": Excitation,
    "seniority": Seniority,
    "selected": Selected,
    "sampled": lambda: Sampled(n_chains=None, final_batches=None),
}
_LOSSES: dict[str, Callable[[], Loss]] = {
    "residual": Residual,
    "energy": Energy,
    "variance": Variance,
    "two_sided": TwoSidedEnergy,
}
_OPTIMIZERS: dict[str, Callable[[], Optimizer]] = {
    "adam": lambda: Torch("Adam", lr=1e-2, schedule="CosineAnnealingLR"),
    "lbfgs": LBFGS,
    "gauss_newton": GaussNewton,
    "newton_cg": NewtonCG,
    "diis": DIIS,
    "davidson": Davidson,
    "sweep": Sweep,
    "dmrg": DMRG,
    "sr": lambda: SR(damping=None, rows=None, momentum=None),
    "continuation": Continuation,
}
# Gauss-Newton is the default up to this many operations in a step. L-BFGS is slow on a squared residual,
# whose condition number is squared too, and soon overtakes it on the energy.
_LEAST_SQUARES_FLOPS, _ENERGY_FLOPS = 5e10, 5e8
# SR fits a thousand determinants at a time, and crawls once those are a small share of the space.
_ROWS_FOR_SR = 10_000
# About the least that a listed determinant takes in H's product, in a plan and in an optimizer.
_BYTES_TO_TRAIN = 1000
# Among localised orbitals, so many determinants are sampled even if they fit.
_SOONER_SAMPLED = 5_000_000
# On a CPU, more steps gain more than larger ones do.
_AUTO_SAMPLES = 512


class Choices(NamedTuple):
    domain: Domain
    loss: Loss
    optimizer: Optimizer


def choose(
    model: Ansatz,
    ham: Hamiltonian,
    space: Any,
    loss: Any,
    optimizer: Any,
    budget: int,
    resumed: str = "",
    route: str = "auto",
) -> Choices:
    """Fill in what is None, and refuse a pairing that cannot work. `resumed` names a stored run's optimizer."""
    space, loss = _named("space", space, Space | Domain, _SPACES), _named("loss", loss, Loss, _LOSSES)
    if callable(optimizer):
        is_ours = isinstance(optimizer, type) and issubclass(optimizer, Optimizer)
        optimizer = optimizer() if is_ours else Torch(optimizer)
    optimizer = _named("optimizer", optimizer, Optimizer, _OPTIMIZERS)
    if isinstance(optimizer, Davidson) and not ham.is_hermitian:
        optimizer = RightDavidson(optimizer.subspace, optimizer.root, optimizer.roots)
    is_projected = projection_space(model) is not None
    if loss is None:
        wanted = (optimizer and optimizer.solves) or ("equations" if is_projected or not ham.is_hermitian else "energy")
        loss = Residual() if wanted == "equations" and (not isinstance(space, Domain) or space.is_fixed) else Energy()
    domain = space if isinstance(space, Domain) else Listing(model, loss, space)
    _check_hamiltonian(ham, domain, loss, optimizer)
    if ham.is_complex:
        cast(model, model_dtype(model).to_complex())
    if space is None and ham.is_real_symmetric:
        domain = _unlisted(model, ham, loss, optimizer, budget) or domain
    # A part sees other determinants than the whole does, so it holds all its space, or the selection that it came with.
    for part in model.modules():
        if part is not model and isinstance(part, Selective) and part.training_cutoff.is_full:
            store(part, None)
    domain.prepare(model, ham, loss, budget)
    if optimizer is None and route == "auto" and _suits_dmrg(model, ham, domain, loss, budget):
        optimizer = DMRG()
    if optimizer is None and not ham.is_hermitian and _is_eigenproblem(model, domain, loss):
        optimizer = RightDavidson()
    if optimizer is None:
        by_diis = is_projected and domain.is_square and loss.is_projection and not loss.holds_states
        optimizer = DIIS() if by_diis else _default_optimizer(model, domain, loss, budget)
        if isinstance(optimizer, NewtonCG) and resumed == repr(SR()):
            # A stored run may have SR as its default at any size.
            optimizer = SR()
    _check(model, domain, loss, optimizer)
    return Choices(domain, loss, optimizer)


def _unlisted(model: Ansatz, ham: Hamiltonian, loss: Loss, optimizer: Optimizer | None, budget: int) -> Domain | None:
    """For a model with too many determinants. A CI is meant to be exact, and a closed form lists nothing."""
    support, sector = model.formula_support(), model.sector
    fits = can_be_listed(support, sector, _BYTES_TO_TRAIN)
    if not loss.is_variational or is_linear(model) or (fits and support.estimate(sector) <= _SOONER_SAMPLED):
        return None
    if closed_form_of(loss, Problem(model, ham, support, budget)):
        return None
    if not support.contains(sector, sector.reference[None]):
        return None
    if not is_led_by_reference(ham):
        can_sample = loss.is_energy and (optimizer is None or optimizer.takes_samples)
        return Sampled(_AUTO_SAMPLES, None, final_batches=None) if can_sample else None
    if fits:
        return None
    warnings.warn(
        f"{model.display_name} has too many determinants to list, so {Selected().size} are selected. "
        "space=selected with space.size sets their number.",
        stacklevel=5,
    )
    return Selected()


def _suits_dmrg(model: Ansatz, ham: Hamiltonian, domain: Domain, loss: Loss, budget: int) -> bool:
    if not (domain.is_full and can_be_swept(model)):
        return False
    return isinstance(closed_form_of(loss, Problem(model, ham, Full(), budget)), DMRG.needs)


def _is_eigenproblem(model: Ansatz, domain: Domain, loss: Loss) -> bool:
    if not (is_linear(model) and loss.is_plain_projection and isinstance(domain, Listing)):
        return False
    return domain.is_square or same_form(domain.space, model.formula_support())


def _check_hamiltonian(ham: Hamiltonian, domain: Domain, loss: Loss, optimizer: Optimizer | None) -> None:
    if isinstance(domain, Selected | Sampled):
        require_compilable(ham, "Sampling" if domain.is_stochastic else "Selecting determinants")
    if isinstance(optimizer, DMRG):
        require_real_symmetric(ham, "DMRG", "Leave the optimizer at auto, which lists the determinants.")
    if not (loss.is_projection or ham.is_hermitian):
        raise IncompatibleError(
            f"The loss {loss} needs a Hermitian H: for this non-Hermitian one the Rayleigh quotient is no bound.\n"
            "Use loss=residual, the projected equations, with optimizer=auto."
        )


def _check(model: Ansatz, domain: Domain, loss: Loss, optimizer: Optimizer) -> None:
    if domain.is_stochastic and not (loss.is_energy and optimizer.takes_samples):
        raise IncompatibleError(
            f"Samples give a noisy energy, which {loss} by {optimizer} cannot use.\n"
            "Use loss=energy with optimizer=sr or optimizer=adam."
        )
    if optimizer.solves == "equations" and not domain.is_fixed:
        raise IncompatibleError(
            f"{optimizer} needs a fixed set of equations, not a selection.\nUse optimizer=gauss_newton."
        )
    optimizer.check(model, loss)
    if isinstance(optimizer, RightDavidson) and not _is_eigenproblem(model, domain, loss):
        raise IncompatibleError(
            f"{optimizer} needs the plain equations on the determinants of the CI itself, and this is {loss} on "
            f"{domain}.\nLeave the space and the loss at their defaults, or use optimizer=gauss_newton."
        )
    if optimizer.needs_square and not domain.is_square:
        raise IncompatibleError(
            f"{optimizer} needs just one equation for each parameter of {model.display_name}, and {domain} gives "
            "others.\nLeave the space at its default, or use optimizer=gauss_newton for a least-squares solution."
        )


def _named(kind: str, choice: Any, base: Any, presets: dict[str, Any]) -> Any:
    if choice is None or isinstance(choice, base):
        return choice
    name = require_choice(f"A {kind} given by name", choice, ["auto", *presets])
    return None if name == "auto" else presets[name]()


def _default_optimizer(model: Ansatz, domain: Domain, loss: Loss, budget: int) -> Optimizer:
    if domain.is_stochastic:
        return _OPTIMIZERS["sr"]()
    if loss.is_energy and model.is_network:
        return SR() if domain.n_rows(model.sector) <= _ROWS_FOR_SR else NewtonCG()
    if loss.is_energy and is_linear(model):
        return Davidson()
    n_rows, n_parameters = domain.n_rows(model.sector), len(RealParameters(model))
    if reach := loss.reach(model):
        n_rows = max(n_rows, min(reach.estimate(model.sector), 100 * n_rows))
    fits = 4 * n_rows * n_parameters * model_dtype(model).itemsize <= budget
    flops = 2 * n_rows * n_parameters * min(n_rows, n_parameters) * jacobian_cost(model)
    is_quick = flops <= (_ENERGY_FLOPS if loss.is_energy else _LEAST_SQUARES_FLOPS)
    return GaussNewton() if loss.is_linearisable and fits and is_quick else LBFGS()
