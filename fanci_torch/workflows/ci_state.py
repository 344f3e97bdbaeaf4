"""What PySCF holds in place of a CI vector."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from fanci_torch.analysis.wavefunction import Wavefunction
from fanci_torch.ansatz.base import Ansatz
from fanci_torch.determinants.sector import Sector
from fanci_torch.errors import IncompatibleError
from fanci_torch.storage.result import Result


class CIState(NDArrayOperatorsMixin):
    """One trained root, with its `result`, `model` and `wavefunction`.

    Used as an array it is PySCF's CI vector, which is listed only then.
    """

    def __init__(self, result: Result, make_model: Callable[[Sector], Ansatz]) -> None:
        self.result, self.model, self.make_model = result, result.model, make_model

    @cached_property
    def wavefunction(self) -> Wavefunction:
        return Wavefunction(self.result)

    @cached_property
    def _vector(self) -> np.ndarray:
        vector = self.wavefunction.ci_vector()
        if np.iscomplexobj(vector):
            raise IncompatibleError("PySCF needs a real CI vector here, and the model is complex.\nUse a real ansatz.")
        return vector

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self._vector.astype(dtype or self._vector.dtype, copy=bool(copy))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(target, CIState) for target in options.get("out", ())):
            # The vector must stay the model's, so `ci *= 2` gives a new array.
            del options["out"]
        return getattr(ufunc, method)(*(np.asarray(x) if isinstance(x, CIState) else x for x in inputs), **options)

    def __getitem__(self, index: Any) -> Any:
        return self._vector[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"'CIState' object has no attribute {name!r}")
        return getattr(self._vector, name)

    def __repr__(self) -> str:
        return f"CIState({self.model.display_name}, energy={self.result.energy:.10f})"
