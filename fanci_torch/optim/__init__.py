"""Steps that use a loss's gradient, residual or Jacobian."""

from fanci_torch.optim.base import Optimizer, Report, Stepper
from fanci_torch.optim.continuation import Continuation
from fanci_torch.optim.davidson import Davidson
from fanci_torch.optim.diis import DIIS
from fanci_torch.optim.dmrg import DMRG
from fanci_torch.optim.first_order import Torch
from fanci_torch.optim.gauss_newton import GaussNewton
from fanci_torch.optim.lbfgs import LBFGS
from fanci_torch.optim.newton_cg import NewtonCG
from fanci_torch.optim.sr import SR
from fanci_torch.optim.sweep import Sweep

__all__ = [
    "DIIS",
    "DMRG",
    "LBFGS",
    "SR",
    "Continuation",
    "Davidson",
    "GaussNewton",
    "NewtonCG",
    "Optimizer",
    "Report",
    "Stepper",
    "Sweep",
    "Torch",
]
