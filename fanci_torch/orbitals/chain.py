"""How an MPS begins: the order of the orbitals along its chain, and a determinant with its electrons in place."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import entr, expit
from torch import Tensor

from fanci_torch.integrals.integrals import Integrals
from fanci_torch.integrals.two_body import pair_integrals
from fanci_torch.kernels.contractions.mean_field import MeanField
from fanci_torch.memory import CPU
from fanci_torch.orbitals.atomic_orbitals import AtomicOrbitals, has_molecule
from fanci_torch.orbitals.choice import fiedler_order, interactions
from fanci_torch.orbitals.rotation import groups
from fanci_torch.phases import each

# A given order often reflects what the integrals do not show, so another must be this much shorter to replace it.
_CLEARLY_SHORTER = 0.7
_SCF_CYCLES, _SCF_TOLERANCE = 30, 1e-3
# The temperature falls by this factor over these cycles.
_COOLING, _COOLING_CYCLES = 0.1, 60


def chain_order(ham: Integrals) -> tuple[int, ...]:
    """The given order, or Fiedler's if that puts the orbitals that interact much closer together."""
    weights, given, sorted_ = interactions(ham), list(range(ham.sector.n_orbitals)), fiedler_order(ham)
    squares = (torch.tensor(given, device=CPU)[:, None] - torch.tensor(given, device=CPU)).square()
    is_better = (weights[sorted_][:, sorted_] * squares).sum() < _CLEARLY_SHORTER * (weights * squares).sum()
    return tuple(sorted_ if is_better else given)


def starting_determinant(ham: Integrals, order: Sequence[int]) -> Tensor:
    """(2, K): as many electrons of each spin to the left of each bond as the lowest unrestricted mean field has.

    Sweeps move charge and spin only a few sites at a time, so a start that has them elsewhere stays stuck. In canonical
    orbitals this is usually the reference.
    """
    sector, chain = ham.sector, torch.tensor(order, device=CPU)
    reference, labels = sector.reference.view(2, -1).double(), sector.irrep_labels().view(2, -1)
    # The electrons of each spin and irrep stay as many as in the reference.
    shells = [(spin, chain[group.sort().values]) for spin in (0, 1) for group in groups(labels[spin, chain])]
    even = torch.empty_like(reference)
    for spin, orbitals in shells:
        even[spin, orbitals] = reference[spin, orbitals].mean()
    field = MeanField(
        ham.two_body_block, ham.fock_matrices(), sector.reference, labels.flatten(), ham.is_restricted, reference
    )
    # Cooling finds which spins belong together, but leaves domain walls in a long chain.
    hottest = float(pair_integrals(ham.two_body, 1, "ppqq").diagonal().abs().median()) / 4
    cooling = np.geomspace(1, _COOLING, _COOLING_CYCLES) * hottest if hottest else np.zeros(0)
    random = torch.from_numpy(np.random.default_rng(0).random(reference.shape))
    scattered = torch.empty_like(reference)
    for spin, orbitals in shells:
        scattered[spin, orbitals] = reference[spin, orbitals][random[spin, orbitals].argsort()]
    tries = [(reference, []), (_rounded(even, shells), []), (scattered, cooling.tolist())]
    solutions = each("mean field", lambda own: _relaxed(field, shells, *own), tries)
    return _rounded(min(solutions, key=lambda solution: solution[0])[1], shells).long()


def _rounded(occupations: Tensor, shells: list[tuple[int, Tensor]]) -> Tensor:
    """Zeros and ones with nearly the same running sums. Where all are a half, the spins alternate."""
    rounded = torch.empty_like(occupations)
    for spin, orbitals in shells:
        sums = (occupations[spin, orbitals].clamp(0, 1).cumsum(0) + (0.4 if spin else 0.6)).floor()
        rounded[spin, orbitals] = sums.diff(prepend=sums.new_zeros(1)).clamp(0, 1)
    return rounded


def _relaxed(
    field: MeanField, shells: list[tuple[int, Tensor]], guess: Tensor, temperatures: list[float]
) -> tuple[float, Tensor]:
    """The energy and the occupations (2, K) after an SCF with optimal damping, whose first cycles may be warm."""
    (energy, fock), entropy = field(density := guess.diag_embed()), 0.0
    for temperature in temperatures + [0.0] * _SCF_CYCLES:
        target, far_entropy = torch.zeros_like(density), 0.0
        for spin, own in shells:
            levels, orbitals = torch.linalg.eigh(fock[spin, own[:, None], own])
            filling = _filling(levels.numpy(), int(guess[spin, own].sum()), temperature)
            target[spin, own[:, None], own] = orbitals * torch.from_numpy(filling) @ orbitals.T
            far_entropy += float((entr(filling) + entr(1 - filling)).sum())
        slope = float((fock * (target - density)).sum())
        if (free_slope := slope - temperature * (far_entropy - entropy)) > -_SCF_TOLERANCE and not temperature:
            break
        far_energy, far_fock = field(target)
        curvature = float(far_energy - energy) - slope
        length = -free_slope / max(2 * curvature, -free_slope) if free_slope < 0 else 0.0
        density, fock = density.lerp(target, length), fock.lerp(far_fock, length)
        energy, entropy = energy + length * slope + length**2 * curvature, entropy + length * (far_entropy - entropy)
    return float(energy), density.diagonal(dim1=1, dim2=2)


def _filling(levels: np.ndarray, count: int, temperature: float) -> np.ndarray:
    """Fermi's occupations of rising `levels` by `count` electrons."""
    from scipy.optimize import brentq

    if not temperature or count in (0, len(levels)):
        return (np.arange(len(levels)) < count).astype(float)
    scaled = levels / temperature
    return expit(brentq(lambda top: expit(top - scaled).sum() - count, scaled[0] - 20, scaled[-1] + 20) - scaled)


def warn_if_delocalised(ham: Integrals) -> None:
    """On a long chain, orbitals that each cover all of it are entangled across every bond."""
    if has_molecule(ham.orbitals):
        basis, way_out = AtomicOrbitals.of(ham.orbitals, "A chain"), "localised"
        points = basis.mol.atom_coords() - basis.mol.atom_coords().mean(0)
        _, extents, axes = np.linalg.svd(points, full_matrices=False)
        if len(points) < 8 or extents[0] < 2.5 * extents[1]:
            return
        values, vectors = torch.linalg.eigh(basis.overlap)
        amplitudes = (vectors * values.clamp(min=0).sqrt()) @ vectors.T @ basis.active[0]
        positions = np.repeat(points @ axes[0], np.diff(basis.mol.aoslice_by_atom()[:, 2:])[:, 0])
    elif ham.orbitals and "coefficients" in ham.orbitals and "molecule" not in ham.orbitals:
        amplitudes, way_out = ham.orbitals["coefficients"], "site"
        positions = np.arange(amplitudes.shape[-2])
    else:
        return
    weights = amplitudes.square().numpy()
    if (positions**2 @ weights - (positions @ weights) ** 2).mean() > 0.5 * positions.var():
        warnings.warn(
            "These orbitals spread over the whole system, so an MPS needs very long bonds. "
            f"system.orbitals={way_out} gives a much lower energy in less time.",
            stacklevel=2,
        )
