"""What a run reports, step by step and at the end."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian


@dataclass(frozen=True, kw_only=True)
class Step:
    """One row of metrics.csv. Step 0 is the start."""

    step: int
    seconds: float
    energy: float
    loss: float
    residual_norm: float
    energy_error: float | None


@dataclass(frozen=True, kw_only=True)
class Result:
    """The keys of result.json, then the model, the steps, the directory, H in the final orbitals and any roots."""

    energy: float
    energy_kind: str
    energy_error: float | None = None
    variance: float | None = None
    v_score: float | None = None
    energy_pt2: float | None = None
    energy_pt2_error: float | None = None
    energy_extrapolated: float | None = None
    discarded_weight: float | None = None
    rounds: list[dict[str, Any]] | None = None
    root_energies: list[float] | None = None
    reference_energy: float
    converged: bool
    stop_reason: str
    steps: int
    residual_norm: float
    loss: float
    n_parameters: int
    n_determinants: int
    seconds: float
    irrep: str | None
    model: Ansatz = field(repr=False)
    history: list[Step] = field(repr=False)
    directory: Path | None = field(repr=False)
    hamiltonian: Hamiltonian | None = field(default=None, repr=False)
    roots: list[Ansatz] = field(default_factory=list, repr=False)
    # For a projected energy, the equations that were solved.
    equations: dict[str, Any] | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """What result.json holds."""
        return {key.name: getattr(self, key.name) for key in dataclasses.fields(self) if key.repr}
