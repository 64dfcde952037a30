"""The forward filter, as a product of small sparse matrices along each path.

A *table* is such a matrix. Those of its entries from ``first[t]`` to ``first[t + 1]`` belong to
table t, and entry e leads from the node ``source[e]`` to the node ``target[e]``, of ``width[t]``.
Path p takes the tables ``steps[start[p]]`` to ``steps[start[p + 1]]``, from a single node:

    α ← α · table,        likelihood = Σ α at the end.

The entries are given as logarithms. Each table is scaled by its largest, and α by its sum, so that
no history is too long. A node that falls very far behind the others is then lost. That matters only
if they all fall as far later, as after a precise measurement; such a path is redone in logarithms.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesddc.kernels.jit import Floats, Indices, apart, inner, kernel

# While every scaled entry and every node is zero or above these, no product underflows.
_LEAST_ENTRY, _LEAST_NODE = 1e-100, 1e-200
_LONGEST_FALL = 350.0  # in the log of α's sum, over which a lost node cannot catch up


class Plan(NamedTuple):
    """The paths and the tables."""

    start: Indices
    steps: Indices
    first: Indices
    width: Indices
    source: Indices
    target: Indices


def pack(plan: Plan) -> Indices:
    """The one array that the kernels take. Its header ends with the most nodes along a path."""
    nodes = np.add.reduceat(plan.width[plan.steps].astype(np.int64), plan.start[:-1]).max() + 1
    header = [len(plan.start) - 1, len(plan.steps), len(plan.width), len(plan.source), nodes]
    return np.concatenate([header, *plan], dtype=np.uint32, casting="unsafe")


@kernel
def unpack(packed: Indices) -> Plan:
    """Views of a packed plan."""
    steps = 6 + np.int64(packed[0])
    first = steps + np.int64(packed[1])
    width = first + np.int64(packed[2]) + 1
    source = width + np.int64(packed[2])
    target = source + np.int64(packed[3])
    return Plan(
        packed[5:steps],
        packed[steps:first],
        packed[first:width],
        packed[width:source],
        packed[source:target],
        packed[target:],
    )


@kernel
def product(rows: Indices, columns: Indices, entries: Floats, x: Floats) -> Floats:
    """A matrix in compressed rows, times a vector."""
    result = np.empty(len(rows) - 1)
    for row in range(len(result)):
        total = 0.0
        for k in range(rows[row], rows[row + 1]):
            total += entries[k] * x[columns[k]]
        result[row] = total
    return result


@inner
def _advance(plan: Plan, path: int, work: Floats, alpha: Floats, scales: Floats) -> float:
    """A path's log-likelihood, or NaN if it must be redone in logarithms.

    It leaves each step's α, and the factor that rescaled it.
    """
    alpha[0], total, carried, fall = 1.0, 0.0, 1.0, 0.0
    may_lose = len(work) > len(plan.source) + len(plan.width)
    old, new, begin = np.uint64(0), np.uint64(1), plan.start[path]
    for step in range(begin, plan.start[path + 1]):
        table = plan.steps[step]
        end, mass = new + plan.width[table], 0.0
        for node in range(new, end):
            alpha[node] = 0.0
        for e in range(plan.first[table], plan.first[table + 1]):
            alpha[new + plan.target[e]] += alpha[old + plan.source[e]] * work[e]
        for node in range(new, end):
            mass += alpha[node]
            may_lose |= (alpha[node] > 0) & (alpha[node] < _LEAST_NODE)
        if not mass > 1e-300:
            return np.nan if may_lose else -np.inf
        total += work[len(plan.source) + table]
        factor = 1.0
        if not 1e-50 < mass < 1e50:
            factor = 1 / mass
            total += math.log(mass)
            fall += max(-math.log(mass), 0.0)
            for node in range(new, end):
                alpha[node] *= factor
        scales[step - begin], carried = factor, mass * factor
        old, new = new, end
    scales[len(scales) - 1] = carried
    return np.nan if may_lose and fall > _LONGEST_FALL else total + math.log(carried)


@inner
def _log_entry(plan: Plan, work: Floats, table: np.int64, e: int) -> float:
    """The logarithm of a table's entry, as it was given."""
    scaled = len(plan.source) + len(plan.width)
    if len(work) > scaled:
        return work[scaled + e]
    return math.log(work[e]) + work[len(plan.source) + table] if work[e] > 0 else -np.inf


@apart
def _advance_in_logs(plan: Plan, path: int, work: Floats, alpha: Floats) -> float:
    """A path's log-likelihood, with no underflow. It leaves the logarithm of each step's α."""
    alpha[0], old, new = 0.0, np.int64(0), np.int64(1)
    for step in range(np.int64(plan.start[path]), np.int64(plan.start[path + 1])):
        table = np.int64(plan.steps[step])
        end = new + np.int64(plan.width[table])
        for node in range(new, end):
            alpha[node] = -np.inf
        for e in range(np.int64(plan.first[table]), np.int64(plan.first[table + 1])):
            term = alpha[old + np.int64(plan.source[e])] + _log_entry(plan, work, table, e)
            reached = new + np.int64(plan.target[e])
            alpha[reached] = np.logaddexp(alpha[reached], term)
        old, new = new, end
    total = -np.inf
    for node in range(old, new):
        total = np.logaddexp(total, alpha[node])
    return total if total > -np.inf else -np.inf


