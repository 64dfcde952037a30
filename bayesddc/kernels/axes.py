"""One state's law along its own axis of a table, and choices in many states.

These serve ``solvers.factored.axes``.

A table has a row for each *parent* context and each value of the state, and a column for each
combination of the states still to come. The result has a row for each *joint* context: a parent
with one of the law's own contexts.
"""

from typing import NamedTuple

import numpy as np

from bayesddc.kernels import shocks
from bayesddc.kernels.jit import Floats, Indices, kernel


class Stage(NamedTuple):
    """Unsigned indices, of which the last two are the law's own."""

    offset: Indices  # by joint context: its parent's first row in the table
    context: Indices  # by joint context
    row: Indices
    target: Indices


@kernel
def average(stage: Stage, probabilities: Floats, table: Floats) -> Floats:
    """The table's mean over the state's next value, in each joint context."""
    means = np.zeros((len(stage.context), table.shape[1]))
    for c in range(len(means)):
        for k in range(stage.row[stage.context[c]], stage.row[1:][stage.context[c]]):
            probability, source = probabilities[k], stage.offset[c] + stage.target[k]
            for j in range(table.shape[1]):
                means[c, j] += probability * table[source, j]
    return means


@kernel
def scatter(stage: Stage, probabilities: Floats, by_means: Floats, rows: int) -> Floats:
    """The transpose of ``average``."""
    table = np.zeros((rows, by_means.shape[1]))
    for c in range(len(by_means)):
        for k in range(stage.row[stage.context[c]], stage.row[1:][stage.context[c]]):
            probability, source = probabilities[k], stage.offset[c] + stage.target[k]
            for j in range(table.shape[1]):
                table[source, j] += probability * by_means[c, j]
    return table


@kernel
def to_probabilities(stage: Stage, table: Floats, by_means: Floats) -> Floats:
    """Carry a gradient in the means back to the probabilities."""
    by_probabilities = np.zeros(len(stage.target))
    for c in range(len(by_means)):
        for k in range(stage.row[stage.context[c]], stage.row[1:][stage.context[c]]):
            total, source = 0.0, stage.offset[c] + stage.target[k]
            for j in range(table.shape[1]):
                total += table[source, j] * by_means[c, j]
            by_probabilities[k] += total
    return by_probabilities


@kernel
def choose(
    first: Indices, family: int, scale: Floats, index: Floats, log_p: Floats, probability: Floats
) -> tuple[Floats, Floats]:
    """``shocks.choose`` in each of some states, whose pairs start at ``first``."""
    values, surplus = np.empty(len(scale)), np.empty(len(scale))
    for s in range(len(scale)):
        values[s], surplus[s] = shocks.choose(
            first[s], first[s + 1], family, scale[s], index, log_p, probability
        )
    return values, surplus


@kernel
def through_shocks(
    first: Indices, family: int, index: Floats, log_p: Floats, p: Floats, x: Floats, back: bool
) -> None:
    """``shocks.push`` in every state or, going ``back``, ``shocks.pull``."""
    for s in range(len(first) - 1):
        if back:
            shocks.pull(first[s], first[s + 1], family, index, log_p, p, x)
        else:
            shocks.push(first[s], first[s + 1], family, index, log_p, p, x)
