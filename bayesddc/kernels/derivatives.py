"""Implicit derivatives of ``bellman.solve``, in its notation, from the factors that it left.

By the envelope theorem for the fixed point, and directly for a given policy,

    dq = du + dβ f V + β df V + β f dV,        dV = Σ P dq + surplus · dσ,

so dV takes one solve with I - βF, and a gradient one solve with its transpose. With a finite
horizon that matrix is triangular, and the solve is a single pass.

A change df must keep each pair's probabilities summing to one. That lets W stand in for V.
Where the pattern is discounted W is V, and any change will do.
"""

import numpy as np

from bayesddc.kernels import lu
from bayesddc.kernels.bellman import LEVEL, SOLVED, STATUS, Work, split
from bayesddc.kernels.jit import Floats, Indices, inner, kernel
from bayesddc.kernels.pattern import BACKWARD, Pattern, unpack
from bayesddc.kernels.shocks import pull, push


@inner
def _spread(shape: Pattern, p: int, transitions: Floats, amount: float, onto: Floats) -> None:
    for m in range(shape.row[p], shape.row[p + 1]):
        onto[shape.target[m]] += amount * transitions[m]


@inner
def _expect(shape: Pattern, p: int, transitions: Floats, values: Floats) -> float:
    total = 0.0
    for m in range(shape.row[p], shape.row[p + 1]):
        total += transitions[m] * values[shape.target[m]]
    return total


@kernel
def gradient(
    packed: Indices,
    transitions: Floats,
    discount: float,
    scale: Floats,
    log_p: Floats,
    array: Floats,
    by_log_p: Floats,
    by_values: Floats,
    with_transitions: bool,
) -> tuple[Floats, Floats, float, Floats, Floats]:
    """Carry a gradient in log P and V back to u, f, β, σ and the terminal values.

    Either incoming gradient may be empty, for zero. After a failed solve the result is zero.
    """
    shape = unpack(packed)
    n, work = shape.states, split(shape, array)
    by_q, by_transitions = (
        np.zeros(shape.pairs),
        np.zeros(len(transitions) if with_transitions else 0),
    )
    by_scale, adjoint = np.zeros(n), np.zeros(n + shape.terminals)
    by_terminal, by_discount = np.zeros(shape.terminals), 0.0
    if work.header[STATUS] != SOLVED:
        return by_q, by_transitions, by_discount, by_scale, by_terminal

    for p in range(len(by_log_p)):
        by_q[p] = by_log_p[p]
    for s in range(len(by_values)):
        adjoint[s] = by_values[s]
        if shape.relative:
            by_discount += by_values[s] * work.header[LEVEL] / (1 - discount)
    for s in range(n):
        low, high = np.int64(shape.first[s]), np.int64(shape.first[s + 1])
        pull(low, high, shape.shocks, work.indices, log_p, work.probability, by_q)  # type: ignore[arg-type]
        for p in range(low, high):
            by_q[p] /= scale[s]
            by_scale[s] -= by_q[p] * work.indices[p]
            through_value = adjoint[s] * work.policy[p] if shape.method == BACKWARD else 0.0
            _spread(shape, p, transitions, discount * (by_q[p] + through_value), adjoint)
    if shape.method != BACKWARD:
        lu.solve_transposed(shape, work.factor, adjoint)

    for s in range(n):
        by_scale[s] += adjoint[s] * work.surplus[s]
        for p in range(shape.first[s], shape.first[s + 1]):
            by_q[p] += adjoint[s] * work.policy[p]
            by_discount += by_q[p] * work.future[p]
            if with_transitions:
                for m in range(shape.row[p], shape.row[p + 1]):
                    by_transitions[m] = discount * by_q[p] * work.relative[shape.target[m]]
    for s in range(shape.terminals):
        by_terminal[s] = adjoint[n + s]
    return by_q, by_transitions, by_discount, by_scale, by_terminal


@kernel
def jacobian(
    packed: Indices,
    transitions: Floats,
    discount: float,
    scale: Floats,
    log_p: Floats,
    array: Floats,
    d_payoffs: Floats,
    d_transitions: Floats,
    d_discount: Floats,
    d_scale: Floats,
    d_terminal: Floats,
) -> tuple[Floats, Floats]:
    """The changes in log P and in W, for changes in the primitives given one a row.

    ``d_transitions`` may have no rows, for zero.
    """
    shape = unpack(packed)
    n, work = shape.states, split(shape, array)
    d_log_p = np.empty((len(d_payoffs), shape.pairs))
    d_relative = np.empty((len(d_payoffs), n + shape.terminals))
    for k in range(len(d_payoffs)):
        dq, dw = d_log_p[k], d_relative[k]
        for p in range(shape.pairs):
            dq[p] = d_payoffs[k, p] + d_discount[k, 0] * work.future[p]
            if len(d_transitions):
                dq[p] += discount * _expect(shape, p, d_transitions[k], work.relative)
        for s in range(shape.terminals):
            dw[n + s] = d_terminal[k, s]
        _change_in_values(shape, transitions, discount, work, dq, d_scale[k], dw)
        for s in range(n):
            low, high = np.int64(shape.first[s]), np.int64(shape.first[s + 1])
            for p in range(low, high):
                dq[p] += discount * _expect(shape, p, transitions, dw)
                dq[p] = (dq[p] - work.indices[p] * d_scale[k, s]) / scale[s]
            push(low, high, shape.shocks, work.indices, log_p, work.probability, dq)  # type: ignore[arg-type]
    return d_log_p, d_relative


@inner
def _change_in_values(
    shape: Pattern,
    transitions: Floats,
    discount: float,
    work: Work,
    direct: Floats,
    d_scale: Floats,
    dw: Floats,
) -> None:
    for s in range(shape.states - 1, -1, -1):
        total = work.surplus[s] * d_scale[s]
        for p in range(shape.first[s], shape.first[s + 1]):
            later = _expect(shape, p, transitions, dw) if shape.method == BACKWARD else 0.0
            total += work.policy[p] * (direct[p] + discount * later)
        dw[s] = total
    if shape.method != BACKWARD:
        lu.solve(shape, work.factor, dw)
    if shape.relative:
        for s in range(shape.states - 1, -1, -1):
            dw[s] -= dw[0]
