"""The molecule and the orbitals that a Hamiltonian or a checkpoint records."""

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from fanci_torch.errors import IncompatibleError, InputError

Orbitals = dict[str, Any] | None


def has_molecule(orbitals: Orbitals) -> bool:
    return bool(orbitals and orbitals.get("molecule", {}).get("atom"))


@dataclass
class AtomicOrbitals:
    """`coefficients` (1 or 2, atomic orbitals, all orbitals), of which `kept` are the Hamiltonian's."""

    mol: Any
    coefficients: Tensor
    core: list[int]
    kept: list[int]

    @classmethod
    def of(cls, orbitals: Orbitals, purpose: str) -> "AtomicOrbitals":
        if not (orbitals and has_molecule(orbitals)):
            raise IncompatibleError(
                f"{purpose} needs atoms and a basis, and this Hamiltonian has only integrals.\n"
                "Use a molecule, such as system=xyz, or Hamiltonian.from_pyscf."
            )
        coefficients = orbitals["coefficients"]
        by_spin = coefficients.reshape(-1, *coefficients.shape[-2:])
        return cls(_molecule(orbitals["molecule"]), by_spin, list(orbitals["core"]), list(orbitals["active"]))

    @property
    def active(self) -> Tensor:
        return self.coefficients[:, :, self.kept]

    @cached_property
    def overlap(self) -> Tensor:
        return torch.from_numpy(self.mol.intor("int1e_ovlp"))

    def density(self, one_body: Tensor) -> Tensor:
        """The density over the atomic orbitals of the core and of `one_body` (2, K, K), summed over spins."""
        core = self.coefficients[:, :, self.core]
        return (core @ core.mT + self.active @ one_body @ self.active.mT).sum(0)


def _molecule(fields: dict[str, Any]) -> Any:
    from pyscf import gto

    # The record may come from a file, and PySCF would pass text in it to `eval`.
    tables = [*fields["basis"].values(), *fields["ecp"].values(), [point for _, point in fields["atom"]]]
    if not _holds_only_numbers(tables):
        raise InputError("The recorded molecule holds text where numbers belong.\nUse a checkpoint as fanci wrote it.")
    return gto.M(
        atom=[(str(symbol), point) for symbol, point in fields["atom"]],
        basis=fields["basis"],
        ecp=fields["ecp"],
        charge=int(fields["charge"]),
        spin=int(fields["spin"]),
        cart=bool(fields["cart"]),
        unit="bohr",
        verbose=0,
    )


def _holds_only_numbers(value: Any) -> bool:
    return all(map(_holds_only_numbers, value)) if isinstance(value, list | tuple) else isinstance(value, numbers.Real)
