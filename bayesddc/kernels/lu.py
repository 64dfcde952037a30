"""Factorisation of I - βF, where F(s, s') = Σ_a P(a | s) f(s' | s, a), and solves with it.

The matrix is diagonally dominant, so its sparse LU needs no pivoting, and the fill is known
beforehand (see ``ordering``). States are eliminated in ``order``. State s's row of the factors
fills ``start[s]`` to ``start[s + 1]``: first L's entries, then the pivot's reciprocal at
``diagonal[s]``, then U's. ``column`` holds state numbers, so vectors are never permuted.

A dense pattern goes to LAPACK. Its factor array holds the matrix, then room for its integers.
"""

import numpy as np

from bayesddc._compat.numba import lapack
from bayesddc.kernels.jit import Floats, inner
from bayesddc.kernels.pattern import DENSE, SPARSE, Pattern

_getrf = lapack("dgetrf", 6)
_getrs = lapack("dgetrs", 9)


@inner
def factor_size(shape: Pattern) -> int:
    """The length of the array that ``factorize`` fills."""
    if shape.method == DENSE:
        return shape.states * shape.states + shape.states + 4
    return len(shape.column)


@inner
def factorize(
    shape: Pattern,
    policy: Floats,
    transitions: Floats,
    discount: float,
    factor: Floats,
    zeros: Floats,
) -> None:
    """Fill ``factor``. ``zeros`` is scratch space of one entry a state, and is left as zeros."""
    if shape.method == SPARSE:
        _factorize_sparse(shape, policy, transitions, discount, factor, zeros)
        return
    n = shape.states
    for k in range(n * n):
        factor[k] = 0.0
    for s in range(n):
        _add_row(shape, s, policy, transitions, discount, factor[s * n : (s + 1) * n])
    integers = factor[n * n :].view(np.int32)
    integers[0] = n
    size = integers.ctypes
    _getrf(size, size, factor.ctypes, size, integers[4:].ctypes, integers[1:].ctypes)


@inner
def _add_row(
    shape: Pattern, s: int, policy: Floats, transitions: Floats, discount: float, line: Floats
) -> None:
    line[s] = 1.0
    for p in range(shape.first[s], shape.first[s + 1]):
        weight = discount * policy[p]
        for m in range(shape.row[p], shape.row[p + 1]):
            line[shape.target[m]] -= weight * transitions[m]


@inner
def _factorize_sparse(
    shape: Pattern,
    policy: Floats,
    transitions: Floats,
    discount: float,
    factor: Floats,
    line: Floats,
) -> None:
    start, diagonal, column = shape.start, shape.diagonal, shape.column
    for s in shape.order:
        _add_row(shape, s, policy, transitions, discount, line)
        for k in range(start[s], diagonal[s]):
            earlier = column[k]
            multiple = line[earlier] * factor[diagonal[earlier]]
            line[earlier] = 0.0
            factor[k] = multiple
            for j in range(diagonal[earlier] + 1, start[earlier + 1]):
                line[column[j]] -= multiple * factor[j]
        for k in range(diagonal[s], start[s + 1]):
            factor[k] = line[column[k]]
            line[column[k]] = 0.0
        factor[diagonal[s]] = 1.0 / factor[diagonal[s]]


@inner
def _solve_dense(n: int, factor: Floats, x: Floats, transposed: bool) -> None:
    # LAPACK reads by columns, so it has factorised the transpose.
    integers = factor[n * n :].view(np.int32)
    integers[2] = 1
    letter = integers[3:].view(np.uint8)
    letter[0] = 78 if transposed else 84  # "N" or "T"
    size, status, one = integers.ctypes, integers[1:].ctypes, integers[2:].ctypes
    pivots = integers[4:].ctypes
    _getrs(letter.ctypes, size, one, factor.ctypes, size, pivots, x.ctypes, size, status)


@inner
def solve(shape: Pattern, factor: Floats, x: Floats) -> None:
    """Overwrite x with (I - βF)⁻¹ x."""
    if shape.method == DENSE:
        _solve_dense(shape.states, factor, x, False)
        return
    start, diagonal, column = shape.start, shape.diagonal, shape.column
    for s in shape.order:
        total = x[s]
        for k in range(start[s], diagonal[s]):
            total -= factor[k] * x[column[k]]
        x[s] = total
    for i in range(shape.states - 1, -1, -1):
        s = shape.order[i]
        total = x[s]
        for k in range(diagonal[s] + 1, start[s + 1]):
            total -= factor[k] * x[column[k]]
        x[s] = total * factor[diagonal[s]]


@inner
def solve_transposed(shape: Pattern, factor: Floats, x: Floats) -> None:
    """Overwrite x with (I - βF)⁻ᵀ x."""
    if shape.method == DENSE:
        _solve_dense(shape.states, factor, x, True)
        return
    start, diagonal, column = shape.start, shape.diagonal, shape.column
    for s in shape.order:
        known = x[s] * factor[diagonal[s]]
        x[s] = known
        for k in range(diagonal[s] + 1, start[s + 1]):
            x[column[k]] -= factor[k] * known
    for i in range(shape.states - 1, -1, -1):
        s = shape.order[i]
        known = x[s]
        for k in range(start[s], diagonal[s]):
            x[column[k]] -= factor[k] * known
