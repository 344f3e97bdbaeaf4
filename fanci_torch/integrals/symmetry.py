"""Checks of the symmetries that the fast paths rely on.

Each multiplies the integrals by a fixed, generic vector. That reads them once and allocates no K⁴ tensor.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from fanci_torch.determinants.sector import Sector
from fanci_torch.errors import InputError
from fanci_torch.integrals.two_body import is_restricted, times
from fanci_torch.memory import CPU

# What a broken symmetry changes in an energy is of second order in this.
_TOLERANCE = 1e-6


class BrokenSymmetryError(InputError):
    """The integrals do not obey the orbitals' irreps."""


def check_integrals(sector: Sector, one_body: Sequence[Tensor], two_body: Sequence[Tensor]) -> None:
    size = sector.n_orbitals
    labels = sector.irrep_labels().view(2, size)
    pair_irreps = (labels[:, :, None] ^ labels[:, None, :]).flatten(1)
    forbidden = [block.flatten()[irreps != 0] for block, irreps in zip(one_body, pair_irreps, strict=True)]
    asymmetry = [block - block.T for block in one_body]
    probe = _probe(size)
    probes = torch.stack([probe.T.flatten(), probe.flatten().flip(0)], dim=1)
    irrep = torch.arange(int(pair_irreps.max()) + 1, device=CPU)[:, None]
    for spins, (left, right) in enumerate([(0, 0), (0, 1), (1, 1)]):
        if spins and is_restricted(two_body) and labels[0].equal(labels[1]):
            continue
        by_irrep = probe.flatten() * (pair_irreps[right] == irrep)
        products = times(two_body, spins, torch.cat([probes, by_irrep.T], dim=1)).T
        transposed, total = products[0].view(size, size), products[2:].sum(0)
        forbidden.append(products[2:][pair_irreps[left] != irrep])
        asymmetry.append(total.view(size, size) - transposed.T)
        if left == right:
            asymmetry.append((total @ probes[:, 1] - products[1] @ probe.flatten())[None])
    if not all(bool(part.isfinite().all()) for part in asymmetry):
        raise InputError("The integrals hold a NaN or an infinity. Compute them again.")
    if _largest(asymmetry) > _TOLERANCE:
        raise InputError(
            "The Hamiltonian is not Hermitian: it breaks h_pq = h_qp or (pq|rs) = (qp|sr) = (rs|pq).\n"
            "Give Hermitian integrals in chemists' order; transcorrelated ones are not supported."
        )
    if _largest(forbidden) > _TOLERANCE:
        raise BrokenSymmetryError("The integrals do not obey the orbitals' irreps. Leave the irreps out.")


def has_real_orbitals(block: Tensor) -> bool:
    """Whether (pq|rs) = (pq|sr), which halves the number of orbital pairs."""
    probe = _probe(len(block))
    return _largest([block.flatten(2) @ (probe - probe.T).flatten()]) < 1e-11


def _probe(size: int) -> Tensor:
    generator = torch.Generator(CPU).manual_seed(0)
    return 0.5 + torch.rand(size, size, generator=generator, dtype=torch.float64, device=CPU)


def _largest(parts: Sequence[Tensor]) -> float:
    return max((float(part.abs().max()) for part in parts if part.numel()), default=0.0)
