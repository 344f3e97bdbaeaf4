"""Stochastic reconfiguration, and the Gauss-Newton step in kernel form."""

from collections.abc import Callable

import torch
from torch import Tensor

from fanci_torch.errors import InputError, require_int, require_positive, require_real
from fanci_torch.evaluation.model import Model
from fanci_torch.evaluation.parameters import RealParameters, model_dtype
from fanci_torch.evaluation.tangents import real_rows
from fanci_torch.losses.base import Evaluation, HasGeometry, project_out
from fanci_torch.memory import Need
from fanci_torch.optim.base import CarriesOn, Optimizer, Report, Stepper, longest_stride
from fanci_torch.optim.damping import LONGEST_CHANGE, DampedFit


class SR(Optimizer):
    """Finds the step δ for which J δ best fits a wanted change of the state, with J the derivatives of ψ.

    With `gap=None` the change is -lr (H - E) ψ, which is stochastic reconfiguration. Otherwise each element is
    divided by max(H_mm - E, 0) + gap, which is Gauss-Newton with the diagonal of H. The damped equations are solved
    over the parameters or over the determinants, whichever are fewer; J Jᵀ comes from the inputs and output
    gradients of linear layers, and never from J.

    Args:
        lr: by default 1 with a gap on a listed space, and 0.05 otherwise.
        gap: `auto` is 0.3 on a listed space. With samples it is None, but for dividing the change of a
            determinant far above the mean by 1 + lr (H_mm - mean).
        damping: on a listed space it adapts, so that the energy falls at every step. With samples it is the
            least, and rises while steps are far from linear.
        rows: the most determinants in one fit; on a listed space the weightiest are drawn.
        momentum: how much of the last step the fit starts from.
    """

    default_max_steps, needs, solves = 1000, HasGeometry, "energy"
    takes_samples = True
    steps_per_rotation = 10

    def __init__(
        self,
        lr: float | None = None,
        gap: float | str | None = "auto",
        damping: float = 1e-2,
        rows: int = 1000,
        momentum: float = 0.5,
    ) -> None:
        self.lr = None if lr is None else require_positive("lr", lr)
        self.gap = gap if gap in (None, "auto") else require_positive("gap", gap)
        self.damping, self.rows = require_positive("damping", damping), require_int("rows", rows, 2)
        self.momentum = require_real("momentum", momentum, 0)
        if momentum >= 1:
            raise InputError(f"momentum must be below 1, not {momentum}.")

    def gentler(self) -> Optimizer:
        return SR(self.lr and self.lr / 2, self.gap, 10 * self.damping, self.rows, self.momentum / 2)

    def footprint(self, model: Model, n_determinants: int) -> list[Need]:
        n_parameters, size = len(RealParameters(model)), model_dtype(model).itemsize
        # A network's Jacobian stays factored. Any other is held as it is, and once more scaled.
        jacobian = 0 if model.is_network else 2 * n_determinants * n_parameters * size
        gram = 3 * min(self.rows, n_determinants, n_parameters) ** 2 * size
        return [
            Need(jacobian, f"The Jacobian by {n_parameters:,} parameters", "Use optimizer=lbfgs, or space=sampled."),
            Need(gram, "The matrix of SR", "Lower optimizer.rows."),
        ]

    def start(self, objective: HasGeometry, max_steps: int) -> Stepper:
        return _Stepper(objective, self)


