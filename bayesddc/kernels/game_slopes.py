"""The derivatives of ``game.respond``, in its notation, and solves with I - J.

J is Ψ's derivative in z through the beliefs about rivals. A player's own later choices add nothing
where they are optimal, so J is the whole derivative at an equilibrium. Any direct change dq spreads
as in ``derivatives``:  dV = Σ P dq + surplus · dσ,  with β f dV added to dq. At an equilibrium the
result is then multiplied by (I - J)⁻¹, by GMRES. J is never formed.
"""

import math

import numpy as np

from bayesddc.kernels import shocks
from bayesddc.kernels.bellman import SOLVED
from bayesddc.kernels.game import (
    SETTLED,
    STATUS,
    Choices,
    Numbers,
    Roster,
    Work,
    accumulate,
    expect,
    to_indices,
    views,
)
from bayesddc.kernels.jit import Floats, Indices, kernel
from bayesddc.kernels.pattern import Pattern

_MOST_VECTORS, _MOST_CYCLES = 150, 4


@kernel
def through_shocks(shape: Pattern, roster: Roster, at: Choices, x: Floats, back: bool) -> None:
    """Overwrite a change in z with that in log P or, going ``back``, the reverse for a gradient."""
    for seat in range(len(roster.first) - 1):
        low, high = np.int64(roster.first[seat]), np.int64(roster.first[seat + 1])
        if back:
            shocks.pull(low, high, shape.probit, at.gaps, at.log_p, at.chance, x)  # type: ignore[arg-type]
            x[low] = 0.0
        else:
            shocks.push(low, high, shape.probit, at.gaps, at.log_p, at.chance, x)  # type: ignore[arg-type]


@kernel
def _spread(
    shape: Pattern, roster: Roster, given: Numbers, work: Work, dq: Floats, dv: Floats
) -> None:
    """Overwrite the direct changes in q and V with the whole ones, and those in q with indices."""
    n, states, width = roster.players, shape.states, shape.states + shape.terminals
    for i in range(n):
        for s in range(states):
            for p in range(roster.first[i * states + s], roster.first[i * states + s + 1]):
                dv[i * width + s] += work.own.chance[p] * dq[p]
    accumulate(shape, roster, given, work, dv, False)
    future, later = np.empty(len(work.future)), np.zeros(len(dq))
    expect(shape, roster, given.moves, dv, future)
    for m in range(shape.pairs):
        like = np.int64(roster.same[m]) * n
        for i in range(n):
            later[roster.choice[m * n + i]] += work.others[m * n + i] * future[like + i]
    for i in range(n):
        for p in range(roster.first[i * states], roster.first[(i + 1) * states]):
            dq[p] += given.discount[i] * roster.stays[p] * later[p]
    to_indices(roster, given.scale, dq)


@kernel
def _gather(
    shape: Pattern, roster: Roster, given: Numbers, work: Work, by_index: Floats
) -> tuple[Floats, Floats]:
    """The transpose of ``_spread``: gradients in the direct changes of q and of V."""
    n, states, width = roster.players, shape.states, shape.states + shape.terminals
    by_q, by_v = np.zeros(len(by_index)), np.zeros(len(work.values))
    by_later, by_future = np.empty(len(by_index)), np.zeros(len(work.future))
    for i in range(n):
        for seat in range(i * states, (i + 1) * states):
            low, high = np.int64(roster.first[seat]), np.int64(roster.first[seat + 1])
            for p in range(low + 1, high):
                by_q[p] = by_index[p] / given.scale[seat]
                by_q[low] -= by_q[p]
            for p in range(low, high):
                by_later[p] = given.discount[i] * roster.stays[p] * by_q[p]
    for m in range(shape.pairs):
        like = np.int64(roster.same[m]) * n
        for i in range(n):
            by_future[like + i] += work.others[m * n + i] * by_later[roster.choice[m * n + i]]
    for m in range(shape.pairs):
        if roster.same[m] == m:
            for k in range(shape.row[m], shape.row[m + 1]):
                for i in range(n):
                    by_v[i * width + shape.target[k]] += given.moves[k] * by_future[m * n + i]
    accumulate(shape, roster, given, work, by_v, True)
    for i in range(n):
        for s in range(states):
            for p in range(roster.first[i * states + s], roster.first[i * states + s + 1]):
                by_q[p] += work.own.chance[p] * by_v[i * width + s]
    return by_q, by_v


