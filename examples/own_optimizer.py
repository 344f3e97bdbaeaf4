"""An optimizer with a memory that survives resuming: gradient descent with momentum."""

import torch

import fanci_torch as ft
from fanci_torch.losses import Objective
from fanci_torch.optim import Optimizer, Report, Stepper


class HeavyBall(Optimizer):
    """v ← momentum v - lr ∇loss, and θ ← θ + v."""

    default_max_steps, takes_samples = 1000, True

    def __init__(self, lr: float = 0.05, momentum: float = 0.7) -> None:
        self.lr, self.momentum = lr, momentum

    def start(self, objective: Objective, max_steps: int) -> "HeavyBallStepper":
        return HeavyBallStepper(objective, self)

    def gentler(self) -> "HeavyBall":
        return HeavyBall(self.lr / 4, self.momentum)


class HeavyBallStepper(Stepper):
    # What a checkpoint keeps.
    memory = ("velocity",)

    def __init__(self, objective: Objective, settings: HeavyBall) -> None:
        self.objective, self.settings = objective, settings
        self.velocity = torch.zeros_like(objective.parameters.get())
        self.measure()

    def measure(self) -> None:
        evaluation = self.objective.evaluate()
        self.gradient = self.objective.parameters.gradient(evaluation.value)
        self.report = Report.of(evaluation, self.gradient)

    def step(self) -> bool:
        self.velocity = self.settings.momentum * self.velocity - self.settings.lr * self.gradient
        self.objective.parameters.set(self.objective.parameters.get() + self.velocity)
        self.measure()
        return True


if __name__ == "__main__":
    ham = ft.systems.hubbard(4)
    ft.train(ft.ansatz.CI(ham.sector), ham, optimizer=HeavyBall(), progress=True)
