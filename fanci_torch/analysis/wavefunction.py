"""The properties of a trained model."""

import contextlib
import copy
import math
import os
import typing
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fanci_torch.analysis import entanglement, molecular, three_body
from fanci_torch.analysis.correlations import PairMoments
from fanci_torch.analysis.sampled import SampledState
from fanci_torch.analysis.states import ContractedState, ListedState
from fanci_torch.ansatz.base import Ansatz
from fanci_torch.determinants.bits import pack
from fanci_torch.determinants.bitset import BitSet
from fanci_torch.errors import IncompatibleError, InputError, require_choice, require_int
from fanci_torch.evaluation.logarithms import logarithms
from fanci_torch.evaluation.parameters import cast, model_dtype
from fanci_torch.evaluation.properties import properties_of
from fanci_torch.evaluation.protocols import is_linear, projection_space
from fanci_torch.files import write_whole
from fanci_torch.hamiltonian.hamiltonian import Hamiltonian
from fanci_torch.losses.base import HasClosedForm, ListedObjective, Objective, Problem
from fanci_torch.losses.residual import Residual, restore_equations
from fanci_torch.losses.response import HasDensity, density_of
from fanci_torch.losses.states import as_model, pyscf_strings
from fanci_torch.losses.variational import Energy
from fanci_torch.memory import CPU, DEFAULT_BUDGET, require_memory
from fanci_torch.orbitals.density import Density, matrix_elements
from fanci_torch.orbitals.spin import excess_spin
from fanci_torch.storage.checkpoint import Checkpoint
from fanci_torch.storage.record import Recorded, record
from fanci_torch.storage.result import Result

_LISTED = 5_000_000
_ESTIMATED = [
    *["rdm1", "rdm1s", "rdm2", "rdm2s", "natural_occupations", "dipole", "spin_square", "variance"],
    *["spin_correlations", "charge_correlations", "weight_by_rank", "weight_by_seniority"],
]
_DIPOLE_UNITS = {"debye": 2.541746473, "au": 1.0}
Source: typing.TypeAlias = "Wavefunction | Result | Ansatz | str | os.PathLike[str]"


