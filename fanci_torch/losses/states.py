"""Fixed states that a loss refers to: another model, or a CI vector."""

import math

import numpy as np
import torch
from torch import Tensor

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.ansatz.ci import CI
from fanci_torch.determinants.bits import combinations, from_positions
from fanci_torch.determinants.explicit import Explicit
from fanci_torch.determinants.sector import Sector
from fanci_torch.errors import IncompatibleError, InputError
from fanci_torch.memory import CPU

State = Ansatz | Tensor | np.ndarray


def as_model(state: State, sector: Sector) -> Ansatz:
    if isinstance(state, Tensor | np.ndarray):
        return _from_ci_vector(torch.as_tensor(state, device=CPU), sector)
    if not isinstance(state, Ansatz):
        raise InputError(f"A state is a model or a CI vector, not {state!r}. For a checkpoint use ft.load(path).")
    sizes = [(own.n_orbitals, own.n_alpha, own.n_beta) for own in (state.sector, sector)]
    if sizes[0] != sizes[1]:
        raise IncompatibleError(
            f"The given state has {state.sector}, and the system has {sector}.\nUse a state of the same system."
        )
    return state


def matching(values: Tensor, overlaps: Tensor) -> Tensor:
    """A fixed state's `values` with the device and type of the trained model's `overlaps`."""
    if values.is_complex() and not overlaps.is_complex():
        raise IncompatibleError("The given state is complex and the model is real.\nUse trainer.dtype=complex128.")
    return values.to(overlaps)


def pyscf_strings(size: int, count: int) -> Tensor:
    """(n, K), sorted by binary value, which is lexicographic order seen from the last orbital."""
    return from_positions(combinations(size, count, CPU), size).flip(0, 1)


def _from_ci_vector(vector: Tensor, sector: Sector) -> CI:
    size, counts = sector.n_orbitals, (sector.n_alpha, sector.n_beta)
    shape = tuple(math.comb(size, count) for count in counts)
    if vector.shape not in (shape, (math.prod(shape),)):
        raise InputError(f"A CI vector of this system has PySCF's shape {shape}, not {tuple(vector.shape)}.")
    alpha, beta = (pyscf_strings(size, count) for count in counts)
    row, column = vector.reshape(shape).nonzero(as_tuple=True)
    occ = torch.cat([alpha[row], beta[column]], dim=1)
    values = vector.reshape(shape)[row, column].to(torch.promote_types(vector.dtype, torch.float64))
    inside = values[sector.contains(occ)]
    if not inside.norm() > 1e-6 * values.norm():
        raise IncompatibleError(
            f"The CI vector has no weight in the sector with {sector}.\n"
            "Give a vector of that irrep, in the same orbitals."
        )
    return from_terms(sector, occ, values)


def from_terms(sector: Sector, occ: Tensor, values: Tensor) -> CI:
    """Σ values[k] |occ[k]>."""
    model = CI(sector, Explicit(occ))
    model.coefficients.data = model.coefficients.data.to(values.dtype)
    model.assign(occ, values)
    return model
