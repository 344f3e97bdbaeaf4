"""Finds the reference determinant when the orbitals come in no useful order."""

import torch
from torch import Tensor

from fanci_torch.determinants.sector import Sector
from fanci_torch.errors import InputError
from fanci_torch.memory import CPU


def lowest_determinant(
    sector: Sector, linear: Tensor, quadratic: Tensor, restricted: bool, irrep: int | None
) -> Tensor:
    """(2K,): a determinant whose energy h·m + ½ m·V·m no swap of two orbitals lowers, of `irrep` if given.

    The search starts from the first orbitals and from those of lowest one-electron energy. Restricted orbitals
    swap for both spins at once, which keeps the determinant an eigenfunction of S².
    """
    first = sector.reference.view(2, -1)
    by_energy = first.gather(1, linear.view(2, -1).argsort(dim=1, stable=True).argsort(dim=1))

    def cost(occ: Tensor) -> Tensor:
        energy = (occ * (linear + 0.5 * occ.double() @ quadratic)).sum(-1)
        return energy if irrep is None else energy + 1e4 * (sector.irrep_of(occ) != irrep)

    found = []
    for occ in (first.flatten(), by_energy.flatten()):
        while len(swaps := _swaps(occ, restricted)) and (costs := cost(swaps)).min() < cost(occ) - 1e-8:
            occ = swaps[costs.argmin()]
        found.append(occ)
    best = found[1] if cost(found[1]) < cost(found[0]) - 1e-8 else found[0]
    if irrep is not None and int(sector.irrep_of(best)) != irrep:
        raise InputError(
            f"ISYM={irrep + 1} asks for an irrep that no high-spin reference determinant has.\n"
            "Change system.spin, or use system.symmetry=false for the lowest state of any irrep."
        )
    return best


def _swaps(occ: Tensor, restricted: bool) -> Tensor:
    """(n, 2K): `occ` with the occupations of two orbitals exchanged, in every way that changes it."""
    shells = occ.view(2, -1)
    results = []
    for spins in [[0, 1]] if restricted else [[0], [1], [0, 1]]:
        filling = shells[spins].sum(0)
        p, q = (filling[:, None] > filling).nonzero(as_tuple=True)
        swapped, row = shells.repeat(len(p), 1, 1), torch.arange(len(p), device=CPU)
        for spin in spins:
            swapped[row, spin, p], swapped[row, spin, q] = shells[spin, q], shells[spin, p]
        results.append(swapped.flatten(1))
    return torch.cat(results)
