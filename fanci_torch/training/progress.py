"""What a run prints: a live line on a terminal, plain lines in a log."""

import math
import shutil
import sys
from collections.abc import Mapping

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.storage.result import Result, Step

_KINDS = {"variational": "variational: an upper bound", "projected": "projected: not a bound", "sampled": "sampled"}
_CLEAR_LINE = "\r\x1b[K"


class Progress:
    def __init__(self, enabled: bool) -> None:
        self._enabled, self._is_live = enabled, enabled and sys.stdout.isatty()
        self._last_shown = -math.inf

    def begin(self, ham: Hamiltonian, model: Ansatz, space: object, loss: object, optimizer: object) -> None:
        self.table(
            {"system": ham.sector, "ansatz": model.display_name, "space": space, "method": f"{loss} by {optimizer}"}
        )

    def update(self, step: Step) -> None:
        if self._is_live:
            is_due = step.seconds - self._last_shown >= 0.1
        else:
            # Steps 0, 1, 2, 4, 8 and so on, and a sign of life every ten seconds.
            is_due = step.step.bit_count() <= 1 or step.seconds - self._last_shown >= 10
        if not (self._enabled and is_due):
            return
        self._last_shown = step.seconds
        line = (
            f"step {step.step:>6}  energy {step.energy:.10f}  residual {step.residual_norm:.2e}  {step.seconds:.1f} s"
        )
        if self._is_live:
            print(_CLEAR_LINE + line[: shutil.get_terminal_size().columns - 1], end="", flush=True)
        else:
            print(line, flush=True)

    def end(self, result: Result) -> None:
        status = "converged" if result.converged else "NOT CONVERGED"
        error, pt2_error = ("" if e is None else f" +- {e:.1e}" for e in (result.energy_error, result.energy_pt2_error))
        size = f"{result.n_parameters:,} parameters, {result.n_determinants:,} determinants"
        rows = {
            "status": f"{status} after {result.steps} steps: {result.stop_reason}",
            "energy": f"{result.energy:.10f}{error} Ha ({_KINDS[result.energy_kind]})",
            **({} if result.energy_pt2 is None else {"with PT2": f"{result.energy_pt2:.10f}{pt2_error} Ha"}),
            **({} if result.energy_extrapolated is None else {"to zero PT2": f"{result.energy_extrapolated:.6f} Ha"}),
            **(
                {"roots": "  ".join(f"{energy:.10f}" for energy in result.root_energies)}
                if result.root_energies
                else {}
            ),
            "reference": f"{result.reference_energy:.10f} Ha",
            "residual": f"{result.residual_norm:.2e}",
            "cost": f"{size}, {result.seconds:.2f} s",
        }
        self.table(rows | ({"files": str(result.directory)} if result.directory else {}))

    def table(self, rows: Mapping[str, object]) -> None:
        if self._enabled:
            lines = "\n".join(f"{label:<11} {value}" for label, value in rows.items())
            print(_CLEAR_LINE * self._is_live + lines, flush=True)
