"""The syntax of an FCIDUMP file: a Fortran namelist, then records `value p q r s`."""

import contextlib
import os
import re
from dataclasses import dataclass

import numpy as np

from fanci_torch.errors import InputError
from fanci_torch.formats.text import parse_number, read_text

_HEADER = re.compile(r"[&$]\s*FCI\b(.*?)(?:[&$]\s*END\b|/)", re.IGNORECASE | re.DOTALL)
_KEY = re.compile(r"([A-Z]\w*)\s*=")


@dataclass(frozen=True)
class Records:
    path: str
    header: dict[str, list[str]]
    values: np.ndarray  # (n,)
    indices: np.ndarray  # (n, 4), from 1
    body: str
    first_line: int

    def integers(self, key: str) -> list[int]:
        """The header's values for `key`, with repeat counts such as 5*1 written out."""
        numbers = []
        for word in self.header.get(key, []):
            match = re.fullmatch(r"(?:(\d{1,4})\*)?([+-]?\d+)", word)
            if not match:
                raise InputError(f"{self.path}: {key} in the header holds {word!r}, not a whole number.")
            numbers += [int(match[2])] * int(match[1] or 1)
        return numbers

    def required(self, key: str) -> int:
        numbers = self.integers(key)
        if len(numbers) != 1:
            raise InputError(f"{self.path}: the header needs one value for {key}. Add or correct it.")
        return numbers[0]

    def flag(self, key: str) -> bool:
        return any(word.strip(".") in ("T", "TRUE", "1") for word in self.header.get(key, []))

    def refuse(self, faulty: np.ndarray, cause: str) -> None:
        """Raise an error that names the line of the first faulty record, if there is one."""
        if faulty.any():
            lines = [(n, line) for n, line in enumerate(self.body.split("\n"), self.first_line) if line.strip()]
            number, line = lines[int(faulty.argmax())]
            raise InputError(f"{self.path}, line {number}: {line.strip()!r} {cause}")


def read_records(path: str | os.PathLike[str]) -> Records:
    text = read_text(path)
    match = _HEADER.search(text)
    if not match:
        raise InputError(
            f"{path} is not an FCIDUMP file: it has no header from &FCI to &END or /.\nFor a geometry use system=xyz."
        )
    _, *fields = _KEY.split(match[1].upper())
    header = {key: value.replace(",", " ").split() for key, value in zip(fields[::2], fields[1::2], strict=True)}
    body, first_line = text[match.end() :].replace(",", " "), text.count("\n", 0, match.end()) + 1
    if "(" in body:
        raise InputError(f"{path} holds complex integrals, which are not supported. Write it with real orbitals.")
    if not body.strip():
        raise InputError(f"{path} ends after its header. Write or copy the file again.")
    records = Records(str(path), header, *_table(str(path), body, first_line), body, first_line)
    records.refuse(~np.isfinite(records.values), "has no finite value. Compute the integrals again.")
    if records.indices.min() < 0:
        records.refuse(records.indices.min(1) < 0, "needs four orbital numbers after its value.")
    return records


def _table(path: str, body: str, first_line: int) -> tuple[np.ndarray, np.ndarray]:
    """The values (n,) and indices (n, 4). NumPy reads the usual spellings; the loop reads the rest or finds the line
    at fault."""
    with contextlib.suppress(ValueError):
        lines = body.replace("D", "E").replace("d", "e").split("\n")
        table = np.loadtxt(lines, [("value", float), ("indices", np.int32, 4)], ndmin=1, comments=None)
        return table["value"].copy(), np.asfortranarray(table["indices"], dtype=np.int64)
    rows = []
    for number, line in enumerate(body.split("\n"), first_line):
        row = [parse_number(word) for word in line.split()]
        if row and (len(row) != 5 or None in row):
            raise InputError(
                f"{path}, line {number}: {line.strip()[:80]!r} is not a record 'value p q r s'.\n"
                "If the file was cut short, write or copy it again; numbers need a decimal point."
            )
        rows += [row] if row else []
    table = np.array(rows, dtype=float)
    numbers = np.clip(table[:, 1:], -1, 2**31)
    return table[:, 0], np.where(numbers == numbers.round(), numbers, -1).astype(np.int64)
