"""The derivatives of ``game.respond``, in its notation, and solves with I - J.

J is Ψ's derivative in z through the beliefs about rivals. A player's own later choices add nothing
where they are optimal, so J is the whole derivative at an equilibrium. Any direct change dq spreads
as in ``derivatives``:  dV = Σ P dq + surplus · dσ,  with β f dV added to dq. At an equilibrium the
result is then multiplied by (I - J)⁻¹, by GMRES. J is never formed.
"""

import math

import numpy as np

from bayesddc.kernels import rival_choices, shocks
from bayesddc.kernels.bellman import SOLVED, STATUS
from bayesddc.kernels.game import (
    AT_EQUILIBRIUM,
    Choices,
    GameLayout,
    Work,
    accumulate,
    clear,
    expect,
    sizes,
    to_indices,
    views,
)
from bayesddc.kernels.jit import Floats, Indices, apart, inner, kernel
from bayesddc.kernels.pattern import Pattern, Problem

_MOST_VECTORS, _MOST_CYCLES = 80, 8


@apart
def _through_shocks(shape: Pattern, layout: GameLayout, at: Choices, x: Floats, back: bool) -> None:
    """Overwrite a change in z with that in log P or, going ``back``, the reverse for a gradient."""
    for player_state in range(len(layout.first) - 1):
        low, high = np.int64(layout.first[player_state]), np.int64(layout.first[player_state + 1])
        if back:
            shocks.pull(low, high, shape.shocks, at.indices, at.log_p, at.probability, x)  # type: ignore[arg-type]
            x[low] = 0.0
        else:
            shocks.push(low, high, shape.shocks, at.indices, at.log_p, at.probability, x)  # type: ignore[arg-type]


@apart
def _spread(
    shape: Pattern, layout: GameLayout, problem: Problem, work: Work, dq: Floats, dv: Floats
) -> None:
    """Overwrite the direct changes in q and V with the whole ones, and those in q with indices."""
    n, pairs, states, width = sizes(shape, layout)
    for i in range(n):
        for s in range(states):
            for p in range(layout.first[i * states + s], layout.first[1:][i * states + s]):
                dv[i * width + s] += work.policy.probability[p] * dq[p]
    accumulate(shape, layout, problem, work, dv, False)
    future, later = work.spare[-len(work.future) :], work.spare[: len(dq)]
    clear(later)
    expect(shape, layout, problem.transitions, dv, future)
    for m in range(pairs):
        like = layout.same[m] * n
        for i in range(n):
            later[layout.choice[m * n + i]] += work.others[m * n + i] * future[like + i]
    for i in range(n):
        for p in range(layout.first[i * states], layout.first[i * states + states]):
            dq[p] += problem.discount[i] * layout.stays[p] * later[p]
    to_indices(layout, problem.scale, dq)


@apart
def _gather(
    shape: Pattern,
    layout: GameLayout,
    problem: Problem,
    work: Work,
    by_index: Floats,
    by_values: Floats,
    by_q: Floats,
    by_v: Floats,
) -> None:
    """The transpose of ``_spread``: gradients in the direct changes of q and of V.

    They come from one in Ψ's indices, and from one in V by player state, which may be empty.
    """
    n, pairs, states, width = sizes(shape, layout)
    by_future, by_later = work.spare[-len(work.future) :], work.spare[: len(by_q)]
    clear(by_future)
    clear(by_q)
    clear(by_v)
    for i in range(n):
        for player_state in range(i * states, i * states + states):
            low, high = (
                np.int64(layout.first[player_state]),
                np.int64(layout.first[1:][player_state]),
            )
            for p in range(low + 1, high):
                by_q[p] = by_index[p] / problem.scale[player_state]
                by_q[low] -= by_q[p]
            for p in range(low, high):
                by_later[p] = problem.discount[i] * layout.stays[p] * by_q[p]
    for m in range(pairs):
        like = layout.same[m] * n
        for i in range(n):
            by_future[like + i] += work.others[m * n + i] * by_later[layout.choice[m * n + i]]
    for m in range(pairs):
        if layout.same[m] == m:
            for k in range(shape.row[m], shape.row[1:][m]):
                for i in range(n):
                    by_v[i * width + shape.target[k]] += (
                        problem.transitions[k] * by_future[m * n + i]
                    )
    if len(by_values):
        for i in range(n):
            for s in range(states):
                by_v[i * width + s] += by_values[i * states + s]
    accumulate(shape, layout, problem, work, by_v, True)
    for i in range(n):
        for s in range(states):
            for p in range(layout.first[i * states + s], layout.first[1:][i * states + s]):
                by_q[p] += work.policy.probability[p] * by_v[i * width + s]


