"""What training minimises."""

from fanci_torch.losses.residual import Residual
from fanci_torch.losses.variational import Energy, Overlap, Variance

__all__ = ["Energy", "Overlap", "Residual", "Variance"]