class Wavefunction:
    """The properties of a `source`: a result, a checkpoint or its run directory, or a bare model.

    Arrays are NumPy's, in PySCF's conventions and over the run's final, active orbitals.

    Args:
        ham: needed for a bare model, and for a checkpoint that is too large to have kept its integrals.
        response: whether a projected solution gives its response densities, or those of the state itself.
        n_samples: estimate from this many samples. By default a state is sampled, 4096 times, only if its S holds
            over five million determinants; a projected one is then cut to those that its equations reach. A model that
            knows its own properties, as `SymmetricMPS` does, is neither listed nor sampled.
    """

    def __init__(
        self,
        source: Result | Ansatz | str | os.PathLike[str],
        ham: Hamiltonian | None = None,
        response: bool = True,
        n_samples: int | None = None,
    ) -> None:
        self.given, self.recorded = ham, None
        self.result: dict[str, Any] = {}
        self._equations: dict[str, Any] | None = None
        if isinstance(source, Result):
            model, self.given = source.model, source.hamiltonian
            self.result, self._equations = source.to_dict(), source.equations
        elif isinstance(source, Ansatz):
            model = source
        elif isinstance(source, str | os.PathLike):
            checkpoint = Checkpoint(source)
            model, self.recorded = checkpoint.model(), checkpoint.hamiltonian
            self.result, self._equations = checkpoint.contents["result"], checkpoint.contents["equations"]
        else:
            raise InputError(f"Wavefunction takes a result, a checkpoint's path or a model, not {source!r}.")
        self.model = copy.deepcopy(model).to(CPU)
        cast(self.model, torch.promote_types(model_dtype(model), torch.float64))
        is_projected = self.result.get("energy_kind") == "projected"
        self.uses_response = response and is_projected
        self.contracted = properties_of(self.model) if n_samples is None else None
        self._is_large = self.model.support.estimate(self.model.sector) > _LISTED and not is_linear(self.model)
        is_large = self._is_large and self.contracted is None
        # Chains barely move on the peaked states that projected equations describe.
        self.is_truncated = is_large and is_projected and n_samples is None
        default = 4096 if is_large and not is_projected else None
        self._may_skip_samples = default is not None and n_samples is None
        self.n_samples = default if n_samples is None else require_int("n_samples", n_samples, 2)

    @cached_property
    def hamiltonian(self) -> Hamiltonian:
        """H in the run's final orbitals."""
        ham = self.given
        if self.recorded:
            ham = self.recorded.adopt(ham) if ham else self.recorded.build()
        if ham is None or not ham.sector.reference.equal(self.model.sector.reference):
            cause = "The given Hamiltonian is not the model's" if self.given else "This needs the integrals"
            raise IncompatibleError(f"{cause}.\nPass the run's own as ham, or to fanci-inspect as --fcidump.")
        return ham

    @cached_property
    def _state(self) -> ContractedState | ListedState | SampledState:
        return ContractedState(self.model, self.contracted) if self.contracted else self._on_rows

    @cached_property
    def _on_rows(self) -> ListedState | SampledState:
        if self.n_samples:
            # H only guides the chains, so they can do without it.
            ham = self._known_hamiltonian
            return SampledState.drawn(self.model, self.n_samples, ham if ham and ham.is_real_symmetric else None)
        return ListedState(self.model, self._reached if self.is_truncated else None)

    def listed(self, purpose: str, way_out: str = "Train the energy with space=selected.") -> ListedState:
        if self.n_samples or self._is_large:
            kind = "is sampled" if self.n_samples else "is too large to list"
            raise IncompatibleError(f"{purpose} needs every determinant, and this state {kind}.\n{way_out}")
        return typing.cast(ListedState, self._on_rows)

    def _whole(self, purpose: str) -> ContractedState | ListedState:
        return self._state if isinstance(self._state, ContractedState) else self.listed(purpose)

    @property
    def _reached(self) -> BitSet:
        return typing.cast(ListedObjective, self._projection(ListedObjective)).determinants

    def _projection(self, needs: type[Objective]) -> Objective:
        model, ham = self.model, self.hamiltonian
        if self._equations:
            return restore_equations(self._equations, model, ham, needs)
        # Format version 1 does not say which equations were solved, so the default ones are tried.
        return Residual().bind(Problem(model, ham, projection_space(model) or model.support, DEFAULT_BUDGET))

    @cached_property
    def _closed_density(self) -> Density | None:
        """Exact, for a state that would be sampled and whose energy has a closed form."""
        model = self.model
        if not (self._may_skip_samples and isinstance(model, HasClosedForm) and (self.given or self.recorded)):
            return None
        try:
            closed = model.closed_form(Energy(), Problem(model, self.hamiltonian, model.support, DEFAULT_BUDGET))
        except IncompatibleError:
            # The integrals are gone, and samples need none.
            return None
        return closed.density() if isinstance(closed, HasDensity) else None

    @cached_property
    def _density(self) -> Density:
        if not self.uses_response:
            return self._closed_density or self._state.density
        ham, density = self.hamiltonian, density_of(self._projection(Objective))
        if not self._equations and abs(density.expectation(ham) - self.result["energy"]) > 1e-6:
            raise IncompatibleError(
                "The checkpoint does not record its projected equations, and they were not the default ones.\n"
                "Run it again from ansatz.init_from, or use response=False."
            )
        if not self.result["converged"]:
            warnings.warn("The projected equations did not converge, so their response means little.", stacklevel=4)
        return density

    @property
    def _one_body(self) -> Tensor:
        return self._density.one_body if self._has_exact_density else self._state.one_body

    @property
    def _has_exact_density(self) -> bool:
        """One that needs neither a list of the determinants nor samples."""
        return self.uses_response or self._closed_density is not None

    def rdm1s(self) -> np.ndarray:
        """(2, K, K): <a†_q a_p> for each spin."""
        return self._one_body.mT.numpy().copy()

    def rdm2s(self) -> np.ndarray:
        """(3, K, K, K, K): <a†_p a†_r a_s a_q> for alpha-alpha, alpha-beta and beta-beta."""
        return self._density.two_body().numpy()

    def rdm1(self) -> np.ndarray:
        """(K, K), summed over spins."""
        self._require_common_orbitals()
        return self.rdm1s().sum(0)

    def rdm2(self) -> np.ndarray:
        """(K, K, K, K), summed over spins."""
        self._require_common_orbitals()
        blocks = self.rdm2s()
        return blocks.sum(0) + blocks[1].transpose(2, 3, 0, 1)

    def rdm3s(self) -> np.ndarray:
        """(4, K, K, K, K, K, K): <a†_p a†_r a†_t a_u a_s a_q> at [p, q, r, s, t, u] for ααα, ααβ, αββ and βββ."""
        state = self.listed("The three-particle density")
        return three_body.spin_blocks(state.rows, state.values).numpy()

    def rdm3(self) -> np.ndarray:
        """(K, K, K, K, K, K), summed over spins."""
        self._require_common_orbitals()
        state = self.listed("The three-particle density")
        return three_body.spin_summed(state.rows, state.values).numpy()

    def _require_hermitian(self, purpose: str) -> None:
        if self._known_hamiltonian and not self._known_hamiltonian.is_hermitian:
            raise IncompatibleError(
                f"{purpose} needs the left eigenvector, and with a non-Hermitian H this state is only the right one."
                "\nSolve ham.adjoint() for the left one, and analyse the bare models."
            )

    @cached_property
    def _known_hamiltonian(self) -> Hamiltonian | None:
        with contextlib.suppress(IncompatibleError):
            return self.hamiltonian
        return None

    def _transition(self, other: Source, two_body: bool) -> tuple[Tensor, list[Tensor]]:
        self._require_hermitian("A transition density")
        bra, ket = (side.listed("A transition density") for side in (self, self._partner(other)))
        return matrix_elements(self.model.sector, bra.rows, bra.values, ket.rows, ket.values, two_body)

    def transition_rdm1s(self, other: Source) -> np.ndarray:
        """(2, K, K): <self|a†_q a_p|other> for each spin. The two must be in the same orbitals."""
        return self._transition(other, two_body=False)[0].mT.contiguous().numpy()

    def transition_rdm2s(self, other: Source) -> np.ndarray:
        """(4, K, K, K, K): <self|a†_p a†_r a_s a_q|other> for αα, αβ, βα and ββ."""
        alpha, mixed, beta = self._transition(other, two_body=True)[1]
        return torch.stack([alpha, mixed, mixed.permute(2, 3, 0, 1), beta]).numpy()

    def transition_rdm1(self, other: Source) -> np.ndarray:
        """(K, K), summed over spins."""
        self._require_common_orbitals()
        return self.transition_rdm1s(other).sum(0)

    def transition_rdm2(self, other: Source) -> np.ndarray:
        """(K, K, K, K), summed over spins."""
        self._require_common_orbitals()
        return self.transition_rdm2s(other).sum(0)

    def transition_dipole(self, other: Source, unit: str = "debye") -> np.ndarray:
        """(3,): <self|μ|other>, about the origin, in `debye` or `au`."""
        scale, other = _dipole_scale(unit), self._partner(other)
        one_body = self._transition(other, two_body=False)[0]
        return scale * molecular.transition_dipole(self.hamiltonian, one_body, self.overlap(other))

    @property
    def _is_unrestricted(self) -> bool:
        if self.recorded:
            return self.recorded.is_unrestricted
        return self.given is not None and not self.given.is_restricted

    def _require_common_orbitals(self) -> None:
        if self._is_unrestricted:
            raise IncompatibleError(
                "The two spins have different orbitals, so their densities do not add.\n"
                "Use rdm1s and rdm2s, or another method whose name ends in s."
            )

    def natural_occupations(self) -> np.ndarray:
        """(K,), from 2 down to 0. For unrestricted orbitals they cover the whole molecule, with any frozen core."""
        if self._is_unrestricted:
            return molecular.natural_orbitals(self.hamiltonian, self._one_body)[0].numpy()
        return np.linalg.eigvalsh(self.rdm1())[::-1].copy()

    def dipole(self, unit: str = "debye") -> np.ndarray:
        """(3,), about the origin, in `debye` or `au`."""
        return _dipole_scale(unit) * molecular.dipole(self.hamiltonian, self._one_body)

    def nuclear_gradient(self) -> np.ndarray:
        """(atoms, 3), in Hartree per bohr, for a run whose orbitals are optimised."""
        if self.result.get("energy_kind") == "projected" and not self.uses_response:
            raise IncompatibleError("The gradient of a projected energy needs its response.\nUse response=True.")
        return molecular.nuclear_gradient(self.hamiltonian, self._density)

    def spin_square(self) -> float:
        """<S²>."""
        sector = self.model.sector
        if self.contracted and not (self.uses_response or self._is_unrestricted):
            return self.contracted.spin_square()
        operator = Hamiltonian.of(excess_spin(sector, self.hamiltonian if self._is_unrestricted else None))
        if self._has_exact_density or self.contracted:
            excess = self._density.expectation(operator)
        else:
            excess = self._on_rows.moments(operator)[0]
        least = abs(sector.n_alpha - sector.n_beta) / 2
        return least * (least + 1) + excess

    def _pair_moments(self) -> PairMoments:
        if self._is_unrestricted:
            raise IncompatibleError("Correlations need the same orbitals for both spins.\nUse rdm2s.")
        if isinstance(state := None if self._has_exact_density else self._state, SampledState):
            return PairMoments(state.coincidences(), state.spin_exchanges())
        return PairMoments.of(self._density)

    def spin_correlations(self) -> np.ndarray:
        """(K, K): <S_p · S_q> between spatial orbitals. They add up to <S²>."""
        return self._pair_moments().spins().numpy()

    def charge_correlations(self) -> np.ndarray:
        """(K, K): <n_p n_q> - <n_p><n_q>, where n counts both spins."""
        return self._pair_moments().charges().numpy()

    def error(self, name: str) -> np.ndarray | float:
        """The standard error that sampling gives the method `name`, in its shape; 0 if it is not sampled.

        It comes from the spread among independent groups of chains, so it includes their autocorrelation.
        """
        value = getattr(self, require_choice("The property", name, _ESTIMATED))()
        is_exact = not self.n_samples or (self._has_exact_density and not name.startswith(("variance", "weight")))
        if is_exact:
            return 0 * abs(value)
        values = []
        for group in typing.cast(SampledState, self._on_rows).groups:
            part = copy.copy(self)
            vars(part).pop("_density", None)
            part._state = part._on_rows = group  # noqa: SLF001
            own = getattr(part, name)()
            # A few samples may not reach the highest rank or seniority.
            values.append(np.pad(own, (0, len(value) - len(own))) if np.ndim(own) == 1 else own)
        return np.std(values, axis=0, ddof=1) / math.sqrt(len(values))

    def variance(self) -> float:
        """<H²> - <H>² of the state itself, which is 0 for an eigenstate."""
        if self.contracted:
            return self.listed("The variance", "Estimate it with n_samples (--samples).").moments(self.hamiltonian)[1]
        state = self.listed("The variance") if self.is_truncated else self._on_rows
        return state.moments(self.hamiltonian)[1]

    def leading_determinants(self, count: int = 10) -> list[tuple[str, complex]]:
        """The weightiest determinants, with 2, a, b or 0 for each orbital, and their normalised coefficients."""
        occ, values, doubt = self._state.leading(require_int("count", count))
        if doubt:
            warnings.warn(
                "The weight is spread too thinly to prove that these determinants lead. Their coefficients are exact, "
                f"and any that is missing has at most {doubt:.2e}. In natural orbitals fewer determinants matter.",
                stacklevel=2,
            )
        alpha, beta = occ.long().chunk(2, dim=1)
        spelled = ["".join("0ab2"[code] for code in row) for row in (alpha + 2 * beta).tolist()]
        return list(zip(spelled, values.tolist(), strict=True))

    def weight_by_rank(self) -> np.ndarray:
        """Element k is the weight of the determinants with k electrons excited from the reference."""
        alpha, beta = (self.model.sector.reference == 0).long().chunk(2)
        return self._state.weights_by(torch.stack([0 * alpha, alpha, beta, alpha + beta], dim=1)).numpy()

    def weight_by_seniority(self) -> np.ndarray:
        """Element k is the weight of the determinants with k singly occupied orbitals."""
        return self._state.weights_by(torch.tensor([[0, 1, 1, 0]] * self.model.sector.n_orbitals, device=CPU)).numpy()

    def orbital_entropies(self) -> np.ndarray:
        """(K,): the von Neumann entropy of each spatial orbital, in nats."""
        return self._whole("An orbital's entropy").entropies.diagonal().numpy().copy()

    def mutual_information(self) -> np.ndarray:
        """(K, K): s_p + s_q - s_pq in nats, where s is the von Neumann entropy of those spatial orbitals."""
        return entanglement.mutual_information(self._whole("The mutual information").entropies).numpy()

    def _partner(self, other: Source) -> "Wavefunction":
        other = other if isinstance(other, Wavefunction) else Wavefunction(other)
        as_model(other.model, self.model.sector)
        if not self._shares_orbitals(other):
            raise IncompatibleError(
                "The two states are in different orbitals.\nTrain one with system.orbitals=OTHER_CHECKPOINT."
            )
        return other

    def overlap(self, other: Source) -> complex:
        """<self|other>, both normalised. The two must be in the same orbitals."""
        other = self._partner(other)
        bra, ket = self.contracted, other.contracted
        if bra and ket and (value := bra.overlap(ket)) is not None:
            return value
        if bra:
            theirs = other.listed("An overlap")
            return (ContractedState(self.model, bra).on(theirs.rows).conj() * theirs.values).sum().item()
        own = self.listed("An overlap")
        values = (ContractedState(other.model, ket) if ket else other.listed("An overlap")).on(own.rows)
        return (own.values.conj() * values).sum().item()

    def _shares_orbitals(self, other: "Wavefunction") -> bool:
        """Taken on trust for a bare model."""
        if not all(side.recorded or side.given for side in (self, other)):
            return True
        own = self.recorded or Recorded(record(self.hamiltonian), None, 0)
        return own.matches(other.hamiltonian)

    def ci_vector(self) -> np.ndarray:
        """The normalised state as PySCF's matrix (alpha strings, beta strings)."""
        sector, state = self.model.sector, self.listed("A CI vector")
        counts = sector.n_alpha, sector.n_beta
        shape = [math.comb(sector.n_orbitals, count) for count in counts]
        require_memory(16 * math.prod(shape), "The CI vector", "Use leading_determinants, or call the model.")
        indices = []
        for count, occ in zip(counts, state.rows.occupations().chunk(2, dim=1), strict=True):
            strings, place = BitSet.with_inverse(pack(pyscf_strings(sector.n_orbitals, count)), sector.n_orbitals)
            indices.append(place.argsort()[strings.find(pack(occ))])
        return state.values.new_zeros(shape).index_put_(tuple(indices), state.values).numpy()

    def write_molden(self, path: str | os.PathLike[str], natural: bool = False, overwrite: bool = False) -> None:
        """The run's final orbitals with their occupations, or the state's natural orbitals."""
        write_whole(path, molecular.molden_text(self.hamiltonian, self._one_body, natural).encode(), overwrite)

    def write_trexio(self, path: str | os.PathLike[str], n_determinants: int = 10000, overwrite: bool = False) -> None:
        """The final orbitals, their integrals, and at most `n_determinants` leading determinants, normalised."""
        from fanci_torch.formats.trexio import write_trexio

        ham, (occ, values, _) = self.hamiltonian, self._state.leading(require_int("n_determinants", n_determinants, 1))
        if self.n_samples:
            # Samples only say which determinants lead. The model has their coefficients.
            with torch.no_grad():
                sign, size = logarithms(self.model, occ)
            values = sign * (size - size.max()).exp()
        order = values.abs().argsort(descending=True, stable=True)[: int(values.count_nonzero())]
        write_trexio(path, ham, occ[order], values[order] / values.norm(), overwrite)


def _dipole_scale(unit: str) -> float:
    return _DIPOLE_UNITS[require_choice("unit", str(unit).lower(), _DIPOLE_UNITS)]