@apart
def _push(
    shape: Pattern,
    layout: GameLayout,
    problem: Problem,
    work: Work,
    dz: Floats,
    dq: Floats,
    dv: Floats,
) -> None:
    """Fill in J dz, and the change in V."""
    (n, pairs, _, _), d_log = sizes(shape, layout), work.spare[len(dz) : 2 * len(dz)]
    for p in range(len(dz)):
        d_log[p], dq[p] = dz[p], 0.0
    clear(dv)
    _through_shocks(shape, layout, work.belief, d_log, len(dz) < 0)
    if len(layout.rival_choices):
        rival_choices.add_changes(
            layout.rival_choices, layout.first, work.room, dq, d_log, len(dz) < 0
        )
    else:
        for m in range(pairs):
            total = 0.0
            for k in range(m * n, m * n + n):
                total += d_log[layout.choice[k]]
            for k in range(m * n, m * n + n):
                dq[layout.choice[k]] += work.worth[k] * (total - d_log[layout.choice[k]])
    _spread(shape, layout, problem, work, dq, dv)


@apart
def _pull(
    shape: Pattern,
    layout: GameLayout,
    problem: Problem,
    work: Work,
    by_index: Floats,
    by_values: Floats,
    by_log: Floats,
) -> None:
    """From the gradients that ``_gather`` takes, fill in that in the beliefs' log P."""
    (n, pairs, _, _), c = sizes(shape, layout), len(by_index)
    by_q = work.spare[c : 2 * c]
    _gather(
        shape,
        layout,
        problem,
        work,
        by_index,
        by_values,
        by_q,
        work.spare[3 * c : -len(work.future)],
    )
    clear(by_log)
    if len(layout.rival_choices):
        rival_choices.add_changes(
            layout.rival_choices, layout.first, work.room, by_q, by_log, c > 0
        )
        return
    for m in range(pairs):
        total = 0.0
        for k in range(m * n, m * n + n):
            total += work.worth[k] * by_q[layout.choice[k]]
        for k in range(m * n, m * n + n):
            by_log[layout.choice[k]] += total - work.worth[k] * by_q[layout.choice[k]]


@apart
def direct(
    shape: Pattern,
    layout: GameLayout,
    problem: Problem,
    work: Work,
    change: Problem,
    dq: Floats,
    dv: Floats,
) -> None:
    """Fill in the changes in Ψ's indices and in V for a change in the primitives, with z held."""
    n, pairs, states, width = sizes(shape, layout)
    moved = work.spare[-len(work.future) :]
    clear(dq)
    expect(shape, layout, change.transitions, work.values, moved)
    for m in range(pairs):
        like = layout.same[m] * n
        for i in range(n):
            k, p = m * n + i, layout.choice[m * n + i]
            later = (
                change.discount[i] * work.future[like + i] + problem.discount[i] * moved[like + i]
            )
            dq[p] += work.others[k] * (change.payoffs[k] + layout.stays[p] * later)
    for i in range(n):
        for s in range(states):
            dv[i * width + s] = work.surplus[i * states + s] * change.scale[i * states + s]
        for s in range(width - states):
            dv[i * width + states + s] = change.terminal[i * (width - states) + s]
    _spread(shape, layout, problem, work, dq, dv)
    for i in range(n):
        for s in range(states):
            player_state = i * states + s
            if layout.relative:
                dv[i * width + s] += change.discount[i] * work.level[i] / (1 - problem.discount[i])
            for p in range(layout.first[player_state], layout.first[1:][player_state]):
                dq[p] -= work.image[p] * change.scale[player_state] / problem.scale[player_state]


