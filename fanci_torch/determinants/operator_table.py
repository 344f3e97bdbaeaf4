"""Listed operators, each a product of quasiparticle creators on one vacuum.

Relative to a vacuum determinant, b†_p is a†_p where orbital p is empty and a_p where it is filled. All b†
anticommute, so an excitation and a geminal are the same kind of thing: a set of modes and a sign.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from fanci_torch.determinants.bits import count_ones, pack, padded_positions, parity, sign_of
from fanci_torch.determinants.bitset import BitSet


@dataclass(frozen=True)
class Trie:
    """Operators spelled by their ascending modes. Node 0 is a dead end and node 1 the root."""

    successor: Tensor  # (nodes, M + 1); the last column is for padding
    operator: Tensor  # (nodes,): the operator that ends here, or -1
    depths: set[int]  # at which operators end


class OperatorTable:
    """Operator k flips the modes in row k of `flips` (n, M), starting from `vacuum` (M,).

    It is the creators in ascending order, then the annihilators in descending order: a†_a a†_b a_j a_i.
    With `fermionic=False` the modes commute, as electron pairs do. Row k of `blockers` (n, M) marks modes that
    make operator k give zero when they are already flipped.
    """

    def __init__(self, flips: Tensor, vacuum: Tensor, fermionic: bool = True, blockers: Tensor | None = None) -> None:
        self.flips, self.vacuum, self.fermionic = flips.bool(), vacuum.bool(), fermionic
        self.n_modes, self.blockers = len(vacuum), blockers

    def __len__(self) -> int:
        return len(self.flips)

    @cached_property
    def bits(self) -> Tensor:
        return pack(self.flips)

    @cached_property
    def sizes(self) -> Tensor:
        return count_ones(self.flips)

    def spelled(self) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
        """The creators and the annihilators of each operator, from left to right."""
        parts = (self.flips & ~self.vacuum, self.flips & self.vacuum)
        creators, annihilators = (
            [[p for p in row if p < self.n_modes] for row in padded_positions(part).tolist()] for part in parts
        )
        return [(tuple(made), tuple(reversed(taken))) for made, taken in zip(creators, annihilators, strict=True)]

    def locate(self, other: "OperatorTable") -> Tensor | None:
        """The index here of each of `other`'s operators, or None if any is missing."""
        if self.fermionic != other.fermionic or not self.vacuum.equal(other.vacuum):
            return None
        known, rank = BitSet.with_inverse(self.bits, self.n_modes)
        found = known.find(other.bits)
        return None if (found < 0).any() else rank.argsort()[found]

    @cached_property
    def odd(self) -> Tensor:
        """(n,): whether the operator is minus the ascending product of its b†."""
        holes = self.flips & self.vacuum
        # Sorting swaps each annihilator with every factor of a higher mode.
        swaps = (holes.cumsum(1, dtype=torch.uint8) & 1).bool() & self.flips
        return (parity(swaps) ^ parity(holes)) & self.fermionic

    def state_is_odd(self, flips: Tensor) -> Tensor:
        """(n,): whether the ascending product of b† on the vacuum is minus the determinant that it makes."""
        odd_below = ((self.vacuum.cumsum(0) - self.vacuum.long()) % 2 == 1) & self.fermionic
        return parity(flips & odd_below.to(flips.device))

    def on_vacuum(self) -> tuple[Tensor, Tensor]:
        """The occupations (n, M) and signs (n,) of each operator applied to the vacuum."""
        return self.flips ^ self.vacuum, sign_of(self.odd ^ self.state_is_odd(self.flips))

    @cached_property
    def trie(self) -> Trie:
        modes = padded_positions(self.flips)
        width = self.n_modes + 1
        node = modes.new_ones(len(self))
        # Links are listed in the order of the nodes that they lead to.
        links, n_nodes = [modes.new_zeros(0)], 2
        for mode in modes.unbind(1):
            goes_on = mode < self.n_modes
            distinct, rank = torch.unique((node * width + mode)[goes_on], return_inverse=True)
            node[goes_on] = n_nodes + rank
            links.append(distinct)
            n_nodes += len(distinct)
        successor = modes.new_zeros(n_nodes * width, dtype=torch.int32)
        successor[torch.cat(links)] = torch.arange(2, n_nodes, dtype=torch.int32, device=modes.device)
        operator = modes.new_full((n_nodes,), -1)
        operator[node] = torch.arange(len(self), device=modes.device)
        return Trie(successor.view(n_nodes, width), operator, set(self.sizes.unique().tolist()) or {0})
