"""The integrals, with the ways to get, arrange and write them."""

import os
from collections.abc import Sequence
from typing import Any

from fanci_torch.determinants.sector import Sector
from fanci_torch.errors import InputError, require_choice
from fanci_torch.formats.fcidump import read_fcidump
from fanci_torch.formats.fcidump_writer import write_fcidump
from fanci_torch.integrals.factorised import Factorised
from fanci_torch.integrals.integrals import Array, Integrals, from_physicists, require_real_symmetric
from fanci_torch.integrals.symmetry import foreign_order, require_both_triangles
from fanci_torch.orbitals.choice import choose_orbitals, spelled_kind
from fanci_torch.orbitals.lowest_irrep import warn_of_lower_irrep
from fanci_torch.orbitals.reference import choose_state


class Hamiltonian(Integrals):
    """H = core + Σ h_pq a†_p a_q + ½ Σ (pq|rs) a†_p a†_r a_s a_q, with integrals in chemists' order.

    They may be complex, and H need not be Hermitian; `is_complex` and `is_hermitian` say what was found.

    Args:
        one_body: h (K, K), or a pair for alpha and beta.
        two_body: (pq|rs) (K, K, K, K), or a triple for alpha-alpha, alpha-beta and beta-beta. It needs only
            the symmetry (pq|rs) = (rs|pq).
        orbitals: tensors and plain values that say what the orbitals are; checkpoints keep them.
        notation: `physicists` if `two_body` is <pq|rs> = (pr|qs). By default it is in chemists' order, and is
            refused if its symmetry points to another; `chemists` takes it as it is.
    """

    def __init__(
        self,
        sector: Sector,
        one_body: Array | Sequence[Array],
        two_body: Array | Sequence[Array],
        core_energy: float = 0.0,
        orbitals: dict[str, Any] | None = None,
        notation: str | None = None,
    ) -> None:
        if notation is not None and require_choice("notation", notation, ["chemists", "physicists"]) == "physicists":
            two_body = from_physicists(two_body, sector.n_orbitals)
        super().__init__(sector, one_body, two_body, core_energy, orbitals)
        for block in () if self.is_hermitian else self.one_body:
            require_both_triangles("one_body", block)
        if notation is None and not isinstance(self.two_body, Factorised) and (name := foreign_order(self.two_body[0])):
            raise InputError(
                f"two_body has the symmetry of integrals in {name}, and not that of chemists' (pq|rs).\n"
                'Pass notation="physicists" with <pq|rs>, or notation="chemists" if it is meant as it is.'
            )

    @staticmethod
    def from_pyscf(
        mf: Any, frozen_core: int = 0, active: int | Sequence[int] | None = None, cholesky: float | None = None
    ) -> "Hamiltonian":
        """The Hamiltonian in the orbitals of an RHF, ROHF or UHF calculation that has been run.

        Args:
            frozen_core: how many of the lowest orbitals stay doubly occupied.
            active: how many orbitals above those are kept (all by default), or the indices of those to keep.
            cholesky: store Cholesky vectors, which give each integral over atomic orbitals within this error.
        """
        # Imported here so that loading a checkpoint does not import PySCF.
        from fanci_torch.mean_field.transform import from_mean_field

        ham = Hamiltonian.of(from_mean_field(mf, frozen_core, active, cholesky))
        return ham if getattr(mf, "irrep_nelec", None) else warn_of_lower_irrep(ham)

    @staticmethod
    def from_fcidump(
        path: str | os.PathLike[str],
        spin: int | None = None,
        symmetry: bool = True,
        reference: Any = None,
        irrep: int | str | None = None,
        orbitals: str = "canonical",
        order: str | Sequence[int] | None = None,
        n_electrons: int | None = None,
        adjoint: bool = False,
    ) -> "Hamiltonian":
        """The Hamiltonian in an FCIDUMP file. `spin` (2S) overrides MS2; `symmetry=False` ignores ORBSYM.

        `n_electrons` overrides NELEC. If it changes the count, ISYM is dropped, and MS2 too unless it still fits.
        `adjoint` reads H†, for a file that has the annihilated orbital first in each pair.
        The other arguments are those of `arranged`.
        """
        integrals, file_chooses = read_fcidump(path, spin, symmetry, n_electrons)
        ham = Hamiltonian.of(integrals.adjoint() if adjoint else integrals).arranged(reference, irrep, orbitals, order)
        return ham if file_chooses or reference is not None or irrep is not None else warn_of_lower_irrep(ham)

    def to_fcidump(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write an FCIDUMP file that reads back with this reference and irrep, in Molpro's irrep numbers."""
        write_fcidump(self, path, overwrite)

    def arranged(
        self,
        reference: Any = None,
        irrep: int | str | None = None,
        orbitals: str = "canonical",
        order: str | Sequence[int] | None = None,
    ) -> "Hamiltonian":
        """The same system with these choices, made in this order.

        Args:
            reference: a string such as `2ab0`, the doubly occupied orbitals, the orbitals of each spin, or 2K
                occupations.
            irrep: the name of an irrep, or `lowest` for that of the lowest state by a cheap estimate. A low
                determinant that has it becomes the reference.
            orbitals: `canonical` leaves them as they are; or `natural` (MP2), `localised`, `split_localised`.
                `hartree_fock` solves the mean field from the integrals, before the other choices are made.
            order: `fiedler`, which suits an MPS, or a permutation.
        """
        ham = self
        if spelled_kind(orbitals) == "hartree_fock":
            from fanci_torch.mean_field.from_integrals import hartree_fock

            require_real_symmetric(self, "orbitals=hartree_fock", "Keep the given orbitals: orbitals=canonical.")
            ham = hartree_fock(self)
        return choose_orbitals(choose_state(ham, reference, irrep), orbitals, order)
