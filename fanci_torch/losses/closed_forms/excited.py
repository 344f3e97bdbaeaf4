"""What the closed forms on excitations of the reference share: the contractions, their memory and their densities."""

from functools import cached_property, partial

import torch
from torch import Tensor

from fanci_torch.determinants.operator_table import OperatorTable
from fanci_torch.determinants.sector import Sector
from fanci_torch.determinants.space import smaller_job
from fanci_torch.determinants.string_spaces import Excitation
from fanci_torch.errors import TooLargeError
from fanci_torch.evaluation.parameters import gradients_of
from fanci_torch.integrals.integrals import Integrals
from fanci_torch.kernels.contractions.excitations import HIGHEST_RANK
from fanci_torch.kernels.contractions.integrals import IntegralBlocks
from fanci_torch.kernels.contractions.projections import Allowance, Projections
from fanci_torch.kernels.contractions.spin_blocks import SpinBlocks
from fanci_torch.kernels.contractions.spin_symmetry import Symmetries
from fanci_torch.losses.projected import Lagrangian
from fanci_torch.memory import require_memory
from fanci_torch.orbitals.density import SPINS, DeferredDensity, Density, Term

# For each excitation: the vectors that DIIS or Davidson keep by default, and the bytes of its indices.
_VECTORS, _INDEX_BYTES = 48, 160
# With no more elements of H than this, the many small contractions take longer than a stored matrix.
LISTED_UP_TO = 200_000


def is_closed_shell(ham: Integrals) -> bool:
    sector = ham.sector
    is_spin_free = ham.is_restricted and torch.allclose(ham.one_body[0], ham.one_body[1], rtol=0, atol=1e-10)
    return is_spin_free and all(torch.equal(*own.chunk(2)) for own in (sector.reference, sector.irrep_labels()))


def pays(sector: Sector, rank: int, count: int) -> bool:
    """Whether `count` excitations up to `rank` can be contracted, and H's elements for them are not quicker to list."""
    return rank <= HIGHEST_RANK and count * Excitation(2).estimate(sector) > LISTED_UP_TO * (8 if rank > 2 else 1)


class Excited:
    """All about the operators of `table` that does not depend on the integrals. It is worked out on demand."""

    def __init__(self, table: OperatorTable, device: torch.device, is_closed: bool, free: Tensor | None = None) -> None:
        self._table, self._device, self._is_closed, self._free = table, device, is_closed, free

    @cached_property
    def layout(self) -> SpinBlocks:
        return SpinBlocks(self._table.vacuum, self._table.modes(), self._device)

    @cached_property
    def symmetries(self) -> Symmetries:
        return Symmetries(self.layout, self._is_closed, self._free)

    def under(self, ham: Integrals, like: Tensor) -> Projections:
        """H on these excitations, with the type of `like`."""
        reference, labels = ham.sector.reference, ham.sector.irrep_labels()
        blocks = IntegralBlocks(ham.two_body_block, ham.fock_matrices(), reference, labels, self._is_closed, like)
        allow = _allowance(ham, len(self._table) * (_VECTORS * like.itemsize + _INDEX_BYTES), like.device)
        # The indices alone may be too many.
        allow(0, 0)
        return Projections(self.layout, self.symmetries, blocks, allow)


def _allowance(ham: Integrals, held: int, device: torch.device, needs_all: bool = False) -> Allowance:
    def require(n_bytes: int) -> None:
        require_memory(
            held + n_bytes,
            f"Contracting the excitations of {ham.sector}",
            f"Use lower ranks, or fewer orbitals (system.frozen_core, system.active). {smaller_job(ham.sector)}",
            device,
        )

    def allow(needed: int, wished: int) -> bool:
        require(needed + wished * needs_all)
        try:
            require(needed + wished)
        except TooLargeError:
            return False
        return True

    return allow


