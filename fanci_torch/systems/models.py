"""The Hubbard and pairing models."""

import torch

from fanci_torch.determinants.sector import Sector, electrons_per_spin
from fanci_torch.errors import InputError, require_choice, require_int, require_real
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.integrals.integrals import require_integral_memory
from fanci_torch.memory import CPU


def hubbard(
    nx: int,
    ny: int = 1,
    u: float = 4.0,
    t: float = 1.0,
    periodic: bool = False,
    n_electrons: int | None = None,
    spin: int | None = None,
    orbitals: str = "canonical",
) -> Hamiltonian:
    """H = -t Σ_<ij>σ (a†_iσ a_jσ + h.c.) + U Σ_i n_iα n_iβ on a chain, a ring or an nx × ny rectangle.

    Site (x, y) has index x + nx y. Each bond counts once, so a side of 2 is the same open or periodic. The
    default is half filling and the lowest spin. `orbitals` is `canonical`, the eigenvectors of the hopping
    term, or `site`, whose reference is the Néel state.
    """
    size = require_int("nx", nx, 1) * require_int("ny", ny, 1)
    u, t = require_real("u", u), require_real("t", t)
    if not isinstance(periodic, bool):
        raise InputError(f"periodic must be true or false, not {periodic!r}.")
    require_integral_memory(size)
    n_alpha, n_beta = electrons_per_spin(size if n_electrons is None else n_electrons, spin)
    sector = Sector(size, n_alpha, n_beta)
    hopping = torch.zeros(size, size, dtype=torch.float64, device=CPU)
    for site in range(size):
        y, x = divmod(site, nx)
        for x2, y2 in [(x + 1, y), (x, y + 1)]:
            neighbour = x2 % nx + nx * (y2 % ny)
            if neighbour != site and (periodic or (x2 < nx and y2 < ny)):
                hopping[site, neighbour] = hopping[neighbour, site] = -t
    if require_choice("orbitals", orbitals, ["canonical", "site"]) == "canonical":
        basis = torch.linalg.eigh(hopping).eigenvectors
    else:
        basis = torch.eye(size, dtype=torch.float64, device=CPU)
        by_sublattice = sorted(range(size), key=lambda site: sum(divmod(site, nx)) % 2)
        filled = (by_sublattice[:n_alpha], by_sublattice[::-1][:n_beta])
        sector = Sector(size, n_alpha, n_beta, [int(site in sites) for sites in filled for site in range(size)])
    densities = (basis[:, :, None] * basis[:, None, :]).flatten(1)
    two_body = (densities.T @ (u * densities)).view((size,) * 4)
    record = {"coefficients": basis, "lattice": [int(nx), int(ny), periodic]}
    return Hamiltonian(sector, basis.T @ hopping @ basis, two_body, orbitals=record)


def pairing(
    n_levels: int,
    g: float = 0.5,
    spacing: float = 1.0,
    n_electrons: int | None = None,
    spin: int | None = None,
) -> Hamiltonian:
    """H = Σ_p p·spacing (n_pα + n_pβ) - g Σ_pq P†_p P_q, with P†_p = a†_pα a†_pβ and p = 0 .. n_levels - 1.

    The default is n_levels // 2 pairs.
    """
    require_integral_memory(require_int("n_levels", n_levels, 1))
    sector = Sector(n_levels, *electrons_per_spin(n_levels // 2 * 2 if n_electrons is None else n_electrons, spin))
    levels = require_real("spacing", spacing) * torch.arange(n_levels, dtype=torch.float64, device=CPU)
    # (pq|pq) = -g. It has four-fold symmetry only, and cancels between electrons of equal spin.
    two_body = torch.diag(levels.new_full((n_levels**2,), -require_real("g", g))).view((n_levels,) * 4)
    return Hamiltonian(sector, torch.diag(levels), two_body)
