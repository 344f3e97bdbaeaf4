"""What the ansätze on the shared recursion have in common."""

from abc import abstractmethod

from torch import Tensor, nn

from fanci_torch.ansatz.base import Ansatz
from fanci_torch.ansatz.jacobian import Jacobian, holomorphic
from fanci_torch.kernels.recursion import Recursion


class OperatorBuilt(Ansatz):
    """A subclass plans the recursion for its operators; the weights are its one parameter, flattened."""

    @property
    def _weights(self) -> nn.Parameter:
        (weights,) = self.parameters()
        return weights

    @abstractmethod
    def _plan(self, occ: Tensor) -> Recursion: ...

    @abstractmethod
    def _edges_per_determinant(self) -> int: ...

    def _evaluate(self, plan: Recursion) -> Tensor:
        return plan.evaluate(self._weights.flatten())

    def _jacobian(self, plan: Recursion) -> Jacobian:
        weights = self._weights
        return holomorphic(weights, plan.jacobian(weights.flatten())) if weights.requires_grad else {}

    def _bytes_per_determinant(self) -> int:
        # An edge has three indices, and three numbers that the backward pass keeps.
        return 48 * (1 + self._edges_per_determinant())
