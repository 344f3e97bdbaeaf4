"""A factor cannot fill in the zeros of an MPS, and a short bond has room for few electron counts."""

import copy

import torch

from fanci_torch.distributed import from_all
from fanci_torch.evaluation.logarithms import logarithms
from fanci_torch.evaluation.matrix_product import MatrixProduct, can_be_swept
from fanci_torch.evaluation.model import Model
from fanci_torch.evaluation.placement import seeded
from fanci_torch.evaluation.protocols import factors_of
from fanci_torch.kernels.mps.state import BlockState
from fanci_torch.losses.base import Problem, bind
from fanci_torch.losses.variational import Energy
from fanci_torch.memory import CPU
from fanci_torch.optim.dmrg import DMRG
from fanci_torch.optim.stopping import Stopping, solve

# Longer bonds have nearly all the counts that matter.
_SHORT_BOND = 12
_PASSES = 4


def chain_to_widen(model: Model) -> MatrixProduct | None:
    """The free MPS with short bonds in a product whose other factors will train, and are still constant."""
    factors = factors_of(model)
    chains = [own for own in factors if isinstance(own, MatrixProduct) and can_be_swept(own)]
    if len(chains) != 1 or max(chains[0].layout.bond_dims) > _SHORT_BOND or chains[0].is_untrained:
        return None
    others = [own for own in factors if own is not chains[0]]
    if not any(tensor.requires_grad for other in others for tensor in other.parameters()):
        return None
    with seeded(0, CPU), torch.no_grad():
        order = torch.rand(16, 2, model.sector.n_orbitals, device=CPU).argsort(2)
        occ = model.sector.reference.view(1, 2, -1).expand_as(order).gather(2, order).flatten(1).bool()
        occ = torch.cat([model.sector.reference[None].bool(), occ[model.sector.contains(occ)]])
        is_constant = all(logarithms(other, occ).size.std(correction=0) < 1e-9 for other in others)
    return chains[0] if is_constant else None


def widen(chain: MatrixProduct, problem: Problem) -> bool:
    """Trade the states that repeat a bond's electron counts for ones with new counts, if a longer bond has any.

    The other factors can tell apart what the repeated states did. True if the MPS has changed.
    """
    bond_dim, longer = max(chain.layout.bond_dims), copy.deepcopy(chain)
    longer.bond_dim = 2 * bond_dim
    with torch.enable_grad():
        objective = bind(Energy(), Problem(longer, problem.ham, longer.support, problem.budget), DMRG.needs)
        solve(objective, DMRG(), Stopping.for_objective(objective, _PASSES))
    with torch.no_grad():
        state = longer.block_state().right_canonical()[0].left_canonical(bond_dim, spreads=True)[0]
        state = state.right_canonical()[0].normalised()
    # The processes of a run must have the same blocks, whatever their rounding.
    layout, tensors = from_all((state.layout, [tensor.cpu() for tensor in state.tensors]))[0]
    if sum(map(len, map(set, layout.bonds))) <= sum(map(len, map(set, chain.layout.bonds))):
        return False
    chain.assign_state(BlockState(layout, tensors))
    return True
