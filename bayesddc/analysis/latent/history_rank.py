"""A lower bound on the number of types, from the histories alone (Kasahara and Shimotsu, 2009).

Given a unit's type and today's state, its past and its future are independent. So among the units
in one state, the table of early against late histories has a rank of at most the number of types.
A rank is tested by what the table leaves outside its leading singular vectors (Robin and Smith,
2000), against the same for random signs on whole units.
"""

import numpy as np
import pandas as pd
import scipy.sparse

from bayesddc.analysis.checks.replicas import spells
from bayesddc.data.panel import Rows
from bayesddc.kernels.jit import Floats, Indices

_LONGEST, _MOST_KINDS, _FEWEST, _DRAWS = 3, 8, 10, 999


def _kinds(columns: list[Indices], weights: Floats) -> Indices:
    """The commonest histories, each as itself, and the rest as one."""
    kind = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1]
    sizes = np.bincount(kind, weights)
    place = np.argsort(np.argsort(-sizes, kind="stable"))
    return np.minimum(place, min(int((sizes >= _FEWEST).sum()), _MOST_KINDS - 1))[kind]


def _tables(rows: Rows, by_period: bool) -> list[tuple[Indices, Indices, Indices]]:
    """For each state at the cut: the rows there, with their early and their late histories."""
    order, first = spells(rows)
    lengths = np.diff(first, append=len(order))
    age = np.arange(len(order)) - np.repeat(first, lengths)
    left = np.repeat(lengths, lengths) - age
    span = (
        int(np.clip(np.median(lengths[lengths > 1]) // 2, 1, _LONGEST)) if lengths.max() > 1 else 1
    )
    cuts = np.flatnonzero((age >= span) & (left >= span))
    keys = [rows.state, rows.time if by_period and rows.time is not None else 0 * rows.state]
    group = np.unique(np.column_stack(keys)[order[cuts]], axis=0, return_inverse=True)[1]
    tables = []
    for own in np.split(cuts[np.argsort(group, kind="stable")], np.bincount(group).cumsum()[:-1]):
        if (weights := rows.weight[order[own]]).sum() >= 5 * _FEWEST:
            early = [rows.action[order[own - k]] for k in range(1, span + 1)]
            early += [rows.state[order[own - 1]]] * (span == 1)
            late = [rows.action[order[own + k]] for k in range(span)]
            tables.append((order[own], _kinds(early, weights), _kinds(late, weights)))
    return tables


def rank_tests(rows: Rows, by_period: bool, seed: int) -> pd.Series:
    """The p-value of each rank that the tables are large enough to reject.

    Where units share a state, a period's units are taken ``by_period``.
    """
    assert rows.unit is not None
    tables, sizes, found = _tables(rows, by_period), rows.unit_weights(), {}
    for rank in range(1, _MOST_KINDS):
        statistic, parts = 0.0, []
        for at, early, late in (one for one in tables if min(one[1].max(), one[2].max()) >= rank):
            table = scipy.sparse.coo_array((rows.weight[at], (early, late))).toarray()
            down, across = table.sum(axis=1) ** -0.5, table.sum(axis=0) ** -0.5
            left, values, right = np.linalg.svd(table * np.outer(down, across))
            statistic += table.sum() * (values[rank:] ** 2).sum()
            one, other = (
                (left[:, rank:] * down[:, None])[early],
                (right.T[:, rank:] * across[:, None])[late],
            )
            each = (one[:, :, None] * other[:, None]).reshape(len(at), -1) * np.sqrt(table.sum())
            each -= np.average(each, axis=0, weights=rows.weight[at])
            entries = (rows.weight[at], (rows.unit[at], np.arange(len(at))))
            parts.append((scipy.sparse.csr_array(entries, (len(rows.units), len(at))), each))
        if not parts:
            break
        random, beyond = np.random.default_rng(seed), 0
        for batch in np.array_split(np.arange(_DRAWS), 1 + len(rows.units) // 2000):
            signs = random.choice([-1.0, 1.0], (len(batch), len(rows.units))) / np.sqrt(sizes)  # type: ignore[arg-type]
            drawn = sum(((signs @ units @ each) ** 2).sum(axis=1) for units, each in parts)
            beyond += int(np.sum(drawn >= statistic))
        found[rank] = (1 + beyond) / (1 + _DRAWS)
    return pd.Series(found, dtype=float, name="rank_p_value").rename_axis("types")
