"""Questions to ask of an ansatz."""

from fanci_torch.analysis.separability import size_consistency

__all__ = ["size_consistency"]
