"""Sparse linear combinations of the parameters that no flat direction moves."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.linalg
import scipy.optimize

from bayesddc.kernels.jit import Floats, Indices

_ROUNDING = 1e-7
_MOST_PROGRAMS = 200


def _parallel(moves: Floats) -> list[Floats]:
    """Combinations of two parameters that always move in proportion."""
    lengths = np.linalg.norm(moves, axis=1)
    unit, found = moves / lengths[:, None], []
    cosines = unit @ unit.T
    for k in range(len(moves)):
        for j in np.flatnonzero(np.abs(cosines[k, :k]) > 1 - 1e-9)[:1]:
            if np.linalg.norm(unit[k] - np.sign(cosines[k, j]) * unit[j]) < _ROUNDING:
                found.append(np.zeros(len(moves)))
                found[-1][[j, k]] = 1 / lengths[j], -np.sign(cosines[k, j]) / lengths[k]
    return found


def _shortest(moves: Floats, k: int) -> Floats | None:
    """The combination that holds parameter k, and has the least sum of absolute weights."""
    others = np.delete(moves, k, axis=0).T
    found = scipy.optimize.linprog(
        np.ones(2 * others.shape[1]), A_eq=np.hstack([others, -others]), b_eq=-moves[k]
    )
    if found.status:
        return None
    # The program gives the members. Their weights are solved for again, to full precision.
    members = np.flatnonzero(np.abs(np.subtract(*found.x.reshape(2, -1))) > 1e-10)
    weights = np.zeros(others.shape[1])
    weights[members] = np.linalg.lstsq(others[:, members], -moves[k])[0]
    return np.insert(weights, k, 1.0)


def combinations(moves: Floats) -> list[Floats]:
    """A sparse basis for the weights c with c · moves = 0. No row of ``moves`` is zero."""
    if not (count := len(moves) - moves.shape[1]):
        return []
    candidates = _parallel(moves)
    if len(candidates) < count and len(moves) <= _MOST_PROGRAMS:
        programs = (_shortest(moves, k) for k in range(len(moves)))
        candidates += [c for c in programs if c is not None and np.abs(c @ moves).max() < _ROUNDING]
    order = scipy.linalg.qr(moves.T, mode="r", pivoting=True)[1]
    pivots, rest = order[: moves.shape[1]], np.sort(order[moves.shape[1] :])
    echelon = np.eye(len(moves))[rest]
    echelon[:, pivots] = -np.linalg.solve(moves[pivots].T, moves[rest].T).T
    chosen: list[Floats] = []
    span = np.empty((0, len(moves)))
    for weights in sorted([*candidates, *echelon], key=lambda c: (np.abs(c) > 1e-10).sum()):
        new = weights - weights @ span.T @ span
        if len(chosen) < count and np.linalg.norm(new) > 1e-6 * np.linalg.norm(weights):
            chosen.append(np.where(np.abs(weights) > 1e-10 * np.abs(weights).max(), weights, 0))
            span = np.vstack([span, new / np.linalg.norm(new)])
    return chosen


def to_fix(moves: Floats, vectors: Sequence[Indices]) -> Indices:
    """Rows that, if fixed, stop every flat direction: from one vector if one will do."""
    needed = moves.shape[1]
    for rows in (*sorted(vectors, key=len), np.arange(len(moves))):
        if len(rows) >= needed:
            triangle, order = scipy.linalg.qr(moves[rows].T, mode="r", pivoting=True)
            if abs(triangle[needed - 1, needed - 1]) > 1e-5:
                break
    return np.sort(rows[order[:needed]])


def written(weights: Mapping[str, float], most: int | None = None) -> str:
    """The expression 'a - 0.95 * b', to four digits, with only the ``most`` largest terms."""
    kept = sorted(weights, key=lambda name: -abs(weights[name]))[:most]
    text = ""
    for name in (name for name in weights if name in kept):
        size = f"{abs(weights[name]):.4g}"
        text += f" {'-' if weights[name] < 0 else '+'} {'' if size == '1' else size + ' * '}{name}"
    return text.removeprefix(" + ").strip() + " + ..." * (len(kept) < len(weights))
