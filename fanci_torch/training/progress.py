"""What a run prints: a live line on a terminal, plain lines in a log."""

import contextlib
import math
import shutil
import sys
import threading
import time
from collections.abc import Iterator, Mapping

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.phases import Phase, under_way, watching
from fanci_torch.storage.result import Result, Step

_KINDS = {"variational": "variational: an upper bound", "projected": "projected: not a bound", "sampled": "sampled"}
_CLEAR_LINE = "\r\x1b[K"
# The seconds between two lines, and those of silence after which a terminal shows a phase.
_LIVE_INTERVAL, _LOG_INTERVAL, _LIVE_DELAY = 0.1, 10.0, 1.0
# How often a thread looks whether a line is due, since one call to a library may take minutes.
_HEARTBEAT_SECONDS = 1.0


class Progress:
    def __init__(self, enabled: bool) -> None:
        self._enabled, self._is_live = enabled, enabled and sys.stdout.isatty()
        self._last_shown, self._has_live_line = -math.inf, False
        self._phases: tuple[Phase, ...] = ()
        self._printing = threading.Lock()
        self._put_phases_off()

    @contextlib.contextmanager
    def showing_phases(self) -> Iterator[None]:
        if not self._enabled:
            yield
            return
        is_over = threading.Event()

        def beat() -> None:
            with contextlib.suppress(OSError):
                while not is_over.wait(_HEARTBEAT_SECONDS):
                    self._show_phases()

        (heart := threading.Thread(target=beat, daemon=True)).start()
        try:
            with watching(self._note_phases):
                yield
        finally:
            is_over.set()
            heart.join()
            if self._has_live_line:
                print(_CLEAR_LINE, end="", flush=True)

    def _put_phases_off(self) -> None:
        self._busy_since = time.monotonic()
        self._phases_due = self._busy_since + (_LIVE_DELAY if self._is_live else _LOG_INTERVAL)

    def _note_phases(self, name: str, done: float, total: float | None) -> None:
        self._phases = under_way()
        self._show_phases()

    def _show_phases(self) -> None:
        now = time.monotonic()
        if now >= self._phases_due and (words := [_worded(phase) for phase in self._phases if not phase.is_over]):
            self._phases_due = now + (_LIVE_INTERVAL if self._is_live else _LOG_INTERVAL)
            self._show(f"{', '.join(words)}  {now - self._busy_since:.0f} s")

    def begin(self, ham: Hamiltonian, model: Ansatz, space: object, loss: object, optimizer: object) -> None:
        self.table(
            {"system": ham.sector, "ansatz": model.display_name, "space": space, "method": f"{loss} by {optimizer}"}
        )

    def update(self, step: Step) -> None:
        self._put_phases_off()
        if self._is_live:
            is_due = step.seconds - self._last_shown >= _LIVE_INTERVAL
        else:
            # Steps 0, 1, 2, 4, 8 and so on, and a sign of life every ten seconds.
            is_due = step.step.bit_count() <= 1 or step.seconds - self._last_shown >= _LOG_INTERVAL
        if not (self._enabled and is_due):
            return
        self._last_shown = step.seconds
        self._show(
            f"step {step.step:>6}  energy {step.energy:.10f}  residual {step.residual_norm:.2e}  {step.seconds:.1f} s"
        )

    def _show(self, line: str) -> None:
        self._has_live_line = self._is_live
        with self._printing:
            if self._is_live:
                print(_CLEAR_LINE + line[: shutil.get_terminal_size().columns - 1], end="", flush=True)
            else:
                print(line, flush=True)

    def end(self, result: Result) -> None:
        status = "converged" if result.converged else "NOT CONVERGED"
        error, pt2_error = ("" if e is None else f" +- {e:.1e}" for e in (result.energy_error, result.energy_pt2_error))
        size = f"{result.n_parameters:,} parameters, {result.n_determinants:,} determinants"
        limit = "to zero PT2" if result.discarded_weight is None else "infinite D"
        rows = {
            "status": f"{status} after {result.steps} steps: {result.stop_reason}",
            "energy": f"{result.energy:.10f}{error} Ha ({_KINDS[result.energy_kind]})",
            **({} if result.v_score is None else {"variance": f"{result.variance:.3e}, V-score {result.v_score:.2e}"}),
            **({} if result.energy_pt2 is None else {"with PT2": f"{result.energy_pt2:.10f}{pt2_error} Ha"}),
            **({} if result.discarded_weight is None else {"discarded": f"{result.discarded_weight:.1e}"}),
            **({} if result.energy_extrapolated is None else {limit: f"{result.energy_extrapolated:.6f} Ha"}),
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
            self._has_live_line = False
            self._put_phases_off()


def _worded(phase: Phase) -> str:
    if phase.total:
        return f"{phase.name} {phase.done / phase.total:.0%}"
    return f"{phase.name} ({phase.done:,.0f})" if phase.done else phase.name
