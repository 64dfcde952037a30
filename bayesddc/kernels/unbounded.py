"""A smooth map from unbounded z onto a polytope, under which a posterior is nearly standard.

Coordinate k is drawn given those before it. With y = mean(x[:k]) + s·z[k] from a normal
approximation, and L(x[:k]) and U(x[:k]) the ends of its range,

    x[k] = L + s·softplus((y - L) / s) - s·softplus((y - U) / s),

which is y well inside the range and nears an end exponentially.

``normal`` has a row a coordinate: the slopes of the mean, its intercept, and s. ``limits`` has
a row an end: its slopes, its intercept, the side (0 lower, 1 upper) and k, in increasing k.
Entries of z past the coordinates pass through unchanged.
"""

import math

import numpy as np

from bayesddc.kernels.jit import Floats, inner, kernel


@inner
def _softplus(a: float) -> float:
    return max(a, 0.0) + math.log1p(math.exp(-abs(a)))


@inner
def _line(table: Floats, row: int, x: Floats, k: int, n: int) -> float:
    total = table[row, n]
    for j in range(k):
        total += table[row, j] * x[j]
    return total


@kernel
def forward(z: Floats, normal: Floats, limits: Floats) -> tuple[Floats, float, Floats]:
    """Return x, the log of the Jacobian up to a constant, and a tape for ``backward``."""
    n, x = len(normal), z.copy()
    tape = np.zeros((n, 6))
    log_jacobian, row = 0.0, 0
    for k in range(n):
        s = normal[k, n + 1]
        y = _line(normal, k, x, k, n) + s * z[k]
        low, high = -np.inf, np.inf
        tape[k, 0] = tape[k, 1] = -1
        while row < len(limits) and limits[row, n + 2] == k:
            end = _line(limits, row, x, k, n)
            if limits[row, n + 1] == 0 and end > low:
                low, tape[k, 0] = end, row
            elif limits[row, n + 1] == 1 and end < high:
                high, tape[k, 1] = end, row
            row += 1
        if tape[k, 0] < 0 and tape[k, 1] < 0:
            x[k], tape[k, 4] = y, 1.0
            continue
        a, b, width = (y - low) / s, (y - high) / s, (high - low) / s
        if a < 0:
            x[k] = low + s * (_softplus(a) - _softplus(b))
        elif b > 0:
            x[k] = high - s * (_softplus(-b) - _softplus(-a))
        else:
            x[k] = y + s * (_softplus(-a) - _softplus(b))
        log_slope = math.log(-math.expm1(-width)) - _softplus(-a) - _softplus(b)
        log_jacobian += log_slope
        tape[k, 2], tape[k, 3] = 1 / (1 + math.exp(a)), 1 / (1 + math.exp(-b))
        tape[k, 4], tape[k, 5] = math.exp(log_slope), 1 / math.expm1(width)
    return x, log_jacobian, tape


@kernel
def backward(by_x: Floats, tape: Floats, normal: Floats, limits: Floats) -> Floats:
    """The gradient in z of a function of x plus the log of the Jacobian."""
    n, by = len(normal), by_x.copy()
    for k in range(n - 1, -1, -1):
        s, pull_low, pull_high, narrow = normal[k, n + 1], tape[k, 2], tape[k, 3], tape[k, 5]
        by_y = by[k] * tape[k, 4] + (pull_low - pull_high) / s
        by_ends = (
            by[k] * pull_low - (pull_low + narrow) / s,
            by[k] * pull_high + (pull_high + narrow) / s,
        )
        for j in range(k):
            by[j] += by_y * normal[k, j]
        for side in range(2):
            if tape[k, side] >= 0:
                for j in range(k):
                    by[j] += by_ends[side] * limits[int(tape[k, side]), j]
        by[k] = by_y * s
    return by
