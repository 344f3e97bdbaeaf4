"""Finds the reference determinant when the orbitals come in no useful order."""

from collections.abc import Sequence

import torch
from torch import Tensor

from fanci_torch.determinants.sector import Sector
from fanci_torch.errors import InputError
from fanci_torch.hamiltonian.hamiltonian import diagonal_form, mean_field_terms
from fanci_torch.memory import CPU


def find_reference(sector: Sector, one_body: Sequence[Tensor], two_body: Sequence[Tensor], irrep: int | None) -> Tensor:
    """(2K,): the first orbitals if they are an SCF solution, and otherwise a determinant of low energy.

    Either has `irrep` if that is given. The search swaps two orbitals at a time, starting from the first
    orbitals and from those of lowest one-electron energy. Restricted orbitals swap for both spins at once,
    which keeps the determinant an eigenfunction of S².
    """
    first, restricted = sector.reference.view(2, -1), two_body[0] is two_body[2]
    if irrep in (None, sector.irrep) and _is_self_consistent(first.double(), one_body, two_body, restricted):
        return sector.reference
    linear, quadratic = diagonal_form(one_body, two_body)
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


def _is_self_consistent(occ: Tensor, one_body: Sequence[Tensor], two_body: Sequence[Tensor], restricted: bool) -> bool:
    """Whether `occ` (2, K) has no orbital gradient and fills the lowest levels of its own Fock operator."""
    fields = mean_field_terms(two_body)
    fock = torch.stack([h + (occ.flatten() @ field).view_as(h) for h, field in zip(one_body, fields, strict=True)])
    emptier = occ[:, :, None] - occ[:, None, :]
    gradient, levels = fock * emptier, fock.diagonal(dim1=1, dim2=2)
    is_aufbau = (emptier * (levels[:, :, None] - levels[:, None, :]) <= 0).all()
    return bool(is_aufbau and (gradient.sum(0) if restricted else gradient).abs().max() < 1e-4)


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
