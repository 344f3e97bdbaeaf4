"""Products and sums of ansätze."""

import functools
import math
import operator

from torch import Tensor

from fanci_torch.ansatz.amplitudes import Amplitudes
from fanci_torch.ansatz.base import Ansatz
from fanci_torch.ansatz.jacobian import Jacobian
from fanci_torch.determinants.space import Space
from fanci_torch.errors import IncompatibleError, InputError


class _Combination(Ansatz):
    """Holds its parts as children, named by keyword or numbered, and shares their parameters."""

    _symbol: str

    def __init__(self, *parts: Ansatz, **named: Ansatz) -> None:
        children = {str(index): part for index, part in enumerate(parts)} | named
        if not children or not all(isinstance(part, Ansatz) for part in children.values()):
            raise InputError(f"{type(self).__name__} takes one or more ansätze, not {children}.")
        super().__init__(next(iter(children.values())).sector)
        for name, part in children.items():
            if part.sector != self.sector:
                raise IncompatibleError(
                    f"The parts belong to different sectors: {self.sector}, and {part.sector}.\n"
                    "Build them all from one ham.sector."
                )
            if hasattr(self, name):
                raise InputError(f"A part cannot be called {name}. Choose another name.")
            self.add_module(name, part)
        self.parts = tuple(children.values())

    def _plan(self, occ: Tensor) -> list[Amplitudes]:
        # The caller has already cut `occ` to a chunk that fits.
        return [Amplitudes(part, occ) for part in self.parts]

    def _bytes_per_determinant(self) -> int:
        return sum(part._bytes_per_determinant() for part in self.parts)

    @property
    def _name(self) -> str:
        names = [f"({part._name})" if isinstance(part, _Combination) else part._name for part in self.parts]
        return f" {self._symbol} ".join(names)


class Product(_Combination):
    """f(m) = Π f_k(m). S is the intersection of the factors'."""

    _symbol = "*"

    def _formula_support(self) -> Space:
        return functools.reduce(operator.and_, [part.support for part in self.parts])

    def _evaluate(self, plan: list[Amplitudes]) -> Tensor:
        return functools.reduce(operator.mul, [factor() for factor in plan])

    def _jacobian(self, plan: list[Amplitudes]) -> Jacobian:
        values = [factor().detach()[:, None] for factor in plan]
        others = [math.prod(values[:k] + values[k + 1 :]) for k in range(len(plan))]
        return _add(
            [{p: block * rest for p, block in f.blocks().items()} for f, rest in zip(plan, others, strict=True)]
        )


class Sum(_Combination):
    """f(m) = Σ f_k(m). S is the union of the terms'."""

    _symbol = "+"

    def _formula_support(self) -> Space:
        return functools.reduce(operator.or_, [part.support for part in self.parts])

    def _evaluate(self, plan: list[Amplitudes]) -> Tensor:
        return functools.reduce(operator.add, [term() for term in plan])

    def _jacobian(self, plan: list[Amplitudes]) -> Jacobian:
        return _add([term.blocks() for term in plan])

    @property
    def _is_linear(self) -> bool:
        parameters = [parameter for part in self.parts for parameter in part.parameters()]
        return all(part._is_linear for part in self.parts) and len(set(parameters)) == len(parameters)

    def _assign(self, occ: Tensor, values: Tensor) -> None:
        for part in self.parts:
            part._assign(occ, values)
            values = values * ~part.support.contains(self.sector, occ)


def _add(jacobians: list[Jacobian]) -> Jacobian:
    """A parameter that several parts share gets the sum of their derivatives."""
    total: Jacobian = {}
    for jacobian in jacobians:
        for parameter, block in jacobian.items():
            total[parameter] = total[parameter] + block if parameter in total else block
    return total
