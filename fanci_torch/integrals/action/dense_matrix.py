"""H among a few determinants, from the integrals over just the orbitals that they fill."""

import torch
from torch import Tensor

from fanci_torch.determinants.bits import pack
from fanci_torch.determinants.bitset import BitSet
from fanci_torch.determinants.sector import Sector
from fanci_torch.integrals.action.stored_block import square_matrix
from fanci_torch.integrals.integrals import Integrals

# With more than this share of the orbitals, a copy of their integrals saves too little.
_WORTH_COPYING = 0.6


def dense_matrix(ham: Integrals, rows: BitSet, paired: bool, budget: int) -> Tensor:
    """(n, n): H - E_ref within `rows`. They may be said to be `paired` if all have seniority zero."""
    sector, occ = ham.sector, rows.occupations()
    is_kept = torch.cat([occ, sector.reference.bool()[None]]).view(-1, sector.n_orbitals).any(0)
    if not 0 < is_kept.sum() <= _WORTH_COPYING * sector.n_orbitals:
        return square_matrix(ham, rows, paired, ham.reference_energy, budget).to_dense()
    kept, spin_orbitals = is_kept.nonzero()[:, 0], is_kept.repeat(2)
    reference, irreps = (own[spin_orbitals].tolist() for own in (sector.reference, sector.irrep_labels()))
    blocks = [ham.two_body_block(spins, *[kept] * 4).contiguous() for spins in range(1 if ham.is_restricted else 3)]
    small = Integrals.unchecked(
        Sector(len(kept), sector.n_alpha, sector.n_beta, reference, irreps),
        [block[kept[:, None], kept] for block in ham.one_body],
        blocks * (3 // len(blocks)),
        ham.is_hermitian,
    )
    inner, places = BitSet.with_inverse(pack(occ[:, spin_orbitals]), 2 * len(kept))
    return square_matrix(small, inner, paired, small.reference_energy, budget).to_dense()[places[:, None], places]
