"""The meaning of an FCIDUMP file: spin layout, permutational symmetry, irreps and reference."""

import contextlib
import functools
import os
import warnings

import numpy as np
import torch

from fanci_torch.determinants.sector import Sector, electrons_per_spin
from fanci_torch.errors import InputError, require_int
from fanci_torch.formats.fcidump_records import Records, read_records
from fanci_torch.integrals.integrals import Integrals, require_integral_memory
from fanci_torch.integrals.symmetry import BrokenSymmetryError
from fanci_torch.orbitals.reference import find_reference

# Equivalent records may differ by rounding, and by no more.
_AGREEMENT = 1e-6


def read_fcidump(path: str | os.PathLike[str], spin: int | None, symmetry: bool) -> Integrals:
    records = read_records(path)
    one_body, two_body, core_energy = _integrals(records)
    size, electrons = len(one_body[0]), _electrons(records, spin)

    def build(irreps: list[int] | None, names: list[str] | None, wanted: int | None) -> Integrals:
        reference = find_reference(Sector(size, *electrons, irreps=irreps), one_body, two_body, wanted)
        return Integrals(Sector(size, *electrons, reference.tolist(), irreps, names), one_body, two_body, core_energy)

    labels = records.integers("ORBSYM") if symmetry else []
    if len(set(labels)) > 1:
        labels = labels[::2] + labels[1::2] if records.flag("UHF") else labels
        # Molpro counts irreps from 1. PySCF counts from 0, with a tens digit for linear molecules.
        base = 0 if 0 in labels else 1
        irreps = [(label - base) % 10 for label in labels]
        # Many programs write ISYM=1 whatever the state, so only a higher value is a request.
        wanted = next((label - 1 for label in records.integers("ISYM") if label > 1 and base), None)
        if len(irreps) in (size, 2 * size) and max(irreps) < 8:
            with contextlib.suppress(BrokenSymmetryError):
                return build(irreps, [str(irrep + base) for irrep in range(8)], wanted)
        warnings.warn(f"The integrals in {path} do not obey its ORBSYM, so symmetry is not used.", stacklevel=3)
    return build(None, None, None)


def _integrals(records: Records) -> tuple[list[torch.Tensor], list[torch.Tensor], float]:
    """The two one-electron blocks, the three two-electron blocks and the core energy."""
    size, indices, spins = _layout(records)
    # Which of the four indices are used. 8 is `e p 0 0 0`, an orbital energy.
    pattern = sum(np.uint8(bit) * (column > 0) for bit, column in zip((8, 4, 2, 1), records.indices.T, strict=True))
    records.refuse(~np.isin(pattern, (15, 12, 8, 0)), "has a zero where an orbital number belongs.")
    core = np.unique(records.values[(pattern == 0) & (records.values != 0)])
    if len(core) > 1:
        records.refuse((pattern == 0) & (records.values == core[-1]), "is one of several core energies. Keep one.")
    restricted = not spins.any()
    require_integral_memory(size, 1 if restricted else 3)

    def one_body(spin: int) -> torch.Tensor:
        return _one_body(records, indices, (pattern == 12) & (spins[:, 0] == spin), size)

    def two_body(n_beta: int) -> torch.Tensor:
        # Beta-alpha records become alpha-beta.
        ordered = indices if restricted else np.where(spins[:, :1] > spins[:, 1:], indices[:, [2, 3, 0, 1]], indices)
        return _two_body(records, ordered, (pattern == 15) & (spins.sum(1) == n_beta), size, mixed=n_beta == 1)

    if restricted:
        return [one_body(0)] * 2, [two_body(0)] * 3, float(core.sum())
    return [one_body(0), one_body(1)], [two_body(0), two_body(1), two_body(2)], float(core.sum())


