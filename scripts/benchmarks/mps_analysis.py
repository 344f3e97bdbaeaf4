"""What is asked of a long MPS once it is solved. The cost follows its blocks, so a random one serves."""

from collections.abc import Callable
from typing import cast

import fanci_torch as ft
from benchmarks.system import Answer, Case, Side, System, Timed
from fanci_torch.analysis import Wavefunction
from fanci_torch.protocols import SamplesExactly

_QUESTIONS: dict[str, Callable[[Wavefunction], object]] = {
    "rdm1": Wavefunction.rdm1s,
    "rdm2": Wavefunction.rdm2s,
    "mutual information": Wavefunction.mutual_information,
    "leading determinants": Wavefunction.leading_determinants,
    "4096 samples": lambda state: cast(SamplesExactly, state.model).sample_exactly(4096),
}


def _side(name: str, bond_dim: int) -> Side:
    def prepare(system: System) -> Timed:
        model = ft.ansatz.SymmetricMPS(ft.Sector(50, 25, 25), bond_dim, noise=1.0)

        def timed() -> Answer:
            _QUESTIONS[name](Wavefunction(model))
            return {}

        return timed

    return Side(f"{name}, D={bond_dim}", prepare, is_slow=True)


MPS_ANALYSIS = {"mps_analysis": Case(System([], ""), [*(_side(name, 128) for name in _QUESTIONS), _side("rdm2", 64)])}
