"""Slow, obvious second quantisation. A state is a dict from a sorted tuple of spin orbitals to its coefficient.

Nothing here uses the package's own signs, bit strings or Slater-Condon rules.
"""

import itertools
from bisect import bisect
from collections import defaultdict

import numpy as np
import torch

VACUUM = {(): 1.0}


def create(p, state):
    return {tuple(sorted((*det, p))): (-1) ** bisect(det, p) * c for det, c in state.items() if p not in det}


def annihilate(p, state):
    return {tuple(q for q in det if q != p): (-1) ** det.index(p) * c for det, c in state.items() if p in det}


def apply(operator, state):
    """`operator` is a list of terms (coefficient, creators, annihilators), each written left to right."""
    total = defaultdict(float)
    for coefficient, creators, annihilators in operator:
        term = state
        for p in reversed(annihilators):
            term = term and annihilate(p, term)
        for p in reversed(creators):
            term = term and create(p, term)
        for det, c in term.items():
            total[det] += coefficient * c
    return dict(total)


def add(first, second, scale=1):
    return {det: first.get(det, 0) + scale * second.get(det, 0) for det in first | second}


def exponential(operator, state):
    total, term = defaultdict(float, state), state
    order = 0
    while term:
        order += 1
        term = {det: c / order for det, c in apply(operator, term).items()}
        for det, c in term.items():
            total[det] += c
    return dict(total)


def product(operators, state):
    for operator in reversed(operators):
        state = apply(operator, state)
    return state


def determinant(occ):
    return tuple(int(p) for p in np.flatnonzero(np.asarray(occ)))


def occupations(dets, size):
    return torch.tensor([[int(p in det) for p in range(size)] for det in dets], dtype=torch.int64).view(-1, size)


def irrep(sector, det):
    return int(np.bitwise_xor.reduce([sector.irreps[p] for p in det] + [0])) if sector.irreps else 0


def spin_determinants(sector):
    """All determinants with the sector's electrons, of any irrep."""
    size = sector.n_orbitals
    alpha = itertools.combinations(range(size), sector.n_alpha)
    beta = itertools.combinations(range(size, 2 * size), sector.n_beta)
    return [a + b for a, b in itertools.product(alpha, beta)]


def sector_determinants(sector):
    wanted = irrep(sector, determinant(sector.reference))
    return [det for det in spin_determinants(sector) if irrep(sector, det) == wanted]


def hamiltonian_operator(ham):
    size = ham.sector.n_orbitals
    terms = [(ham.core_energy, (), ())]
    for spin, block in enumerate(ham.one_body):
        for p, q in block.nonzero().tolist():
            terms.append((float(block[p, q]), (p + spin * size,), (q + spin * size,)))
    blocks = {(0, 0): ham.two_body[0], (0, 1): ham.two_body[1], (1, 1): ham.two_body[2]}
    blocks[1, 0] = blocks[0, 1].permute(2, 3, 0, 1)
    for (left, right), block in blocks.items():
        a, b = left * size, right * size
        for p, q, r, s in block.nonzero().tolist():
            terms.append((0.5 * float(block[p, q, r, s]), (p + a, r + b), (s + b, q + a)))
    return terms


def hamiltonian_matrix(ham, rows, columns=None):
    operator = hamiltonian_operator(ham)
    # A term that annihilates an empty orbital gives nothing.
    images = [apply([term for term in operator if all(p in det for p in term[2])], {det: 1.0}) for det in rows]
    matrix = [[image.get(det, 0.0) for det in columns or rows] for image in images]
    return torch.tensor(matrix, dtype=torch.float64)
