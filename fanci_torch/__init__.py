"""Multideterminant wavefunctions as PyTorch modules."""

from collections.abc import Sequence

from fanci_torch import ansatz, losses, optim, spaces, systems
from fanci_torch.ansatz.base import Ansatz
from fanci_torch.determinants.sector import Sector
from fanci_torch.errors import FanciError
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.training.checkpoint import load
from fanci_torch.training.result import Result
from fanci_torch.training.trainer import train

__all__ = [
    "Ansatz",
    "FanciError",
    "Hamiltonian",
    "Result",
    "Sector",
    "ansatz",
    "load",
    "losses",
    "optim",
    "run",
    "spaces",
    "systems",
    "train",
]


def run(overrides: Sequence[str] = ()) -> Result:
    """One run of the command line: `run(["system=h2o", "ansatz=ccsd"])`."""
    # Imported here so that training and loading never import Hydra.
    from fanci_torch.app.compose import run_overrides

    return run_overrides(overrides)
