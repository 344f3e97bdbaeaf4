"""How an MPS begins: the order of the orbitals along its chain, and a determinant with its electrons in place."""

import warnings
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fanci_torch.integrals.integrals import Integrals
from fanci_torch.integrals.two_body import pair_integrals
from fanci_torch.kernels.contractions.mean_field import MeanField
from fanci_torch.memory import CPU, require_memory
from fanci_torch.orbitals.atomic_orbitals import AtomicOrbitals, has_molecule
from fanci_torch.orbitals.choice import fiedler_order, interactions
from fanci_torch.orbitals.rotation import groups
from fanci_torch.phases import phase

# A given order often reflects what the integrals do not show, so another must be this much shorter to replace it.
_CLEARLY_SHORTER = 0.7
# The least atoms or sites of a long chain.
_LONG = 8
_SCF_CYCLES, _SCF_TOLERANCE = 30, 1e-3
# The temperatures of a random guess's first cycles, over the repulsion U within an orbital. Local moments form below
# U / 4, and just there they are still soft enough to find their best arrangement.
_WARMTH = np.linspace(0.235, 0.195, 25)


class _Solution(NamedTuple):
    energy: float
    occupations: Tensor  # (2, K)


_energy = attrgetter("energy")


def chain_order(ham: Integrals) -> tuple[int, ...]:
    """The given order, or Fiedler's if that puts the orbitals that interact much closer together."""
    weights, given, sorted_ = interactions(ham), list(range(ham.sector.n_orbitals)), fiedler_order(ham)
    squares = (torch.tensor(given, device=CPU)[:, None] - torch.tensor(given, device=CPU)).square()
    is_better = (weights[sorted_][:, sorted_] * squares).sum() < _CLEARLY_SHORTER * (weights * squares).sum()
    return tuple(sorted_ if is_better else given)


def starting_determinant(ham: Integrals, order: Sequence[int], n_tries: int) -> Tensor:
    """(2, K): as many electrons of each spin to the left of each bond as the lowest unrestricted mean field has.

    Sweeps move charge and spin only a few sites at a time, so a start that has them elsewhere stays stuck. In canonical
    orbitals this is usually the reference. Of `n_tries` random guesses, a quarter are tried if none of them helps.
    """
    sector, chain = ham.sector, torch.tensor(order, device=CPU)
    reference, labels = sector.reference.view(2, -1).double(), sector.irrep_labels().view(2, -1)
    # The electrons of each spin and irrep stay as many as in the reference.
    shells = [(spin, chain[group.sort().values]) for spin in (0, 1) for group in groups(labels[spin, chain])]
    even = torch.empty_like(reference)
    for spin, orbitals in shells:
        even[spin, orbitals] = reference[spin, orbitals].mean()
    n_bytes = 8 * MeanField.count_elements(labels.flatten(), ham.is_restricted)
    require_memory(n_bytes, "The mean field that starts the MPS", "Use fewer orbitals (system.active).")
    field = MeanField(
        ham.two_body_block, ham.fock_matrices(), sector.reference, labels.flatten(), ham.is_restricted, reference
    )
    repulsion = float(pair_integrals(ham.two_body, 1, "ppqq").diagonal().abs().quantile(0.75))
    random, temperatures = np.random.default_rng(0), (repulsion * _WARMTH).tolist()
    with phase("mean field") as advance:
        solutions = [_relaxed(field, shells, guess, []) for guess in (reference, _rounded(even, shells))]
        from_cold = min(solutions, key=_energy).energy
        for count in range(n_tries):
            if 4 * count >= n_tries and min(solutions, key=_energy).energy > from_cold - _SCF_TOLERANCE:
                break
            guess = reference.clone()
            for spin, orbitals in shells:
                guess[spin, orbitals] = reference[spin, random.permutation(orbitals.numpy())]
            solutions.append(_relaxed(field, shells, guess, temperatures))
            advance(1)
    return _rounded(min(solutions, key=_energy).occupations, shells).long()