def excitation_energies(ham: Integrals, layout: SpinBlocks) -> Tensor:
    """(n,): <m|H|m> - E_ref, on the layout's device."""
    linear, quadratic = ham.diagonal_form
    levels, energies = linear + quadratic @ layout.reference.double(), linear.new_zeros(len(layout))
    for spins, members in layout.members.items():
        modes, total = layout.modes(spins), linear.new_zeros(len(members))
        signs = [-1] * sum(spins) + [1] * sum(spins)
        for axis, (mode, sign) in enumerate(zip(modes, signs, strict=True)):
            total.add_(levels[mode], alpha=sign)
            for other, other_sign in zip(modes[:axis], signs, strict=False):
                total.add_(quadratic.take(mode * len(levels) + other), alpha=sign * other_sign)
        energies[members.cpu()] = total
    return energies.to(layout.device)


def cluster_density(ham: Integrals, layout: SpinBlocks, amplitudes: Tensor, lagrangian: Lagrangian) -> Density:
    """The derivatives by the integrals of a real function of `Projections.cluster`."""
    derivatives = partial(_derivatives, ham, layout, amplitudes.detach().clone(), lagrangian)
    weight, by_fock, _ = derivatives(by_two_body=False)
    filled = ham.sector.reference.view(2, -1).to(by_fock)
    one_body = (by_fock.conj() + by_fock.mT) / 2 + weight * filled.diag_embed()
    return DeferredDensity(one_body, lambda: _terms(filled, *derivatives(by_two_body=True)))


@torch.enable_grad()
def _derivatives(
    ham: Integrals, layout: SpinBlocks, amplitudes: Tensor, lagrangian: Lagrangian, by_two_body: bool
) -> tuple[float, Tensor, list[Tensor]]:
    """By E_ref, by the Fock matrices and, if wanted, by each spin block of (pq|rs) with those two held fixed."""
    sector, size, dtype = ham.sector, ham.sector.n_orbitals, torch.promote_types(amplitudes.dtype, torch.float64)
    fock, fetched = ham.fock_matrices().to(dtype).detach().requires_grad_(), []

    def two_body(spins: int, *orbitals: Tensor) -> Tensor:
        block = ham.two_body_block(spins, *orbitals)
        if by_two_body:
            fetched.append((block := block.to(dtype).detach().requires_grad_(), spins, orbitals))
        return block

    # Each spin block of the integrals has a derivative of its own, so no symmetry between them is used.
    blocks = IntegralBlocks(two_body, fock, sector.reference, sector.irrep_labels(), False, amplitudes)
    allow = _allowance(ham, 8 * size**4 * dtype.itemsize * by_two_body, amplitudes.device, needs_all=by_two_body)
    energy, residual = Projections(layout, Symmetries(layout, False), blocks, allow).cluster(amplitudes)
    # E_ref is a part of E, and of nothing else.
    offset = energy.new_zeros(()).real.requires_grad_()
    value = lagrangian(energy.real + offset, residual)
    inputs = [offset, fock, *(block for block, _, _ in fetched)]
    weight, by_fock, *by_blocks = gradients_of(value, inputs)
    del blocks, energy, residual, value, inputs

    pairs = [by_fock.new_zeros((size,) * 4) for _ in SPINS if by_two_body]
    while fetched:
        _, spins, (p, q, r, s) = fetched.pop()
        pairs[spins][p[:, None, None, None], q[:, None, None], r[:, None], s] += by_blocks.pop()
    return float(weight), by_fock, pairs


def _terms(filled: Tensor, weight: float, by_fock: Tensor, pairs: list[Tensor]) -> list[Term]:
    """Γ, from the reference's occupations (2, K) and the `_derivatives`, whose `pairs` it uses up."""
    fields = by_fock + weight / 2 * filled.diag_embed()
    terms = []
    for index, (left, right) in enumerate(SPINS):
        # Each f_pq holds Σ_k (pq|kk), less Σ_k (pk|kq) for like spins.
        block = pairs.pop(0)
        block.diagonal(dim1=2, dim2=3).addcmul_(fields[left, :, :, None], filled[right])
        if left == right:
            block.diagonal(dim1=1, dim2=2).addcmul_(fields[left, :, :, None], filled[left], value=-1)
            block = block + block.permute(2, 3, 0, 1)
        else:
            block.diagonal(dim1=0, dim2=1).addcmul_(fields[right, :, :, None], filled[left])
        # Autograd gives the conjugate of a complex derivative.
        terms.append(Term(index, "pqrs", (block.conj() + block.permute(1, 0, 3, 2)).div_(2)))
    return terms
