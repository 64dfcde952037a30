"""Many problems of one pattern, in one compiled loop. See ``bellman`` and ``equilibrium``.

Every input is a matrix, with a row for each problem or one row that all share. An optional input
that is absent has no column. Each problem has its own work array, and so its own status: one that
fails leaves the others as they are. The gradient in a shared row is the sum over the problems.
"""

import numpy as np

from bayesddc.kernels import bellman, derivatives, equilibrium, game, game_derivatives
from bayesddc.kernels.jit import Floats, Indices, Rows, inner, kernel
from bayesddc.kernels.pattern import unpack


@kernel
def _require(rows: Rows, count: int, width: int) -> None:
    """Refuse a wrong shape, since the kernels would read past its end."""
    if rows.shape[1] != width or len(rows) == 0 or (len(rows) != 1 and len(rows) != count):
        raise ValueError("Each part of a batch must fit the pattern, in one row or one a problem.")


@inner
def _add(total: Floats, more: Floats) -> None:
    for k in range(len(more)):
        total[k] += more[k]


@inner
def _copy(target: Floats, source: Floats) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@kernel
def solve(
    packed: Indices,
    payoffs: Rows,
    transitions: Rows,
    discount: Rows,
    scale: Rows,
    terminal: Rows,
    start: Rows,
    policy: Rows,
) -> tuple[Rows, Rows, Rows]:
    """``bellman.solve`` for each problem: log P, V and the work arrays."""
    shape = unpack(packed)
    count = max(len(payoffs), len(transitions), len(discount), len(scale), len(terminal))
    count = max(count, len(start), len(policy))
    _require(payoffs, count, shape.pairs)
    _require(transitions, count, len(shape.target))
    _require(discount, count, np.int64(1))  # type: ignore[arg-type]
    _require(scale, count, shape.states)
    _require(terminal, count, shape.terminals)
    _require(start, count, shape.states if start.shape[1] else 0)
    _require(policy, count, shape.pairs + shape.states if policy.shape[1] else 0)
    log_p, values = np.empty((count, shape.pairs)), np.empty((count, shape.states))
    work = np.empty((count, bellman.work_size(shape)))
    for k in range(count):
        log_p_k, values_k, work_k = bellman.solve(
            packed,
            payoffs[k % len(payoffs)],
            transitions[k % len(transitions)],
            discount[k % len(discount), 0],
            scale[k % len(scale)],
            terminal[k % len(terminal)],
            start[k % len(start)],
            policy[k % len(policy)],
        )
        _copy(log_p[k], log_p_k)
        _copy(values[k], values_k)
        _copy(work[k], work_k)
    return log_p, values, work


@kernel
def gradient(
    packed: Indices,
    payoffs: Rows,
    transitions: Rows,
    discount: Rows,
    scale: Rows,
    terminal: Rows,
    log_p: Rows,
    work: Rows,
    by_log_p: Rows,
    by_values: Rows,
    with_transitions: bool,
) -> tuple[Rows, Rows, Rows, Rows, Rows]:
    """``derivatives.gradient`` for each problem, in the shapes of the five parts of the batch."""
    _require(by_log_p, len(work), log_p.shape[1] if by_log_p.shape[1] else 0)
    _require(by_values, len(work), scale.shape[1] if by_values.shape[1] else 0)
    by_payoffs, by_transitions = np.zeros(payoffs.shape), np.zeros(transitions.shape)
    by_discount, by_scale = np.zeros(discount.shape), np.zeros(scale.shape)
    by_terminal = np.zeros(terminal.shape)
    for k in range(len(work)):
        by_u, by_f, by_beta, by_sigma, by_end = derivatives.gradient(
            packed,
            transitions[k % len(transitions)],
            discount[k % len(discount), 0],
            scale[k % len(scale)],
            log_p[k],
            work[k],
            by_log_p[k % len(by_log_p)],
            by_values[k % len(by_values)],
            with_transitions,
        )
        _add(by_payoffs[k % len(payoffs)], by_u)
        _add(by_transitions[k % len(transitions)], by_f)
        by_discount[k % len(discount), 0] += by_beta
        _add(by_scale[k % len(scale)], by_sigma)
        _add(by_terminal[k % len(terminal)], by_end)
    return by_payoffs, by_transitions, by_discount, by_scale, by_terminal


@kernel
def solve_games(
    packed: Indices, numbers: Rows, origin: Rows, index: Rows, tolerance: float
) -> tuple[Rows, Rows, Rows]:
    """``equilibrium.solve`` for each game, on the branch of its own origin and indices."""
    none = np.empty(0)
    shape, layout, _, _ = game.views(packed, none, none)
    count, choices = max(len(numbers), len(origin), len(index)), len(layout.stays)
    size = len(shape.target) + layout.players * (shape.pairs + 1 + shape.states + shape.terminals)
    _require(numbers, count, size)
    _require(origin, count, size if origin.shape[1] else 0)
    with_own_policy = origin.shape[1] == 0 and index.shape[1] == 2 * choices
    _require(index, count, 2 * choices if with_own_policy else choices)
    log_p, values = np.empty((count, choices)), np.empty((count, layout.players * shape.states))
    work = np.empty((count, len(game.new_work(packed))))
    for k in range(count):
        numbers_k = numbers[k % len(numbers)]
        log_p_k, work_k = equilibrium.solve(
            packed, numbers_k, origin[k % len(origin)], index[k % len(index)], none, none, tolerance
        )
        _copy(log_p[k], log_p_k)
        _copy(values[k], game.values_in(packed, numbers_k, work_k))
        _copy(work[k], work_k)
    return log_p, values, work


@kernel
def game_gradient(
    packed: Indices,
    numbers: Rows,
    work: Rows,
    by_log_p: Rows,
    by_values: Rows,
    with_transitions: bool,
) -> Rows:
    """``game_derivatives.gradient`` for each game, in the shape of ``numbers``."""
    none = np.empty(0)
    layout = game.views(packed, none, none).layout
    _require(by_log_p, len(work), len(layout.stays) if by_log_p.shape[1] else 0)
    _require(by_values, len(work), len(layout.first) - 1 if by_values.shape[1] else 0)
    by_numbers = np.zeros(numbers.shape)
    for k in range(len(work)):
        by_numbers_k = game_derivatives.gradient(
            packed,
            numbers[k % len(numbers)],
            work[k],
            by_log_p[k % len(by_log_p)],
            by_values[k % len(by_values)],
            none,
            with_transitions,
        )
        _add(by_numbers[k % len(numbers)], by_numbers_k)
    return by_numbers
