"""Products and sums of ansätze, and the antisymmetrised product of fragments."""

import functools
import math
import operator
from collections import Counter
from typing import Any

import torch
from torch import Tensor

from fanci_torch.ansatz.base import Ansatz, Block
from fanci_torch.determinants.bits import sign_of
from fanci_torch.determinants.derived_spaces import FragmentProduct, fragment_columns
from fanci_torch.determinants.sector import Sector
from fanci_torch.determinants.space import Space
from fanci_torch.errors import IncompatibleError, InputError
from fanci_torch.evaluation.amplitudes import Amplitudes
from fanci_torch.evaluation.factored import dense, scale_rows
from fanci_torch.evaluation.jacobian import Jacobian


class Combination(Ansatz):
    """Holds its `parts` as children, named by keyword or numbered, and shares their parameters."""

    _symbol: str

    def __init__(self, *parts: Ansatz, **named: Ansatz) -> None:
        children = {str(index): part for index, part in enumerate(parts)} | named
        if not children or not all(isinstance(part, Ansatz) for part in children.values()):
            raise InputError(f"{type(self).__name__} takes one or more ansätze, not {children}.")
        super().__init__(self._joint_sector([part.sector for part in children.values()]))
        self.parts = tuple(children.values())
        for name, part in children.items():
            if hasattr(self, name):
                raise InputError(f"A part cannot be called {name}. Choose another name.")
            self.add_module(name, part)

    def _joint_sector(self, sectors: list[Sector]) -> Sector:
        for sector in sectors:
            if sector != sectors[0]:
                raise IncompatibleError(
                    f"The parts belong to different sectors: {sectors[0]}, and {sector}.\n"
                    "Build them all from one ham.sector."
                )
        return sectors[0]

    def plan(self, occ: Tensor) -> Any:
        # The caller has already cut `occ` to a chunk that fits.
        return [Amplitudes(part, occ) for part in self.parts]

    def bytes_per_determinant(self) -> int:
        return sum(part.bytes_per_determinant() for part in self.parts)

    def jacobian_cost(self) -> int:
        return max(part.jacobian_cost() for part in self.parts)

    @property
    def is_network(self) -> bool:
        return any(part.is_network for part in self.parts)

    def _shared_parameters(self) -> set[Tensor]:
        uses = Counter(parameter for part in self.parts for parameter in part.parameters())
        return {parameter for parameter, count in uses.items() if count > 1}

    def linear_blocks(self) -> list[Block]:
        shared = self._shared_parameters()
        return [block for part in self.parts for block in part.linear_blocks() if block.parameter not in shared]

    def copy_from(self, source: Ansatz) -> bool:
        if not (isinstance(source, type(self)) and len(source.parts) == len(self.parts)):
            return False
        pairs = zip(self.parts, source.parts, strict=True)
        return all(
            own.sector.parent_orbitals == other.sector.parent_orbitals and own.copy_from(other) for own, other in pairs
        )

    @property
    def display_name(self) -> str:
        names = [f"({part.display_name})" if hasattr(part, "_symbol") else part.display_name for part in self.parts]
        return f" {self._symbol} ".join(names)


class Product(Combination):
    """f(m) = Π f_k(m). S is the intersection of the factors'."""

    _symbol = "*"

    def formula_support(self) -> Space:
        return functools.reduce(operator.and_, [part.support for part in self.parts])

    def evaluate(self, plan: list[Amplitudes]) -> Tensor:
        return _product(plan)

    def jacobian(self, plan: list[Amplitudes]) -> Jacobian:
        return _product_jacobian(plan, 1)

    def copy_from(self, source: Ansatz) -> bool:
        """A source that is no product goes into the first factor that contains it."""
        if isinstance(source, Product):
            return super().copy_from(source)
        return any(part.copy_from(source) for part in self.parts)


class Sum(Combination):
    """f(m) = Σ f_k(m). S is the union of the terms'."""

    _symbol = "+"

    def formula_support(self) -> Space:
        return functools.reduce(operator.or_, [part.support for part in self.parts])

    def evaluate(self, plan: list[Amplitudes]) -> Tensor:
        return functools.reduce(operator.add, [term() for term in plan])

    def jacobian(self, plan: list[Amplitudes]) -> Jacobian:
        return _add([term.blocks() for term in plan])

    @property
    def is_linear(self) -> bool:
        return all(part.is_linear for part in self.parts) and not (self.frozen_masks or self._shared_parameters())

    def assign(self, occ: Tensor, values: Tensor) -> None:
        for part in self.parts:
            part.assign(occ, values)
            values = values * ~part.support.contains(self.sector, occ)


class Fragments(Combination):
    """|Ψ> = Ψ†_0 Ψ†_1 ... |0>, where Ψ†_k creates the state of part k on its own orbitals.

    Each part is built from `sector.fragment(orbitals)` and keeps that fragment's electrons. Every orbital
    belongs to one part. The overall sign makes the product of the parts' references positive.
    """

    _symbol = "∧"

    def __init__(self, sector: Sector, *parts: Ansatz, **named: Ansatz) -> None:
        self._whole = sector
        super().__init__(*parts, **named)

    def _joint_sector(self, sectors: list[Sector]) -> Sector:
        whole, groups = self._whole, [sector.parent_orbitals or [] for sector in sectors]
        is_partition = sorted(orbital for group in groups for orbital in group) == list(range(whole.n_orbitals))
        if not is_partition or not all(
            group and whole.fragment(group) == own for group, own in zip(groups, sectors, strict=True)
        ):
            raise IncompatibleError(
                f"The fragments {groups} must hold each of the {whole.n_orbitals} orbitals once.\n"
                "Build each part from sector.fragment(orbitals), or in YAML give it the key fragment."
            )
        return whole

    def formula_support(self) -> Space:
        return FragmentProduct([(part.sector, part.support) for part in self.parts])

    def plan(self, occ: Tensor) -> tuple[list[Amplitudes], Tensor]:
        columns = [fragment_columns(self.sector, part.sector, occ.device) for part in self.parts]
        order = torch.cat(columns)
        rows = torch.cat([self.sector.reference[None].to(occ), occ])[:, order].double()
        swaps = ((rows @ (order[:, None] > order).triu().double()) * rows).sum(1).long()
        factors = [Amplitudes(part, occ[:, own]) for part, own in zip(self.parts, columns, strict=True)]
        return factors, sign_of(swaps[1:] + swaps[0])

    def evaluate(self, plan: tuple[list[Amplitudes], Tensor]) -> Tensor:
        return _product(plan[0]) * plan[1]

    def jacobian(self, plan: tuple[list[Amplitudes], Tensor]) -> Jacobian:
        return _product_jacobian(plan[0], plan[1])


def _product(factors: list[Amplitudes]) -> Tensor:
    return functools.reduce(operator.mul, [factor() for factor in factors])


def _product_jacobian(factors: list[Amplitudes], sign: Tensor | int) -> Jacobian:
    values = [factor().detach() for factor in factors]
    others = [
        math.prod(values[:k] + values[k + 1 :], start=sign * torch.ones_like(values[k].real))
        for k in range(len(factors))
    ]
    return _add(
        [
            {p: scale_rows(block, rest) for p, block in f.blocks().items()}
            for f, rest in zip(factors, others, strict=True)
        ]
    )


def _add(jacobians: list[Jacobian]) -> Jacobian:
    """A parameter that several parts share gets the sum of their derivatives."""
    total: Jacobian = {}
    for jacobian in jacobians:
        for parameter, block in jacobian.items():
            total[parameter] = dense(total[parameter]) + dense(block) if parameter in total else block
    return total