@kernel
def _push(
    shape: Pattern, roster: Roster, given: Numbers, work: Work, dz: Floats
) -> tuple[Floats, Floats]:
    """J dz, and the change in V."""
    n, d_log, dq, dv = roster.players, dz.copy(), np.zeros(len(dz)), np.zeros(len(work.values))
    through_shocks(shape, roster, work.belief, d_log, len(dz) < 0)
    for m in range(shape.pairs):
        total = 0.0
        for k in range(m * n, m * n + n):
            total += d_log[roster.choice[k]]
        for k in range(m * n, m * n + n):
            dq[roster.choice[k]] += work.worth[k] * (total - d_log[roster.choice[k]])
    _spread(shape, roster, given, work, dq, dv)
    return dq, dv


@kernel
def _pull(shape: Pattern, roster: Roster, given: Numbers, work: Work, by_index: Floats) -> Floats:
    """A gradient in Ψ's indices, as one in the beliefs' log P."""
    n, by_log = roster.players, np.zeros(len(by_index))
    by_q = _gather(shape, roster, given, work, by_index)[0]
    for m in range(shape.pairs):
        total = 0.0
        for k in range(m * n, m * n + n):
            total += work.worth[k] * by_q[roster.choice[k]]
        for k in range(m * n, m * n + n):
            by_log[roster.choice[k]] += total - work.worth[k] * by_q[roster.choice[k]]
    return by_log


@kernel
def direct(
    shape: Pattern, roster: Roster, given: Numbers, work: Work, change: Numbers
) -> tuple[Floats, Floats]:
    """The changes in Ψ's indices and in V for a change in the primitives, with z held."""
    n, states, width = roster.players, shape.states, shape.states + shape.terminals
    dq, dv, moved = np.zeros(len(work.image)), np.zeros(len(work.values)), np.empty(n * shape.pairs)
    expect(shape, roster, change.moves, work.values, moved)
    for m in range(shape.pairs):
        like = np.int64(roster.same[m]) * n
        for i in range(n):
            k, p = m * n + i, roster.choice[m * n + i]
            later = change.discount[i] * work.future[like + i] + given.discount[i] * moved[like + i]
            dq[p] += work.others[k] * (change.payoffs[k] + roster.stays[p] * later)
    for i in range(n):
        for s in range(states):
            dv[i * width + s] = work.surplus[i * states + s] * change.scale[i * states + s]
        for s in range(shape.terminals):
            dv[i * width + states + s] = change.terminal[i * shape.terminals + s]
    _spread(shape, roster, given, work, dq, dv)
    for i in range(n):
        for s in range(states):
            seat = i * states + s
            if roster.relative:
                dv[i * width + s] += change.discount[i] * work.level[i] / (1 - given.discount[i])
            for p in range(roster.first[seat], roster.first[seat + 1]):
                dq[p] -= work.image[p] * change.scale[seat] / given.scale[seat]
    return dq, dv


@kernel
def _add(x: Floats, factor: float, y: Floats) -> None:
    for k in range(len(x)):
        x[k] += factor * y[k]


@kernel
def _dot(x: Floats, y: Floats) -> float:
    total = 0.0
    for k in range(len(x)):
        total += x[k] * y[k]
    return total


