"""A slow, dense solver that shares no code with the package.

Payoffs are states by actions, with minus infinity where an action is forbidden. Laws are states
by actions by states, with a row of zeros after a final action.
"""

import numpy as np
from scipy.special import logsumexp, ndtr


def choose(q, scale=1.0, probit=False):
    """Choice probabilities, and the expected maximum."""
    scale = np.broadcast_to(scale, len(q))
    if not probit:
        values = scale * logsumexp(q / scale[:, None], axis=1)
        return np.exp((q - values[:, None]) / scale[:, None]), values
    d = (q[:, 1] - q[:, 0]) / scale
    p = np.column_stack([ndtr(-d), ndtr(d)])
    density = np.exp(-(d**2) / 2) / np.sqrt(2 * np.pi)
    return p, (p * np.where(p > 0, q, 0)).sum(axis=1) + scale * density


def solve(payoffs, laws, beta, scale=1.0, probit=False):
    """Value iteration, with each greedy policy then followed for ever to speed it up."""
    values = np.zeros(len(payoffs))
    for _ in range(200):
        p, new = choose(payoffs + beta * laws @ values, scale, probit)
        if np.abs(new - values).max() < 1e-14 * (1 + np.abs(new).max()):
            return p, new
        following = np.einsum("sa,sat->st", p, laws)
        values = values + np.linalg.solve(np.eye(len(values)) - beta * following, new - values)
    raise AssertionError("The slow solver did not converge")


def induct(payoffs, laws, beta, terminal, scale=1.0, probit=False):
    """Backward induction. Payoffs and laws have a first axis for the period."""
    values, history = terminal, []
    for u, f in zip(payoffs[::-1], laws[::-1], strict=True):
        p, values = choose(u + beta * f @ values, scale, probit)
        history.insert(0, (p, values))
    return tuple(np.concatenate(part) for part in zip(*history, strict=True))


def best_response(payoffs, laws, beta, policy):
    """Ψ under logit shocks."""
    flow = (policy * (payoffs - np.log(policy))).sum(axis=1)
    following = np.einsum("sa,sat->st", policy, laws)
    values = np.linalg.solve(np.eye(len(flow)) - beta * following, flow)
    return choose(payoffs + beta * laws @ values)[0]


def tauchen(grid, means, sd):
    edges = np.concatenate([[-np.inf], (grid[1:] + grid[:-1]) / 2, [np.inf]])
    return np.diff(ndtr((edges - np.asarray(means)[:, None]) / sd), axis=1)


def differences(function, x, step=1e-5):
    """Central differences, with a row for each entry of x."""
    x = np.asarray(x, dtype=float)
    return np.array(
        [(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))]
    )
