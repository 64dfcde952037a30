"""Sparse linear combinations of the parameters that no flat direction moves.

Throughout, ``flat`` has a row for each parameter that is not identified, and orthonormal columns
that span the flat directions. A combination with weights c is identified if c · flat = 0.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.linalg
import scipy.optimize

from bayesddc.kernels.jit import Floats, Indices

_ROUNDING = 1e-7
_MOST_PROGRAMS = 200


def _proportional_pairs(flat: Floats) -> list[Floats]:
    """The weights of the combinations of two parameters that always move in proportion."""
    lengths = np.linalg.norm(flat, axis=1)
    unit = flat / lengths[:, None]
    cosines = unit @ unit.T
    pairs = []
    for k in range(len(flat)):
        earlier = np.flatnonzero(np.abs(cosines[k, :k]) > 1 - 1e-9)
        if not len(earlier):
            continue
        j = earlier[0]
        sign = np.sign(cosines[k, j])
        if np.linalg.norm(unit[k] - sign * unit[j]) < _ROUNDING:
            weights = np.zeros(len(flat))
            weights[j] = 1 / lengths[j]
            weights[k] = -sign / lengths[k]
            pairs.append(weights)
    return pairs


def _shortest(flat: Floats, k: int) -> Floats | None:
    """Of the combinations that give parameter k a weight of one, the least in absolute weights."""
    others = np.delete(flat, k, axis=0).T
    program = scipy.optimize.linprog(
        np.ones(2 * others.shape[1]), A_eq=np.hstack([others, -others]), b_eq=-flat[k]
    )
    if program.status:
        return None
    # The program gives the members. Their weights are solved for again, to full precision.
    positive, negative = program.x.reshape(2, -1)
    members = np.flatnonzero(np.abs(positive - negative) > 1e-10)
    weights = np.zeros(others.shape[1])
    weights[members] = np.linalg.lstsq(others[:, members], -flat[k])[0]
    return np.insert(weights, k, 1.0)


def _echelon_basis(flat: Floats) -> Floats:
    """A basis for all the identified combinations, one a row, though not always a sparse one."""
    _, order = scipy.linalg.qr(flat.T, mode="r", pivoting=True)
    pivots = order[: flat.shape[1]]
    others = np.sort(order[flat.shape[1] :])
    basis = np.eye(len(flat))[others]
    basis[:, pivots] = -np.linalg.solve(flat[pivots].T, flat[others].T).T
    return basis


def combinations(flat: Floats) -> list[Floats]:
    """A sparse basis for the weights c with c · flat = 0. No row of ``flat`` may be zero."""
    count = len(flat) - flat.shape[1]
    if not count:
        return []
    candidates = _proportional_pairs(flat)
    if len(candidates) < count and len(flat) <= _MOST_PROGRAMS:
        shortest = (_shortest(flat, k) for k in range(len(flat)))
        candidates += [c for c in shortest if c is not None and np.abs(c @ flat).max() < _ROUNDING]
    candidates.extend(_echelon_basis(flat))

    # Take the sparsest first, and each one only if it is independent of those before it.
    chosen: list[Floats] = []
    span = np.empty((0, len(flat)))
    for weights in sorted(candidates, key=lambda c: (np.abs(c) > 1e-10).sum()):
        residual = weights - weights @ span.T @ span
        if len(chosen) < count and np.linalg.norm(residual) > 1e-6 * np.linalg.norm(weights):
            chosen.append(np.where(np.abs(weights) > 1e-10 * np.abs(weights).max(), weights, 0))
            span = np.vstack([span, residual / np.linalg.norm(residual)])
    return chosen


def to_fix(flat: Floats, vectors: Sequence[Indices]) -> Indices:
    """Rows of ``flat`` that, if fixed, stop every flat direction.

    ``vectors`` gives the rows of each declared parameter. If the entries of one will do, they are
    taken from the shortest such.
    """
    needed = flat.shape[1]
    for rows in (*sorted(vectors, key=len), np.arange(len(flat))):
        if len(rows) >= needed:
            triangle, order = scipy.linalg.qr(flat[rows].T, mode="r", pivoting=True)
            if abs(triangle[needed - 1, needed - 1]) > 1e-5:
                break
    return np.sort(rows[order[:needed]])


def written(weights: Mapping[str, float], most: int | None = None) -> str:
    """A combination as text, such as 'a - 0.95 * b', with only the ``most`` largest terms."""
    largest = sorted(weights, key=lambda name: -abs(weights[name]))[:most]
    text = ""
    for name, weight in weights.items():
        if name in largest:
            sign = "-" if weight < 0 else "+"
            size = f"{abs(weight):.4g}"
            text += f" {sign} {name}" if size == "1" else f" {sign} {size} * {name}"
    text = text.removeprefix(" + ").strip()
    return f"{text} + ..." if len(largest) < len(weights) else text