@inner
def _add(x: Floats, factor: float, y: Floats) -> None:
    for k in range(len(x)):
        x[k] += factor * y[k]


@inner
def _dot(x: Floats, y: Floats) -> float:
    total = 0.0
    for k in range(len(x)):
        total += x[k] * y[k]
    return total


@inner
def _apply(layout: GameLayout, columns: Floats, x: Floats, total: Floats) -> None:
    """Overwrite x's later choices with a matrix times them."""
    size, player_states = len(total), len(layout.first) - 1
    clear(total)
    for player_state in range(player_states):
        for p in range(
            np.int64(layout.first[player_state]) + 1, np.int64(layout.first[player_state + 1])
        ):
            _add(total, x[p], columns[(p - player_state - 1) * size : (p - player_state) * size])
    for player_state in range(player_states):
        for p in range(
            np.int64(layout.first[player_state]) + 1, np.int64(layout.first[player_state + 1])
        ):
            x[p] = total[p - player_state - 1]


@kernel
def new_basis(size: int) -> Floats:
    """Room for GMRES's vectors."""
    return np.empty((2 * min(size, _MOST_VECTORS), size))


@apart
def resolve(
    shape: Pattern,
    layout: GameLayout,
    problem: Problem,
    work: Work,
    basis: Floats,
    guide: Floats,
    x: Floats,
    tolerance: float,
    transposed: bool,
) -> None:
    """Overwrite x with (I - J)⁻¹ x, or the same with Jᵀ. NaN if a relative tolerance is not met.

    A ``guide`` is that inverse at a point nearby, by columns, over the later choices; or empty.
    """
    c, most = len(x), len(basis) // 2
    residual, dv = work.spare[2 * c : 3 * c], work.spare[3 * c : -len(work.future)]
    enough = tolerance**2 * _dot(x, x)
    for p in range(c):
        residual[p], x[p] = x[p], 0.0
    for _ in range(_MOST_CYCLES if enough < np.inf else 0):
        # The images are kept orthonormal, which gives GMRES's steps with no small system to solve.
        for count in range(most):
            if _dot(residual, residual) <= enough:
                return
            step, image = basis[2 * count], basis[2 * count + 1]
            for p in range(c):
                step[p] = basis[2 * count - 1, p] if count else residual[p]
            if len(guide):
                _apply(layout, guide, step, work.spare[: c - len(problem.scale)])
            if transposed:
                _pull(shape, layout, problem, work, step, x[:0], image)
                _through_shocks(shape, layout, work.belief, image, transposed)
            else:
                _push(shape, layout, problem, work, step, image, dv)
            for p in range(c):
                image[p] = step[p] - image[p]
            for k in range(count):
                overlap = _dot(image, basis[2 * k + 1])
                _add(image, -overlap, basis[2 * k + 1])
                _add(step, -overlap, basis[2 * k])
            length = math.sqrt(_dot(image, image))
            if not length > 1e-14 * math.sqrt(_dot(step, step)):
                break
            for p in range(c):
                image[p] *= 1 / length
                step[p] *= 1 / length
            share = _dot(residual, image)
            _add(x, share, step)
            _add(residual, -share, image)
    for p in range(c):
        x[p] = np.nan


