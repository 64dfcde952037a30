"""The forward filter against a sum over every path, where its entries span any range."""

import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

from bayesddc.kernels import filter as forward_filter

STEPS = 5


@given(st.integers(0, 10**6), st.sampled_from([1.0, 100.0, 3000.0]))
def test_no_path_is_lost_to_underflow(seed, spread):
    rng = np.random.default_rng(seed)
    # From one node to two, and then between those two, with some moves impossible.
    tables = [[(0, 0), (0, 1)]] + [list(itertools.product([0, 1], repeat=2))] * (STEPS - 1)
    source, target = np.concatenate(tables).T
    first = np.cumsum([0, *map(len, tables)])
    logs = spread * rng.normal(size=len(source))
    logs[(source != target) & (rng.random(len(source)) < 0.7)] = -np.inf
    plan = forward_filter.Plan(
        np.array([0, STEPS]), np.arange(STEPS), first, np.full(STEPS, 2), source, target
    )

    nodes = np.array(list(itertools.product([0, 1], repeat=STEPS)))
    entries = first[:-1] + nodes + 2 * np.pad(nodes[:, :-1], ((0, 0), (1, 0)))
    by_path = logs[entries].sum(axis=1)
    shares = softmax(by_path)

    packed, smoothed = forward_filter.pack(plan), np.zeros(1 + 2 * STEPS)
    total, work = forward_filter.forward(packed, logs)
    gradient, derivatives = forward_filter.backward(
        packed, work, np.array([2.0]), np.eye(len(logs)), smoothed
    )
    expected = np.bincount(entries.ravel(), np.repeat(shares, STEPS), len(logs))
    np.testing.assert_allclose(total, logsumexp(by_path), rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(gradient, 2 * expected, atol=1e-9)
    np.testing.assert_allclose(derivatives[0], expected, atol=1e-9)
    np.testing.assert_allclose(smoothed[2::2], 2 * shares @ nodes, atol=1e-9)