class _Stepper(CarriesOn):
    memory = ("_damping", "_last")

    def __init__(self, objective: HasGeometry, settings: SR) -> None:
        self._settings, self._damping, self.searches = settings, settings.damping, not objective.is_stochastic
        self.can_diverge = not self.searches
        self._gap = settings.gap if not isinstance(settings.gap, str) else 0.3 if self.searches else None
        self._lr = settings.lr or (1.0 if self._gap and self.searches else 0.05)
        self._last = torch.zeros_like(objective.parameters.get())
        self.rebind(objective)

    @torch.no_grad()
    def measure(self, evaluation: Evaluation | None = None) -> None:
        self._here, self._geometry = evaluation or self.objective.evaluate(), self.objective.geometry()
        self._tangents = self._geometry.tangents.scaled(self._geometry.scale)
        self._gradient = 2 * self._tangents.transposed_times(real_rows(self._here.residual))
        self.report = Report.of(self._here, self._gradient)

    @torch.no_grad()
    def step(self) -> bool:
        parameters = self.objective.parameters
        origin, propose = parameters.get(), self._proposals()
        for attempt in range(12):
            step = propose(self._damping, attempt == 0)
            if step is not None:
                step *= min(1.0, longest_stride(origin, step))
                parameters.set(origin + step)
                trial = self.objective.evaluate() if self.searches else None
                is_good = float(trial.value) < self.report.loss if trial else self._is_nearly_linear(step)
                if is_good:
                    floor = 0 if self.searches else self._settings.damping
                    self._last, self._damping = step, max(floor, self._damping * (0.7 if attempt == 0 else 1))
                    self.measure(trial)
                    return True
            self._damping *= 3
        parameters.set(origin)
        return False

    def _state_changes(self, steps: Tensor) -> Tensor:
        """(n, k): what each of the steps (P, k) adds to ψ, to first order."""
        state = self._geometry.state
        changes = torch.stack([self._tangents.times(step) for step in steps.unbind(1)], dim=1)
        return project_out(state, torch.complex(*changes.chunk(2)) if state.is_complex() else changes)

    def _is_nearly_linear(self, step: Tensor) -> bool:
        """Whether the sampled overlaps moved about as J predicts; the noise hides whether the energy fell."""
        _, scale, state, _ = self._geometry
        moved, predicted = self.objective.amplitudes() * scale, self._state_changes(step[:, None])[:, 0]
        return bool((moved / torch.vdot(state, moved) - state - predicted).norm() <= 0.5 * predicted.norm() + 1e-4)

    def _proposals(self) -> Callable[[float, bool], Tensor | None]:
        """The function that gives a step for a damping, with or without the last step's help."""
        tangents, scale, state, diagonal = self._geometry
        if self._gap:
            gaps = (diagonal - self._here.energy).clamp(min=0) + self._gap
        elif self._settings.gap == "auto":
            # Implicit in the diagonal, or a core excitation would make any useful lr unstable.
            gaps = 1 + self._lr * (diagonal - state.abs().square() @ diagonal).clamp(min=0)
        else:
            gaps = torch.ones_like(diagonal)
        weights, wanted = gaps.sqrt(), -self._lr * self._here.residual / gaps
        if len(state) > self._settings.rows:
            # Drawn rather than taken from the top, so that in time every determinant has its say.
            importance = gaps * (state.abs().square() + wanted.abs().square())
            chosen = (importance / torch.empty_like(importance).exponential_()).topk(self._settings.rows).indices
            tangents, (scale, state, weights, wanted) = (
                tangents.rows(chosen),
                (v[chosen] for v in (scale, state, weights, wanted)),
            )
        solver = DampedFit(tangents.scaled(scale * weights), state * weights, len(self._last))

        def propose(damping: float, remembers: bool) -> Tensor | None:
            guess = self._last * (self._settings.momentum * remembers)
            correction = solver.solve(real_rows(wanted * weights) - solver.change(guess), damping)
            if correction is None:
                return None
            step = guess + correction
            if self._gap and self.searches:
                within_fit = solver.solve(solver.change(self._gradient), damping)
                assert within_fit is not None
                step = self._best_mixture([step, self._last, self._gradient - within_fit], damping)
            size = (solver.change(step) / weights.repeat(1 + state.is_complex())).norm()
            return step * (LONGEST_CHANGE / size).clamp(max=1)

        return propose

    def _best_mixture(self, directions: list[Tensor], damping: float) -> Tensor:
        """The Gauss-Newton step within a few directions, with the true H and all determinants.

        The fit sees only some determinants and the diagonal of H, so by itself it need not lower the energy.
        """
        basis = torch.stack(directions, dim=1)
        basis = basis / basis.norm(dim=0).clamp(min=torch.finfo(basis.dtype).tiny)
        changes = self._state_changes(basis)
        curvature = (changes.mH @ (self.objective.block.apply(changes) - self._here.energy * changes)).real
        values, vectors = torch.linalg.eigh(curvature + damping * basis.T @ basis)
        # Far from the ground state the curvature can be negative, and the directions can coincide.
        values = values.abs().clamp(min=1e3 * torch.finfo(values.dtype).eps * values.abs().max())
        return -self._lr * basis @ (vectors @ ((self._gradient @ basis / 2) @ vectors / values))
