"""Any state as the start of an MPS, by compression."""

import warnings

import numpy as np

from fanci_torch.determinants.space import members
from fanci_torch.evaluation.amplitudes import overlaps
from fanci_torch.evaluation.matrix_product import MatrixProduct, as_block_state
from fanci_torch.evaluation.model import Model
from fanci_torch.evaluation.protocols import projection_space
from fanci_torch.evaluation.significant import significant_part
from fanci_torch.kernels.mps.charges import site_charges
from fanci_torch.kernels.mps.compression import from_determinants
from fanci_torch.kernels.mps.state import BlockState

# A truncation is optimal only in canonical form, so the steps before it keep this many times more states.
_SPARE = 2


def compressed_from(source: Model, model: MatrixProduct) -> BlockState | None:
    """`source` within the `bond_dim` of `model`, and its order if that is fixed. None if it is 0 in that sector."""
    state, room = as_block_state(source), _SPARE * model.bond_dim
    if state is None or not _has_charges_of(state, model):
        state = _from_overlaps(source, model, room)
    elif not model.may_reorder:
        state = state.reordered(model.layout.order, max(room, *state.layout.bond_dims))
    if state is None or max(state.layout.bond_dims) <= model.bond_dim:
        return state
    return state.compressed(model.bond_dim)[0]


def _has_charges_of(state: BlockState, model: MatrixProduct) -> bool:
    layout = state.layout
    has_labels = np.array_equal(layout.sites, site_charges(model.sector, layout.order))
    return has_labels and np.array_equal(layout.bonds[-1], model.layout.bonds[-1])


def _from_overlaps(source: Model, model: MatrixProduct, bond_dim: int) -> BlockState | None:
    part = significant_part(source)
    occ = members(part, source.sector).occupations()
    if part.estimate(source.sector) < source.support.estimate(source.sector) and projection_space(source) is None:
        warnings.warn(
            f"{source.display_name} is too large to list, so the MPS starts from {len(occ):,} of its determinants.",
            stacklevel=2,
        )
    occ = occ[model.sector.contains(occ)]
    values = overlaps(source, occ)
    if not values.any():
        return None
    return from_determinants(model.layout.order, model.layout.sites, occ, values, bond_dim)
