"""The protocols of a model that says what its state is like with no list of its determinants."""

from abc import ABC, abstractmethod

from torch import Tensor

from fanci_torch.errors import IncompatibleError
from fanci_torch.evaluation.model import Model
from fanci_torch.kernels.mps.search import Weightiest


class Properties(ABC):
    """Of the normalised state, over spatial orbitals whose states are numbered n_α + 2 n_β."""

    # Of the model's overlaps.
    norm: float

    @abstractmethod
    def one_body(self) -> Tensor:
        """(2, K, K): <a†_p a_q> for each spin."""

    @abstractmethod
    def two_body(self) -> Tensor:
        """(3, K, K, K, K): <a†_p a†_r a_s a_q> for alpha-alpha, alpha-beta and beta-beta."""

    @abstractmethod
    def spin_square(self) -> float:
        """<S²>, if both spins have the same orbitals."""

    @abstractmethod
    def entropies(self) -> Tensor:
        """(K, K): the von Neumann entropy of each pair of orbitals, and on the diagonal of each alone."""

    @abstractmethod
    def weights_by(self, labels: Tensor) -> Tensor:
        """Element n is the weight of the determinants with Σ_p labels[p, state of p] = n, for `labels` (K, 4) >= 0."""

    @abstractmethod
    def leading(self, count: int) -> Weightiest:
        """The `count` weightiest determinants, or all that have any weight."""

    def overlap(self, ket: "Properties") -> complex | None:
        """<self|ket>, or None for a `ket` of a kind that has to be listed."""
        return None


class HasProperties(Model):
    """Is analysed at any size."""

    @abstractmethod
    def properties(self) -> Properties | None:
        """Of f as it stands, or None if it has to be listed after all."""


def properties_of(model: Model) -> Properties | None:
    """None also for a model that a training has cut off outside a space."""
    return model.properties() if isinstance(model, HasProperties) and model.training_cutoff.is_full else None


class HasWeightiest(Model):
    """Knows where its weight lies, so that a selection or a copy starts there."""

    @abstractmethod
    def weightiest(self, count: int) -> Tensor | None:
        """Up to `count` distinct determinants (n, 2K) as booleans: a good guess is enough. None if it has none."""


def weightiest(model: Model, count: int) -> Tensor | None:
    """On the host. None also for a model that a training has cut off outside a space."""
    occ = model.weightiest(count) if isinstance(model, HasWeightiest) and model.training_cutoff.is_full else None
    return None if occ is None else occ.cpu()


def require_norm(norm: float) -> float:
    if not 0 < norm < float("inf"):
        raise IncompatibleError("The model is 0 or not finite, so it has no properties.\nTrain it again.")
    return norm
