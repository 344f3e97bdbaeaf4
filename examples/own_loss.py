"""A loss that finds the state nearest to a given energy: the folded spectrum."""

import torch

import fanci_torch as ft
from fanci_torch.losses import Evaluation, ListedObjective, Loss, Problem


class Folded(Loss):
    """|(H - target) ψ|² within the space, for the normalised state ψ and a total energy `target`."""

    def __init__(self, target: float) -> None:
        self.target = target

    def bind(self, problem: Problem) -> "FoldedObjective":
        return FoldedObjective(problem, self.target)

    def __repr__(self) -> str:
        return f"Folded({self.target})"


class FoldedObjective(ListedObjective):
    is_least_squares = True

    def __init__(self, problem: Problem, target: float) -> None:
        super().__init__(problem)
        # Blocks, and the energy of an evaluation, count from the reference determinant's energy.
        self.shift = target - problem.ham.reference_energy

    def evaluate(self) -> Evaluation:
        values = self.amplitudes()
        state = values / values.norm()
        product = self.block.apply(state)
        residual, energy = product - self.shift * state, torch.vdot(state, product).real
        return Evaluation(torch.vdot(residual, residual).real, energy.detach(), residual.detach())


if __name__ == "__main__":
    ham = ft.systems.hubbard(4)
    ft.train(ft.ansatz.CI(ham.sector, noise=0.1), ham, loss=Folded(-0.7), progress=True)
