"""The protocol of a model that is an MPS with blocks of fixed charge."""

from abc import abstractmethod

from fanci_torch.evaluation.model import Model
from fanci_torch.kernels.mps.layout import Layout
from fanci_torch.kernels.mps.state import BlockState


class MatrixProduct(Model):
    """Is a `BlockState` and can become any other, so that it is contracted, and two-site sweeps solve it."""

    bond_dim: int
    layout: Layout
    # Whether it still has the blocks that it was built with, and whether sweeps may then reorder its sites.
    has_first_blocks: bool
    may_reorder: bool

    @property
    @abstractmethod
    def is_untrained(self) -> bool:
        """Whether it is still the random state that it was built as, which sweeps replace by a start of their own."""

    @abstractmethod
    def block_state(self) -> BlockState:
        """Differentiable by the parameters."""

    @abstractmethod
    def assign_state(self, state: BlockState) -> None:
        """Become `state`, which is of this sector. The parameters stay the same objects and change their shapes."""

    @abstractmethod
    def take_layout(self, layout: Layout) -> None:
        """Give the parameters the shapes of `layout`. Their values are then to be set."""


def as_block_state(model: Model) -> BlockState | None:
    """None also for an MPS that a training has cut off outside a space."""
    return model.block_state() if isinstance(model, MatrixProduct) and model.training_cutoff.is_full else None


def layout_of(model: Model) -> list[Layout]:
    """That of each MPS in the model: what has to be kept beside the parameters, to go back to them by `take_layout`."""
    return [part.layout for part in model.modules() if isinstance(part, MatrixProduct)]


def take_layout(model: Model, layouts: list[Layout]) -> None:
    chains = [part for part in model.modules() if isinstance(part, MatrixProduct)]
    for chain, layout in zip(chains, layouts, strict=True):
        chain.take_layout(layout)


def can_be_swept(model: Model) -> bool:
    is_free = not model.frozen_masks and all(tensor.requires_grad for tensor in model.parameters())
    return isinstance(model, MatrixProduct) and is_free
