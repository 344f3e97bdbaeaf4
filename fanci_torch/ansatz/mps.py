"""Matrix product states."""

import torch
from torch import Tensor, nn

from fanci_torch.ansatz.base import Ansatz, noisy_parameter
from fanci_torch.ansatz.jacobian import Jacobian, holomorphic
from fanci_torch.determinants.bits import sign_of
from fanci_torch.determinants.sector import Sector
from fanci_torch.errors import require_choice, require_int, require_real
from fanci_torch.kernels.chain import Chain
from fanci_torch.memory import CPU


class MPS(Ansatz):
    """|Ψ> = Σ_n A_0[n_0] A_1[n_1] ... |n_0 n_1 ...>, projected on the sector.

    `sites="spatial"` has K sites with n = n_α + 2 n_β; `sites="spin"` has 2K sites, 0α 0β 1α 1β and so on.
    |n_0 n_1 ...> has its creators in that order, which keeps the bonds small; f(m) includes the sign of
    sorting them. `tensors[k]` is (D_k, d, D_k+1) with D at most `bond_dim`. The start is the reference plus noise.
    """

    def __init__(self, sector: Sector, bond_dim: int = 8, sites: str = "spatial", noise: float = 0.05) -> None:
        super().__init__(sector)
        self.bond_dim = require_int("bond_dim", bond_dim, 1)
        self.sites = require_choice("sites", sites, ["spatial", "spin"])
        self._n_states = 4 if sites == "spatial" else 2
        states, sign = self._in_site_order(sector.reference[None].bool())
        length = states.shape[1]
        bonds = [min(bond_dim, self._n_states ** min(k, length - k)) for k in range(length + 1)]
        self.tensors = nn.ParameterList()
        for k, state in enumerate(states[0].tolist()):
            start = torch.zeros(bonds[k], self._n_states, bonds[k + 1], device=CPU)
            # An identity, not a single 1, so that what enters a bond at one site survives to the others.
            start[:, state] = torch.eye(bonds[k], bonds[k + 1], device=CPU) * (sign if k == 0 else 1)
            self.tensors.append(noisy_parameter(start, require_real("noise", noise, 0)))

    def _in_site_order(self, occ: Tensor) -> tuple[Tensor, Tensor]:
        alpha, beta = occ.long().chunk(2, dim=1)
        sign = sign_of((alpha * (beta.cumsum(1) - beta)).sum(1))
        return alpha + 2 * beta if self.sites == "spatial" else torch.stack([alpha, beta], dim=2).flatten(1), sign

    def _plan(self, occ: Tensor) -> tuple[Chain, Tensor]:
        states, sign = self._in_site_order(occ)
        return Chain(states, self._n_states), sign

    def _evaluate(self, plan: tuple[Chain, Tensor]) -> Tensor:
        chain, sign = plan
        return chain.evaluate(list(self.tensors)) * sign

    def _jacobian(self, plan: tuple[Chain, Tensor]) -> Jacobian:
        chain, sign = plan
        blocks: Jacobian = {}
        for tensor, derivative in zip(self.tensors, chain.derivatives(list(self.tensors)), strict=True):
            blocks |= holomorphic(tensor, derivative.mul_(sign[:, None, None, None]))
        return blocks

    def _bytes_per_determinant(self) -> int:
        return 8 * len(self.tensors) * (2 + 2 * self.bond_dim)
