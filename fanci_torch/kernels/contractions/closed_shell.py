"""CCSD for a closed shell with singlet amplitudes, written out by hand over the alpha-beta block alone.

With H dressed by the singles, t = t[i, J, a, B] and u = 2 t - t[i, J, b, A], the doubles need the ladder and four
products of (ov, ov) matrices. Each of those is block diagonal in the irrep of the pair ia.
"""

import torch
from torch import Tensor

from fanci_torch.kernels.contractions.excitations import Contractions
from fanci_torch.kernels.contractions.integrals import Dressed, DressedSinglet
from fanci_torch.kernels.contractions.spin_blocks import Blocks

# Below this many pairs ia, picking the blocks out costs more than multiplying the zeros between them.
BLOCKED_FROM = 400


class ClosedShell:
    def __init__(self, contractions: Contractions) -> None:
        self._integrals = integrals = contractions.integrals
        self._ladder = contractions.ladder("oO")
        labels = (integrals.irreps["o"][:, None] ^ integrals.irreps["v"]).flatten()
        irreps = labels.unique() if len(labels) >= BLOCKED_FROM else []
        v = integrals.sizes["v"]
        members = [(labels == irrep).nonzero()[:, 0].to(integrals.device) for irrep in irreps]
        self._pairs = [(own // v, own % v) for own in members] if len(members) > 1 else []
        g = integrals("oOvV")
        self._exchange = self._matrices(g.transpose(2, 3))
        self._coupling = self._matrices(2 * g - g.transpose(2, 3))

    def residuals(self, singles: Tensor | None, t: Tensor) -> Blocks:
        """The blocks (0, 0), (1, 1) and, with `singles`, (1, 0) of `Contractions.cluster_residuals`."""
        bare, (o, _, v, _) = self._integrals, t.shape
        h = Dressed(bare, {}) if singles is None else DressedSinglet(bare, {(1, 0): singles, (0, 1): singles})
        g, u = bare("oOvV"), t.transpose(2, 3).neg().add(t, alpha=2).contiguous()
        # Sums over all but one index of g and of u.
        holes = g.view(o, o * v * v) @ u.view(o, o * v * v).T
        particles = u.view(o * o * v, v).T @ g.view(o * o * v, v)

        # The doubles are `half` plus its mirror image.
        pairs = h.annihilated("oo")
        pairs[:, :, o:, o:] += t
        climbed = self._ladder(pairs)
        half = (climbed[:, :, :o, :o].reshape(o * o, o * o) @ t.view(o * o, v * v)).view(t.shape)
        half += h.created(climbed, "vV")
        del pairs, climbed
        half += t @ (h("vv") - particles).T
        half -= ((h("oo") + holes).T @ t.view(o, o * v * v)).view(t.shape)
        self._add_rings(half, h, t, u)
        results = {(0, 0): holes.trace() + h.energy()}

        if singles is not None:
            own = torch.bmm(u.view(o, o, v * v), bare("oVvV").view(o, v, v * v).mT).sum(0) - holes.T @ singles
            own = own - torch.einsum("klac,klic->ia", u, h("oOoV")) + h("vo").T
            results[1, 0] = own + (u @ h("ov")[:, :, None]).sum((1, 3))
            half.addcmul_(singles[:, None, :, None], results[1, 0][None, :, None, :])
        return results | {(1, 1): half + half.permute(1, 0, 3, 2)}

    def _add_rings(self, half: Tensor, h: Dressed, t: Tensor, u: Tensor) -> None:
        # Over (ia, kc): <ka|ic> and <ka|ci>.
        swaps = self._matrices(h("oVoV").permute(2, 0, 1, 3))
        hops = self._matrices(h("oVvO").permute(3, 0, 1, 2))
        direct, crossed = [], []
        for swap, hop, exchange, coupling, t_crossed, u_direct in zip(
            swaps,
            hops,
            self._exchange,
            self._coupling,
            self._matrices(t.transpose(2, 3)),
            self._matrices(u),
            strict=True,
        ):
            crossed.append(swap.addmm(t_crossed, exchange, beta=-1, alpha=0.5) @ t_crossed)
            ring = hop.sub(swap, alpha=0.5).addmm(u_direct, coupling, alpha=0.25)
            direct.append(crossed[-1].addmm(ring, u_direct, beta=0.5))
        self._add(half, direct)
        self._add(half.transpose(0, 1), crossed)

    def _matrices(self, tensor: Tensor) -> list[Tensor]:
        """The diagonal blocks of tensor[i, j, a, b] as a matrix over (ia, jb)."""
        if self._pairs:
            return [tensor[i[:, None], i, a[:, None], a] for i, a in self._pairs]
        size = tensor.shape[0] * tensor.shape[2]
        return [tensor.transpose(1, 2).reshape(size, size)]

    def _add(self, tensor: Tensor, matrices: list[Tensor]) -> None:
        if not self._pairs:
            tensor.transpose(1, 2).add_(matrices[0].view(tensor.transpose(1, 2).shape))
        for (i, a), matrix in zip(self._pairs, matrices, strict=False):
            tensor[i[:, None], i, a[:, None], a] += matrix