@kernel
def resolve(
    shape: Pattern,
    roster: Roster,
    given: Numbers,
    work: Work,
    right: Floats,
    tolerance: float,
    transposed: bool,
) -> Floats:
    """(I - J)⁻¹ right, or the same with Jᵀ, to a relative tolerance. NaN if that is not met."""
    size, most = len(right), min(len(right), _MOST_VECTORS)
    x, residual, enough = np.zeros(size), right.copy(), tolerance * math.sqrt(_dot(right, right))
    for _ in range(_MOST_CYCLES):
        # The images are kept orthonormal, which gives GMRES's steps with no small system to solve.
        steps, images = [x], [x]
        for count in range(1, most + 1):
            if not math.sqrt(_dot(residual, residual)) > enough:
                return x if enough < np.inf else x * np.nan
            step = residual.copy() if count == 1 else images[-1].copy()
            if transposed:
                moved = _pull(shape, roster, given, work, step)
                through_shocks(shape, roster, work.belief, moved, transposed)
            else:
                moved = _push(shape, roster, given, work, step)[0]
            image = step.copy()
            _add(image, -1.0, moved)
            for k in range(1, count):
                overlap = _dot(image, images[k])
                _add(image, -overlap, images[k])
                _add(step, -overlap, steps[k])
            length = math.sqrt(_dot(image, image))
            if not length > 1e-14 * math.sqrt(_dot(step, step)):
                break
            for k in range(size):
                image[k] /= length
                step[k] /= length
            share = _dot(residual, image)
            _add(x, share, step)
            _add(residual, -share, image)
            steps.append(step)
            images.append(image)
    return x * np.nan


@kernel
def gradient(
    packed: Indices, numbers: Floats, array: Floats, by_log_p: Floats, with_moves: bool
) -> Floats:
    """Carry a gradient in log P back to the numbers. After a failed solve the result is zero."""
    by_numbers = np.zeros(len(numbers))
    shape, roster, given, work = views(packed, numbers, array)
    if work.header[STATUS] != SOLVED:
        return by_numbers
    by, by_index, back = views(packed, by_numbers, array)[2], by_log_p.copy(), len(packed) > 0
    through_shocks(shape, roster, work.response, by_index, back)
    if work.header[SETTLED]:
        by_index = resolve(shape, roster, given, work, by_index, 1e-9, back)
    by_q, by_v = _gather(shape, roster, given, work, by_index)
    n, states, width = roster.players, shape.states, shape.states + shape.terminals
    for m in range(shape.pairs):
        like = np.int64(roster.same[m]) * n
        for i in range(n):
            p = roster.choice[m * n + i]
            by.payoffs[m * n + i] = work.others[m * n + i] * by_q[p]
            later = by.payoffs[m * n + i] * roster.stays[p]
            by.discount[i] += later * work.future[like + i]
            if with_moves:
                for k in range(shape.row[m], shape.row[m + 1]):
                    value = work.values[i * width + shape.target[k]]
                    by.moves[k] += later * given.discount[i] * value
    for i in range(n):
        for s in range(states):
            seat = i * states + s
            by.scale[seat] = by_v[i * width + s] * work.surplus[seat]
            for p in range(roster.first[seat], roster.first[seat + 1]):
                by.scale[seat] -= by_index[p] * work.image[p] / given.scale[seat]
        for s in range(shape.terminals):
            by.terminal[i * shape.terminals + s] = by_v[i * width + states + s]
    return by_numbers


@kernel
def in_numbers(
    packed: Indices, numbers: Floats, array: Floats, change: Floats
) -> tuple[Floats, Floats]:
    """``direct``, for Python."""
    shape, roster, given, work = views(packed, numbers, array)
    return direct(shape, roster, given, work, views(packed, change, array)[2])


@kernel
def in_beliefs(
    packed: Indices, numbers: Floats, array: Floats, dz: Floats
) -> tuple[Floats, Floats]:
    """J dz, and the change in V."""
    shape, roster, given, work = views(packed, numbers, array)
    return _push(shape, roster, given, work, dz)


@kernel
def to_beliefs(packed: Indices, numbers: Floats, array: Floats, by_log_p: Floats) -> Floats:
    """Carry a gradient in Ψ's log P back to the beliefs' log P."""
    shape, roster, given, work = views(packed, numbers, array)
    by_index = by_log_p.copy()
    through_shocks(shape, roster, work.response, by_index, len(packed) > 0)
    return _pull(shape, roster, given, work, by_index)


@kernel
def settled(packed: Indices, numbers: Floats, array: Floats, dz: Floats) -> Floats:
    """(I - J)⁻¹ dz."""
    shape, roster, given, work = views(packed, numbers, array)
    return resolve(shape, roster, given, work, dz, 1e-13, len(packed) < 0)