@apart
def _backward_in_logs(
    plan: Plan,
    path: int,
    work: Floats,
    weight: float,
    derivatives: Floats,
    gradient: Floats,
    by_path: Floats,
    alpha: Floats,
    beta: Floats,
) -> None:
    """Add one path's part to ``backward``'s results. It leaves the nodes' probabilities in α."""
    total = _advance_in_logs(plan, path, work, alpha)
    begin, end, nodes = np.int64(plan.start[path]), np.int64(plan.start[path + 1]), np.int64(1)
    for step in range(begin, end):
        nodes += np.int64(plan.width[plan.steps[step]])
    new = nodes - np.int64(plan.width[plan.steps[end - 1]])
    for node in range(nodes):
        beta[node] = -total if node >= new and total > -np.inf else -np.inf
    for step in range(end - 1, begin - 1, -1):
        table = np.int64(plan.steps[step])
        old = new - (np.int64(plan.width[plan.steps[step - 1]]) if step > begin else 1)
        for e in range(np.int64(plan.first[table]), np.int64(plan.first[table + 1])):
            left = old + np.int64(plan.source[e])
            later = _log_entry(plan, work, table, e) + beta[new + np.int64(plan.target[e])]
            beta[left] = np.logaddexp(beta[left], later)
            share = math.exp(alpha[left] + later)
            if share > 0:
                gradient[e] += weight * share
                for k in range(derivatives.shape[1]):
                    by_path[path, k] += share * derivatives[e, k]
        new = old
    for node in range(nodes):
        alpha[node] = math.exp(alpha[node] + beta[node])


@kernel
def forward(packed: Indices, logs: Floats) -> tuple[Floats, Floats]:
    """Each path's log-likelihood, and a work array: the scaled entries, then the tables' logs.

    If some scaled entry is too small to be trusted, the entries' own logs follow.
    """
    plan = unpack(packed)
    work = np.empty(len(logs) + len(plan.width))
    has_tiny_entry = False
    for table in range(len(plan.width)):
        largest = -1e300
        for e in range(plan.first[table], plan.first[table + 1]):
            largest = max(largest, logs[e])
        for e in range(plan.first[table], plan.first[table + 1]):
            work[e] = math.exp(logs[e] - largest)
            has_tiny_entry |= (work[e] < _LEAST_ENTRY) & (logs[e] > -np.inf)
        work[len(logs) + table] = largest
    if has_tiny_entry:
        work = np.concatenate((work, logs))
    alpha, scales = np.empty(np.int64(packed[4])), np.empty(np.int64(packed[4]))
    result = np.empty(len(plan.start) - 1)
    for path in range(len(result)):
        result[path] = _advance(plan, path, work, alpha, scales)
    for path in range(len(result)):
        if math.isnan(result[path]):
            result[path] = _advance_in_logs(plan, path, work, alpha)
    return result, work


@kernel
def backward(
    packed: Indices, work: Floats, weights: Floats, derivatives: Floats, smoothed: Floats
) -> tuple[Floats, Floats]:
    """The gradient of the paths' weighted sum in the entries' logs, and each path's derivatives.

    That gradient is how often each entry is expected to be taken. ``derivatives`` has a row for
    each entry, and may have no column. Unless ``smoothed`` is empty, it receives the weighted
    probability of every node given the whole path, path after path.
    """
    plan, size, count = unpack(packed), np.int64(packed[4]), derivatives.shape[1]
    alpha, beta, scales = np.empty(size), np.empty(size), np.empty(size)
    gradient, by_path = np.zeros(len(plan.source)), np.zeros((len(weights), count))
    written = np.uint64(0)
    for path in range(len(weights)):
        begin, end, nodes = np.int64(plan.start[path]), np.int64(plan.start[path + 1]), np.uint64(1)
        for step in range(begin, end):
            nodes += plan.width[plan.steps[step]]
        at, written = written, written + nodes
        total = _advance(plan, path, work, alpha, scales) if weights[path] != 0 else -np.inf
        if total == -np.inf:
            continue
        if math.isnan(total):
            _backward_in_logs(
                plan, path, work, weights[path], derivatives, gradient, by_path, alpha, beta
            )
            for node in range(nodes if len(smoothed) else np.uint64(0)):
                smoothed[at + node] = weights[path] * alpha[node]
            continue
        new = nodes - plan.width[plan.steps[end - 1]]
        beta[:new] = 0.0
        beta[new:nodes] = 1 / scales[size - 1]
        for step in range(end - 1, begin - 1, -1):
            table, factor = plan.steps[step], scales[step - begin]
            old = new - (plan.width[plan.steps[step - 1]] if step > begin else np.uint32(1))
            for e in range(plan.first[table], plan.first[table + 1]):
                if alpha[old + plan.source[e]] == 0:  # its β is not needed, and could overflow
                    continue
                later = factor * work[e] * beta[new + plan.target[e]]
                beta[old + plan.source[e]] += later
                share = alpha[old + plan.source[e]] * later
                gradient[e] += weights[path] * share
                for k in range(count):
                    by_path[path, k] += share * derivatives[e, k]
            new = old
        for node in range(nodes if len(smoothed) else np.uint64(0)):
            smoothed[at + node] = weights[path] * alpha[node] * beta[node]
    return gradient, by_path
