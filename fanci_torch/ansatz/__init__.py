"""Wavefunction forms: modules that map a determinant to its overlap."""

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.ansatz.cc import CC
from fanci_torch.ansatz.ci import CI
from fanci_torch.ansatz.combinators import Product, Sum
from fanci_torch.ansatz.geminals import APG, APIG, AP1roG
from fanci_torch.ansatz.mlp import MLP
from fanci_torch.ansatz.mps import MPS

__all__ = ["APG", "APIG", "CC", "CI", "MLP", "MPS", "AP1roG", "Ansatz", "Product", "Sum"]
