"""What an ansatz can offer beyond its overlaps. docs/extending.md says what each protocol buys."""

from fanci_torch.evaluation.jacobian import holomorphic
from fanci_torch.evaluation.properties import HasProperties, HasWeightiest, Properties, Weightiest
from fanci_torch.evaluation.protocols import (
    Copies,
    Expansion,
    HasExpansion,
    HasJacobian,
    HasLeadingTerms,
    HasLinearBlocks,
    LeadingTerms,
    Linear,
    LinearBlock,
    PerDeterminant,
    Planned,
    SamplesExactly,
    Selective,
)
from fanci_torch.losses.base import HasClosedForm

__all__ = [
    "Copies",
    "Expansion",
    "HasClosedForm",
    "HasExpansion",
    "HasJacobian",
    "HasLeadingTerms",
    "HasLinearBlocks",
    "HasProperties",
    "HasWeightiest",
    "LeadingTerms",
    "Linear",
    "LinearBlock",
    "PerDeterminant",
    "Planned",
    "Properties",
    "SamplesExactly",
    "Selective",
    "Weightiest",
    "holomorphic",
]
