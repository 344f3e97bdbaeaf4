"""The MPS of DMRG."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.determinants.sector import Sector
from fanci_torch.errors import IncompatibleError, InputError, require_choice, require_int, require_real
from fanci_torch.evaluation.factored import Jacobian, scale_rows
from fanci_torch.evaluation.jacobian import holomorphic
from fanci_torch.evaluation.logarithms import HasLogarithm, Logarithm
from fanci_torch.evaluation.matrix_product import MatrixProduct
from fanci_torch.evaluation.matrix_product_properties import MatrixProductProperties, samples_of
from fanci_torch.evaluation.matrix_product_start import compressed_from
from fanci_torch.evaluation.model import Model
from fanci_torch.evaluation.parameters import device_of
from fanci_torch.evaluation.properties import HasProperties, HasWeightiest
from fanci_torch.evaluation.protocols import Copies, HasJacobian, HasLinearBlocks, LinearBlock, SamplesExactly
from fanci_torch.kernels.compiled.matrix_products import chain_overlaps
from fanci_torch.kernels.mps.amplitudes import BlockChain, Tables
from fanci_torch.kernels.mps.charges import site_charges
from fanci_torch.kernels.mps.layout import Layout
from fanci_torch.kernels.mps.start import around, full_ranks
from fanci_torch.kernels.mps.state import BlockState
from fanci_torch.losses.base import HasClosedForm, Loss, Objective, Problem
from fanci_torch.losses.closed_forms.matrix_product import contracted_mps_energy
from fanci_torch.memory import CPU, require_memory

# Wider blocks gain more from matrix products over the prefixes that determinants share.
_NARROW_BLOCK = 16


class SymmetricMPS(
    Ansatz,
    MatrixProduct,
    HasJacobian,
    HasLinearBlocks,
    Copies,
    SamplesExactly,
    HasProperties,
    HasWeightiest,
    HasClosedForm,
    HasLogarithm,
):
    """The matrix product state of DMRG: f(m) = ± A_0[s_0] A_1[s_1] ..., with s_k the state of a spatial orbital.

    Each state of a bond has fixed alpha and beta counts and a fixed irrep, so the tensors are made of blocks. DMRG
    sweeps choose other blocks, and so change the shapes of the parameters.

    Args:
        sector: the orbitals, electrons and reference, usually `ham.sector`.
        bond_dim: the most states that a bond may have.
        order: the orbitals along the chain, as a permutation, `given`, or `auto`, which lets the first sweep choose. It
            changes neither the meaning of `occ` nor any sign.
        noise: the size of the random part of the start, which is otherwise the reference.

    Attributes:
        tensors: for each site, a vector of the elements of A_k that the symmetries allow. `block_state().tensors` gives
            the whole tensors, each of shape (D_k, 4, D_{k+1}).
    """

    _tables: Tables | None

    def __init__(
        self, sector: Sector, bond_dim: int = 64, order: str | Sequence[int] = "auto", noise: float = 0.05
    ) -> None:
        super().__init__(sector)
        self.bond_dim, noise = require_int("bond_dim", bond_dim, 1), require_real("noise", noise, 0)
        self.has_first_blocks, self.may_reorder = True, isinstance(order, str) and order == "auto"
        chain, reference = _checked_order(sector, order), sector.reference.view(2, -1)
        states, sites = (reference[0] + 2 * reference[1])[list(chain)].tolist(), site_charges(sector, chain)
        path = BlockState.of_determinant(chain, sites, states, reference).layout
        dims = [min(self.bond_dim, int(ranks.sum())) for ranks in full_ranks(sites, int(path.bonds[-1][0]))]
        n_bytes = 32 * sum(left * right for left, right in itertools.pairwise(dims))
        require_memory(n_bytes, f"An MPS with bond_dim={bond_dim}", "Lower ansatz.bond_dim.")
        self.layout = around(path, self.bond_dim)
        self._tables: Tables | None = None
        tensors = [_start(self.layout, path, site, state, noise) for site, state in enumerate(states)]
        tensors[0] *= self.layout.site_states(sector.reference[None].bool())[1]
        self.tensors = nn.ParameterList(tensors)
        self._first_means = self._means()

    def _means(self) -> np.ndarray:
        return np.array([float(tensor.detach().real.mean()) for tensor in self.tensors])

    @property
    def is_untrained(self) -> bool:
        # A change of precision is no training.
        return self.has_first_blocks and np.allclose(self._means(), self._first_means, rtol=0, atol=1e-6)

    def block_state(self) -> BlockState:
        return BlockState(self.layout, [self.layout.unpacked(site, own) for site, own in enumerate(self.tensors)])

    @torch.no_grad()
    def assign_state(self, state: BlockState) -> None:
        elements = [state.layout.packed(site, tensor) for site, tensor in enumerate(state.tensors)]
        self.take_layout(state.layout)
        for tensor, values in zip(self.tensors, elements, strict=True):
            tensor.copy_(values)
        self.has_first_blocks = False

    def take_layout(self, layout: Layout) -> None:
        if layout is self.layout:
            return
        sizes = [len(allowed) for allowed in layout.allowed]
        if self.frozen_masks and sizes != [len(tensor) for tensor in self.tensors]:
            raise IncompatibleError(
                "Single elements of the MPS are frozen, and its new blocks have others.\nFreeze them afterwards."
            )
        self.layout, self._tables = layout, None
        for tensor, size in zip(self.tensors, sizes, strict=True):
            tensor.data, tensor.grad = tensor.new_zeros(size), None

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        layout = self.layout
        values = layout.order, layout.bond_dims, np.concatenate(layout.bonds), self.has_first_blocks
        for key, value in zip(_LAYOUT_KEYS, values, strict=True):
            destination[prefix + key] = torch.as_tensor(value, device=CPU)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        if all(prefix + key in state_dict for key in _LAYOUT_KEYS):
            order, dims, charges, is_first = (state_dict.pop(prefix + key).cpu() for key in _LAYOUT_KEYS)
            chain = _checked_order(self.sector, order.tolist())
            bonds = [bond.numpy().copy() for bond in charges.split(dims.tolist())]
            if len(bonds) != len(chain) + 1 or not np.array_equal(bonds[-1], self.layout.bonds[-1]):
                raise ValueError("the blocks of the MPS are those of another sector")
            self.take_layout(Layout(chain, site_charges(self.sector, chain), bonds))
            self.has_first_blocks = bool(is_first)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def plan(self, occ: Tensor) -> BlockChain:
        if self._tables is None or self._tables.device != device_of(self):
            self._tables = Tables(self.layout, device_of(self))
        return BlockChain(self._tables, occ)

    def evaluate(self, plan: BlockChain) -> Tensor:
        return plan.evaluate(list(self.tensors))

    def jacobian(self, plan: BlockChain) -> Jacobian:
        entries = [holomorphic(self.tensors[k], block) for k, block in plan.derivatives(list(self.tensors)).items()]
        return {tensor: block for entry in entries for tensor, block in entry.items()}

    def log_overlap(self, occ: Tensor) -> Logarithm:
        return Logarithm.of(self.evaluate(self.plan(occ)))

    @torch.no_grad()
    def rough_log_overlap(self, occ: Tensor) -> Logarithm:
        rows, elements = self.layout.row_table, torch.cat(list(self.tensors.parameters()))
        if not occ.is_cpu or elements.is_complex() or rows[:, 1].max() > _NARROW_BLOCK:
            return self.log_overlap(occ)
        values, order = torch.empty(len(occ), dtype=torch.float64, device=CPU), np.array(self.layout.order)
        chain_overlaps(occ.contiguous().numpy(), order, rows, elements.double().numpy(), _NARROW_BLOCK, values.numpy())
        return Logarithm(*(side.to(elements.dtype) for side in Logarithm.of(values)))

    @torch.no_grad()
    def log_jacobian(self, occ: Tensor) -> Jacobian:
        inverse = 1 / self.evaluate(plan := self.plan(occ))
        return {tensor: scale_rows(block, inverse) for tensor, block in self.jacobian(plan).items()}

    def bytes_per_determinant(self) -> int:
        # A block has about a quarter of a bond's states at most.
        return sum(64 + 4 * dim for dim in self.layout.bond_dims)

    def closed_form(self, loss: Loss, problem: Problem) -> Objective | None:
        return contracted_mps_energy(loss, problem)

    def linear_blocks(self) -> list[LinearBlock]:
        return [LinearBlock(tensor) for tensor in self.tensors]

    def properties(self) -> MatrixProductProperties:
        return MatrixProductProperties(self.block_state())

    def sample_exactly(self, n_samples: int) -> tuple[Tensor, Tensor]:
        return samples_of(self.block_state(), n_samples)

    def weightiest(self, count: int) -> Tensor | None:
        # The noise of the start says nothing of where the weight belongs.
        return None if self.is_untrained else self.properties().leading(count, seeks_proof=False).occ

    @torch.no_grad()
    def copy_from(self, source: Model) -> bool:
        """Any state is compressed to `bond_dim`, which is exact if that is large enough."""
        if (state := compressed_from(source, self)) is not None:
            self.assign_state(state)
        return state is not None


_LAYOUT_KEYS = ("order", "bond_dims", "charges", "has_first_blocks")


def _checked_order(sector: Sector, order: str | Sequence[int]) -> tuple[int, ...]:
    if isinstance(order, str):
        require_choice("order", order, ["auto", "given"])
        return tuple(range(sector.n_orbitals))
    if len(chosen := sector.check_orbitals(order)) != sector.n_orbitals:
        raise InputError(f"order lists {len(chosen)} orbitals of {sector.n_orbitals}.\nList each once, or use auto.")
    return tuple(chosen)


def _start(layout: Layout, path: Layout, site: int, state: int, noise: float) -> Tensor:
    """A random unit vector for each state of the left bond, so none lacks a gradient. The reference's has `noise`."""
    allowed, width = layout.allowed[site], layout.shape(site)[2]
    left, right = (int(layout.bonds[k].searchsorted(path.bonds[k][0])) for k in (site, site + 1))
    row = allowed // (4 * width)
    scale = np.where(row == left, noise, 1.0) / np.sqrt(np.bincount(row)[row])
    elements = torch.randn(len(allowed), dtype=torch.float64, device=CPU) * torch.as_tensor(scale, device=CPU)
    elements[int(allowed.searchsorted((4 * left + state) * width + right))] = 1
    return elements
