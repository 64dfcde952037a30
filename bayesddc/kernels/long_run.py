"""Each type's long-run distribution μ = μL, by Grassmann, Taksar and Heyman's elimination.

It never subtracts, so the least probability has as many digits as the greatest. Each type has n
states, of which the first is recurrent. Move m belongs at ``places[m]`` of the types' n-by-n
matrices laid end to end, and has the probability ``flows[m]``.
"""

import numpy as np

from bayesddc.kernels.jit import Floats, Indices, kernel


@kernel
def solve(places: Indices, flows: Floats, types: int, n: int) -> tuple[Floats, Floats]:
    """μ, type after type, and the factors. It is NaN where the first state cannot be reached."""
    work, shares = np.zeros(types * n * n), np.zeros(types * n)
    for m in range(len(flows)):
        work[places[m]] += flows[m]
    for kind in range(types):
        a, mu = work.reshape(types, n, n)[kind], shares[kind * n : (kind + 1) * n]
        for k in range(n - 1, 0, -1):
            low, leaving = 0, 0.0
            while low < k and a[k, low] == 0:
                low += 1
            for j in range(low, k):
                leaving += a[k, j]
            a[k, k] = leaving
            for i in range(k):
                if a[i, k] != 0:
                    a[i, k] /= leaving
                    factor, row, pivot = a[i, k], a[i, low:k], a[k, low:k]
                    for j in range(len(row)):
                        row[j] += factor * pivot[j]
        mu[0] = 1.0
        for i in range(n):
            if i > 0 and not a[i, i] > 0:
                mu[i] = np.nan
            share, row, later = mu[i], a[i, i + 1 :], mu[i + 1 :]
            for j in range(len(row)):
                later[j] += share * row[j]
        mu /= mu.sum()
    return shares, work


@kernel
def gradient(places: Indices, shares: Floats, work: Floats, by_shares: Floats) -> Floats:
    """The gradient in the flows, for changes that keep each state's summing to one."""
    n = len(work) // len(shares)
    values, result = by_shares.copy(), np.empty(len(places))
    for kind in range(len(shares) // n):
        a = work.reshape(-1, n, n)[kind]
        mu, v = shares[kind * n : (kind + 1) * n], values[kind * n : (kind + 1) * n]
        v -= (mu * v).sum()
        for i in range(n - 2, 0, -1):
            for k in range(i + 1, n):
                v[i] += a[i, k] * v[k]
        v[0] = 0.0
        for k in range(1, n):
            for j in range(1, k):
                v[k] += a[k, j] * v[j]
            v[k] /= a[k, k]
    for m in range(len(places)):
        origin = places[m] // n
        # Against staying put, since the elimination never reads that probability.
        gain = values[origin // n * n + places[m] % n] - values[origin]
        result[m] = shares[origin] * gain
    return result


@kernel
def jacobian(places: Indices, shares: Floats, work: Floats, d_flows: Floats) -> Floats:
    """The change in μ for each row of changes in the flows."""
    n = len(work) // len(shares)
    result = np.zeros((len(d_flows), len(shares)))
    for row in range(len(d_flows)):
        for m in range(len(places)):
            origin = places[m] // n
            target = origin // n * n + places[m] % n
            if target != origin:
                result[row, target] += shares[origin] * d_flows[row, m]
                result[row, origin] -= shares[origin] * d_flows[row, m]
        for kind in range(len(shares) // n):
            a, y = work.reshape(-1, n, n)[kind], result[row, kind * n : (kind + 1) * n]
            for k in range(n - 1, 0, -1):
                y[k] /= a[k, k]
                for j in range(1, k):
                    y[j] += y[k] * a[k, j]
            y[0] = 0.0
            for i in range(1, n):
                for k in range(i + 1, n):
                    y[k] += y[i] * a[i, k]
            y -= y.sum() * shares[kind * n : (kind + 1) * n]
    return result