def _layout(records: Records) -> tuple[int, np.ndarray, np.ndarray]:
    """The number of spatial orbitals, their indices (n, 4) from 0, and the spin (n, 2) of each electron."""
    size = require_int(f"NORB in {records.path}", records.required("NORB"), 1)
    if records.flag("ST"):
        raise InputError(f"{records.path} is transcorrelated (ST=1), and a non-Hermitian H is not supported.")
    indices, used = records.indices - 1, records.indices > 0
    out_of_range = records.indices.max(1) > size
    spin = np.zeros_like(indices)
    if records.flag("IUHF"):
        # Blocks aa, bb, ab, then one-electron a, b; each is closed by a record with four zeros.
        block = np.minimum(np.cumsum(~used.any(1)), 5)
        records.refuse(used[:, 1] & (used[:, 2] != (block < 3)), "is in the wrong spin block for IUHF=1.")
        spin = np.array([[0, 0, 0, 0], [1, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 0], [1, 1, 0, 0], [0, 0, 0, 0]])[block]
    elif records.flag("UHF"):
        # NORB counts spin orbitals, alpha and beta in turn.
        size, (indices, spin) = (size + 1) // 2, np.divmod(indices, 2)
    elif out_of_range.any() and indices.max() == 2 * size - 1 and _has_offset_beta(records, size):
        spin, indices = np.divmod(indices, size)
        out_of_range[:] = False
    records.refuse(out_of_range, f"names an orbital beyond NORB={records.required('NORB')}. Correct one or the other.")
    if not spin.any():
        return size, indices, spin[:, ::2]
    spin = spin * used
    flips_spin = ((spin[:, ::2] != spin[:, 1::2]) & used[:, 1::2]).any(1)
    records.refuse(flips_spin, "joins an alpha to a beta orbital, and spin-mixing integrals are not supported.")
    return size, indices, spin[:, ::2]


def _has_offset_beta(records: Records, size: int) -> bool:
    """Whether beta orbitals follow the alpha ones, which tells that layout from a stray index."""
    p, q, r, _ = records.indices.T
    n_alpha, n_beta = (np.count_nonzero((p == q) & (r == 0) & chosen) for chosen in ((p > 0) & (p <= size), p > size))
    return bool(n_alpha == n_beta > 0)


def _one_body(records: Records, indices: np.ndarray, chosen: np.ndarray, size: int) -> torch.Tensor:
    if not chosen.any():
        raise InputError(
            f"{records.path} lacks one-electron integrals, so it looks cut off. Write or copy the file again."
        )
    return _fill(records, indices[:, :2], chosen, size, [(0, 1), (1, 0)])


def _two_body(records: Records, indices: np.ndarray, chosen: np.ndarray, size: int, mixed: bool) -> torch.Tensor:
    orders: list[tuple[int, ...]] = [(0, 1, 2, 3), (1, 0, 3, 2)]
    # Orbitals with a definite Lz are complex, and then (pq|rs) is not (qp|rs).
    if not any(records.integers("SYMLZ")):
        orders += [(1, 0, 2, 3), (0, 1, 3, 2)]
    if not mixed:
        orders += [order[2:] + order[:2] for order in orders]
    return _fill(records, indices, chosen, size, orders)


def _fill(
    records: Records, indices: np.ndarray, chosen: np.ndarray, size: int, orders: list[tuple[int, ...]]
) -> torch.Tensor:
    """Write each value at all its equivalent places, and check that no two records then disagree."""
    values, columns = (
        torch.from_numpy(records.values[chosen]),
        [torch.from_numpy(column[chosen]) for column in indices.T],
    )
    block = values.new_zeros(size ** len(columns))
    places = [
        functools.reduce(lambda place, axis: columns[axis].add(place, alpha=size), order[1:], columns[order[0]])
        for order in orders
    ]
    # Records that share a place share their lowest place, so one value stands for them all.
    lowest = functools.reduce(torch.minimum, places)
    agreed = block.scatter_(0, lowest, values).gather(0, lowest)
    faulty = chosen.copy()
    faulty[chosen] = ((agreed - values).abs() > _AGREEMENT).numpy()
    records.refuse(
        faulty,
        "contradicts an equivalent record. Non-Hermitian integrals are not supported, and those over complex "
        "orbitals need SYMLZ in the header.",
    )
    for place in places:
        block.scatter_(0, place, agreed)
    return block.view((size,) * len(columns))


def _electrons(records: Records, spin: int | None) -> tuple[int, int]:
    total, stated = records.required("NELEC"), records.integers("MS2")
    if spin is None and stated:
        if abs(stated[0]) <= total and (total - stated[0]) % 2 == 0:
            return electrons_per_spin(total, stated[0])
        warnings.warn(
            f"MS2={stated[0]} contradicts NELEC={total} in {records.path}, so the lowest spin is used; "
            "system.spin chooses another.",
            stacklevel=4,
        )
    return electrons_per_spin(total, spin)