@kernel
def gradient(
    packed: Indices,
    numbers: Floats,
    array: Floats,
    by_log_p: Floats,
    by_values: Floats,
    guide: Floats,
    with_transitions: bool,
) -> Floats:
    """Carry gradients in log P and in V, of which either may be empty, back to the numbers.

    After a failed solve the result is zero.
    """
    by_numbers = np.zeros(len(numbers))
    shape, layout, problem, work = views(packed, numbers, array)
    if work.header[STATUS] != SOLVED:
        return by_numbers
    by, back = views(packed, by_numbers, array).problem, len(packed) > 0
    by_index = by_log_p.copy() if len(by_log_p) else np.zeros(len(work.image))
    _through_shocks(shape, layout, work.response, by_index, back)
    if work.header[AT_EQUILIBRIUM]:
        if len(
            by_values
        ):  # V moves with the rivals' choices, and to first order not with one's own
            by_beliefs = np.empty(len(by_index))
            _pull(shape, layout, problem, work, np.zeros(len(by_index)), by_values, by_beliefs)
            _through_shocks(shape, layout, work.belief, by_beliefs, back)
            _add(by_index, 1.0, by_beliefs)
        resolve(shape, layout, problem, work, new_basis(len(by_index)), guide, by_index, 1e-7, back)
    by_q, by_v = np.empty(len(by_index)), np.empty(len(work.values))
    _gather(shape, layout, problem, work, by_index, by_values, by_q, by_v)
    n, pairs, states, width = sizes(shape, layout)
    for m in range(pairs):
        like = layout.same[m] * n
        for i in range(n):
            p = layout.choice[m * n + i]
            by.payoffs[m * n + i] = work.others[m * n + i] * by_q[p]
            later = by.payoffs[m * n + i] * layout.stays[p]
            by.discount[i] += later * work.future[like + i]
            if with_transitions:
                for k in range(shape.row[m], shape.row[1:][m]):
                    value = work.values[i * width + shape.target[k]]
                    by.transitions[k] += later * problem.discount[i] * value
    for i in range(n):
        for s in range(states):
            player_state = i * states + s
            if len(by_values) and layout.relative:
                by.discount[i] += (
                    by_values[player_state] * work.level[i] / (1 - problem.discount[i])
                )
            by.scale[player_state] = by_v[i * width + s] * work.surplus[player_state]
            for p in range(layout.first[player_state], layout.first[1:][player_state]):
                by.scale[player_state] -= by_index[p] * work.image[p] / problem.scale[player_state]
        for s in range(width - states):
            by.terminal[i * (width - states) + s] = by_v[i * width + states + s]
    return by_numbers


@kernel
def in_numbers(
    packed: Indices, numbers: Floats, array: Floats, change: Floats
) -> tuple[Floats, Floats]:
    """The changes in Ψ's indices and in V for a change in the numbers, with z held."""
    shape, layout, problem, work = views(packed, numbers, array)
    dq, dv = np.empty(len(work.image)), np.empty(len(work.values))
    direct(shape, layout, problem, work, views(packed, change, array).problem, dq, dv)
    return dq, dv


@kernel
def in_beliefs(
    packed: Indices, numbers: Floats, array: Floats, dz: Floats
) -> tuple[Floats, Floats]:
    """J dz, and the change in V."""
    shape, layout, problem, work = views(packed, numbers, array)
    dq, dv = np.empty(len(work.image)), np.empty(len(work.values))
    _push(shape, layout, problem, work, dz, dq, dv)
    return dq, dv


@kernel
def log_p_changes(packed: Indices, numbers: Floats, array: Floats, changes: Floats) -> None:
    """Overwrite changes in Ψ's indices, one a row, with those in its log P."""
    shape, layout, _, work = views(packed, numbers, array)
    for k in range(len(changes)):
        _through_shocks(shape, layout, work.response, changes[k], len(packed) < 0)


@kernel
def to_beliefs(packed: Indices, numbers: Floats, array: Floats, by_log_p: Floats) -> Floats:
    """Carry a gradient in Ψ's log P back to the beliefs' log P."""
    shape, layout, problem, work = views(packed, numbers, array)
    by_index, by_log = by_log_p.copy(), np.empty(len(by_log_p))
    _through_shocks(shape, layout, work.response, by_index, len(packed) > 0)
    _pull(shape, layout, problem, work, by_index, by_index[:0], by_log)
    return by_log


@kernel
def through_equilibrium(packed: Indices, numbers: Floats, array: Floats, dz: Floats) -> Floats:
    """(I - J)⁻¹ dz."""
    shape, layout, problem, work = views(packed, numbers, array)
    x = dz.copy()
    resolve(shape, layout, problem, work, new_basis(len(x)), x[:0], x, 1e-13, len(packed) < 0)
    return x
