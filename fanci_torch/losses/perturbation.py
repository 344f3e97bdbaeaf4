"""The Epstein-Nesbet correction."""

import warnings

import torch

from fanci_torch.integrals.action.choice import excitation_energies
from fanci_torch.integrals.action.scattering import product_within, scatter
from fanci_torch.losses.base import ListedObjective


@torch.no_grad()
def corrected_energy(objective: ListedObjective) -> float:
    """E + Σ_n |<n|H - E|ψ>|² / (E - H_nn) over all determinants n.

    ψ is the normalised model on the determinants that the loss evaluated, and E its Rayleigh quotient. For a CI
    only the n outside its space count; any other ansatz leaves a residual inside too.
    """
    problem, block, values = objective.problem, objective.bare_block, objective.amplitudes()
    ham, rows, values = problem.ham, objective.determinants, values / values.norm()
    state = values.cpu().to(torch.promote_types(values.dtype, torch.float64))
    diagonal = excitation_energies(ham, rows)
    if block.rows is block.columns:
        product = block.apply(values).to(state)
    else:
        product, _ = product_within(ham, rows, state, problem.budget)
    energy = torch.vdot(state, product).real
    total = _second_order(product - energy * state, diagonal - energy)
    if not problem.space.is_full:
        for targets, sums in scatter(ham, rows, state, problem.budget):
            is_outside = rows.find(targets.bits) < 0
            total += _second_order(sums[is_outside], excitation_energies(ham, targets)[is_outside] - energy)
    return ham.reference_energy + float(energy) + total


def _second_order(residuals: torch.Tensor, gaps: torch.Tensor) -> float:
    counts = residuals.abs() > 1e-12
    if (gaps[counts] <= 0).any():
        warnings.warn("A determinant lies below the state's energy, so energy_pt2 is not reliable.", stacklevel=2)
    return -float((residuals[counts].abs().square() / gaps[counts]).sum())
