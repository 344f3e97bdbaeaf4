"""The densities that give the derivative of a solved energy by any change of H."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from fanci_torch.hamiltonian.density import Density, transition_density
from fanci_torch.losses.base import Objective, squared_norm
from fanci_torch.losses.residual import ResidualObjective

# Central differences of this length err by about 1e-10, in rounding and in truncation alike.
_STEP = 1e-5


def density_of(objective: Objective) -> Density:
    """The state's own density, or for projected equations that of the Lagrangian, which holds their response."""
    if not isinstance(objective, ResidualObjective):
        with torch.no_grad():
            state = objective.amplitudes()
        state = state / state.norm()
        return transition_density(objective.problem.ham.sector, objective.bare_block, state, state)
    with torch.enable_grad():
        if not len(objective.parameters):
            return _density(objective, lambda energy, residual: energy)
        return _at_root(objective) if objective.has_root and objective.is_square else _at_least_squares(objective)


def _density(objective: ResidualObjective, lagrangian: Callable[[Tensor, Tensor], Tensor]) -> Density:
    """A function of E and r depends on H only through <m|H|Ψ>, and its gradient by that is the bra."""
    values = objective.amplitudes().detach()
    product, overlap = objective.sides(values)
    energy, residual, _ = objective.solve(product.requires_grad_(), overlap)
    (bra,) = torch.autograd.grad(lagrangian(energy.real, residual), product)
    return transition_density(objective.problem.ham.sector, objective.block, bra, values)


def _at_root(objective: ResidualObjective) -> Density:
    """L = E + λ·r, with the λ that makes L stationary. Each product with the Jacobian is one backward pass."""
    from scipy.sparse.linalg import LinearOperator, gmres

    parameters, to_steps = objective.parameters, objective.diagonal_steps()
    energy, residual, _ = objective.solve(*objective.sides(objective.amplitudes()))
    steps = to_steps(residual)

    def gradient(value: Tensor) -> np.ndarray:
        return parameters.gradient(value, keep_graph=True).cpu().numpy()

    jacobian = LinearOperator((len(steps),) * 2, lambda x: gradient(steps.new_tensor(x) @ steps), dtype=np.float64)
    multipliers, failed = gmres(jacobian, -gradient(energy.real), rtol=0, atol=1e-10, restart=100, maxiter=10)
    if failed:
        warnings.warn("The response equations are nearly singular, so the densities are not reliable.", stacklevel=2)
    return _density(objective, lambda energy, residual: energy + steps.new_tensor(multipliers) @ to_steps(residual))


def _at_least_squares(objective: ResidualObjective) -> Density:
    """L = E + z·∇|r|², with the z that makes L stationary. Derivatives of ∇|r|² are taken by differences."""
    parameters = objective.parameters
    origin = parameters.get()

    def slope(shift: Tensor) -> Tensor:
        parameters.set(origin + shift)
        return parameters.gradient(objective.evaluate().value)

    def along(shift: Tensor, weight: Tensor) -> Density:
        parameters.set(origin + shift)
        return _density(objective, lambda energy, residual: weight * squared_norm(residual))

    try:
        own = _density(objective, lambda energy, residual: energy)
        gradient = parameters.gradient(objective.solve(*objective.sides(objective.amplitudes()))[0].real)
        shifts = torch.diag(torch.full_like(origin, _STEP))
        hessian = torch.stack([slope(shift) - slope(-shift) for shift in shifts]) / (2 * _STEP)
        multipliers = -torch.linalg.pinv(hessian + hessian.T, rtol=1e-10, hermitian=True) @ (2 * gradient)
        length = multipliers.norm().clamp(min=_STEP)
        shift, weight = multipliers * (_STEP / length), length / (2 * _STEP)
        return own + along(shift, weight) + along(-shift, -weight)
    finally:
        parameters.set(origin)