def _rounded(occupations: Tensor, shells: list[tuple[int, Tensor]]) -> Tensor:
    """Zeros and ones with nearly the same running sums. Where all are a half, the spins alternate."""
    rounded = torch.empty_like(occupations)
    for spin, orbitals in shells:
        own = occupations[spin, orbitals]
        # Without sharpening, the small shares of several empty orbitals would add up to an electron.
        sharper = _filling(-own.logit(1e-6).numpy(), round(float(own.sum())), 0.4)
        rounded[spin, orbitals] = torch.from_numpy(np.diff((sharper.cumsum() + (0.4 if spin else 0.6)) // 1, prepend=0))
    return rounded


def _relaxed(field: MeanField, shells: list[tuple[int, Tensor]], guess: Tensor, temperatures: list[float]) -> _Solution:
    """An SCF with optimal damping, whose first cycles may be warm."""
    (energy, fock), entropy = field(density := guess.diag_embed()), 0.0
    for temperature in temperatures + [0.0] * _SCF_CYCLES:
        target, far_entropy = torch.zeros_like(density), 0.0
        for spin, own in shells:
            levels, orbitals = torch.linalg.eigh(fock[spin, own[:, None], own])
            filling = torch.from_numpy(_filling(levels.numpy(), int(guess[spin, own].sum()), temperature))
            target[spin, own[:, None], own] = orbitals * filling @ orbitals.T
            far_entropy += float(torch.special.entr(torch.cat([filling, 1 - filling])).sum())
        slope = float((fock * (target - density)).sum())
        if (free_slope := slope - temperature * (far_entropy - entropy)) > -_SCF_TOLERANCE and not temperature:
            break
        far_energy, far_fock = field(target)
        curvature = float(far_energy - energy) - slope
        length = -free_slope / max(2 * curvature, -free_slope) if free_slope < 0 else 0.0
        density, fock = density.lerp(target, length), fock.lerp(far_fock, length)
        energy, entropy = energy + length * slope + length**2 * curvature, entropy + length * (far_entropy - entropy)
    return _Solution(float(energy), density.diagonal(dim1=1, dim2=2))


def _filling(levels: np.ndarray, count: int, temperature: float) -> np.ndarray:
    """Fermi's occupations of `levels` by `count` electrons."""
    from scipy.optimize import brentq
    from scipy.special import expit

    if not temperature or count in (0, len(levels)):
        return (levels.argsort().argsort() < count).astype(float)
    scaled = levels / temperature
    return expit(brentq(lambda top: expit(top - scaled).sum() - count, scaled.min() - 20, scaled.max() + 20) - scaled)


def warn_if_delocalised(ham: Integrals) -> None:
    """On a long chain, orbitals that each cover all of it are entangled across every bond."""
    if has_molecule(ham.orbitals):
        basis, way_out = AtomicOrbitals.of(ham.orbitals, "A chain"), "localised"
        points = basis.mol.atom_coords() - basis.mol.atom_coords().mean(0)
        _, extents, axes = np.linalg.svd(points, full_matrices=False)
        if len(points) < _LONG or extents[0] < 2.5 * extents[1]:
            return
        values, vectors = torch.linalg.eigh(basis.overlap)
        amplitudes = (vectors * values.clamp(min=0).sqrt()) @ vectors.T @ basis.active[0]
        positions = np.repeat(points @ axes[0], np.diff(basis.mol.aoslice_by_atom()[:, 2:])[:, 0])
    elif ham.orbitals and ham.orbitals.keys() & {"coefficients", "molecule"} == {"coefficients"}:
        if ham.sector.n_orbitals < _LONG:
            return
        amplitudes, way_out = ham.orbitals["coefficients"], "site"
        positions = np.arange(amplitudes.shape[-2])
    else:
        return
    weights = amplitudes.square().numpy()
    if (positions**2 @ weights - (positions @ weights) ** 2).mean() > 0.5 * positions.var():
        warnings.warn(
            "These orbitals spread over the whole system, so an MPS needs very long bonds. "
            f"system.orbitals={way_out} usually gives a much lower energy in less time.",
            stacklevel=2,
        )
