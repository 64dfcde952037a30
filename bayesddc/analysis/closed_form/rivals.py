"""Closed forms in games, which take out, or bring out, the effect of the rivals' choices.

A value that the data reveal is a mean over the rivals' actions, with known weights Z. Across states
that differ only in what moves those weights, it is therefore a regression on Z.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from bayesddc.analysis.closed_form.drawn import Drawn, labelled
from bayesddc.analysis.closed_form.independence import rejection
from bayesddc.errors import InputError, counted
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.primitives import Primitives


def beliefs(model: Primitives, probabilities: Floats) -> Floats:
    """Z: for each state, the chance of each profile of the rivals' actions."""
    space, n = model.space, len(model.space.players)
    table = model.by_state(probabilities).reshape(n, model.market.space.size, -1)
    weights = np.ones((n, table.shape[1], 1))
    for k in range(n - 1):
        rival = table[k + (k >= np.arange(n))]
        weights = (weights[..., None] * rival[:, :, None]).reshape(*table.shape[:2], -1)
    return weights.reshape(space.size, -1)


def estimable(design: Floats, wanted: Floats, values: Floats) -> Floats:
    """Some combinations of the least-squares coefficients, or NaN for those that are left open."""
    used = np.isfinite(values) & np.isfinite(design).all(axis=1)
    if not used.any():
        return np.full(len(wanted), np.nan)
    weights = wanted @ np.linalg.pinv(design[used], 1e-10)
    known = np.abs(weights @ design[used] - wanted).max(axis=1) < 1e-6
    return np.where(known, weights @ values[used], np.nan)


def without_rivals(
    model: Primitives, states: Indices, probabilities: Floats, values: Floats
) -> Floats:
    """Values by group, last action and action, net of the rivals (Komarova et al., theorem 3).

    ``states`` has axes for the group, the rivals' last actions and one's own. Each action's values
    are known up to a constant, and are against the first action's.
    """
    weights, width = beliefs(model, probabilities), states.shape[2]
    table = np.where(model.pair_at >= 0, values[model.pair_at], np.nan)
    result, own = (
        np.zeros((len(states), width, width)),
        np.tile(np.eye(width), (states.shape[1], 1)),
    )
    for group, rows in enumerate(states.reshape(len(states), -1)):
        design = np.hstack([own, weights[rows]])
        for action in range(1, width):
            gaps = table[rows, action] - table[rows, 0]
            wanted = np.eye(width, design.shape[1])
            wanted[:, np.argmax(np.isfinite(gaps) @ own)] -= 1
            result[group, :, action] = estimable(design, wanted, gaps)
    return result


@dataclass(frozen=True, eq=False, repr=False)
class RivalPayoffs(Drawn):
    """Each player's payoffs by its rivals' actions. ``Payoffs.by_rivals`` makes one."""

    def plot(self) -> Any:
        """Each payoff along the state with most values, as a matplotlib figure."""
        from bayesddc.display.payoff_plots import curves

        return curves(self.to_frame(), ["player", "action"], "payoff")

    def _heading(self) -> list[str]:
        return [
            f"Payoffs by the rivals' actions{self._intervals()}",
            "Assumed: neither the period nor a rival's own states enter a payoff",
        ]


def _misfit(residuals: Floats) -> list[str]:
    """A warning if spare equations reject the assumption, by Bonferroni's bound over them."""
    spread = residuals[1:].std(axis=0) if len(residuals) > 20 else 0 * residuals[0]
    if not (spare := spread > 1e-9).any():
        return []
    worst = np.abs(residuals[0, spare] / spread[spare]).max()
    test = {"p_value": 2 * spare.sum() * stdtr(len(residuals) - 2, -worst)}
    assumption = "neither the period nor a rival's own states enter a payoff"
    return rejection(test, assumption, "Use fit, with a model of the payoffs.")


def by_rivals(
    model: Primitives, pairs: Indices, draws: list[tuple[Floats, Floats]]
) -> tuple[pd.DataFrame, Floats, list[str]]:
    """From P and some pairs' mean payoffs in each draw (Arcidiacono and Miller, equation 29)."""
    space, states = model.space, model.pairs.states[pairs]
    seen = {k: v for k, v in space.view(states).items() if k != "t" and not k.startswith("rivals(")}
    frame = labelled(pd.DataFrame(seen), action=np.array(space.actions)[model.actions[pairs]])
    groups = list(frame.groupby(list(frame), sort=False).indices.values())
    width, numbers = space.market.profile_count // len(space.actions), []
    residuals = []
    for probabilities, payoffs in draws:
        weights = np.nan_to_num(beliefs(model, probabilities)[states])
        numbers.append(
            np.concatenate([estimable(weights[g], np.eye(width), payoffs[g]) for g in groups])
        )
        fitted = (weights[g] @ np.linalg.pinv(weights[g], 1e-10) @ payoffs[g] for g in groups)
        residuals.append(payoffs[np.concatenate(groups)] - np.concatenate(list(fitted)))
    if not (known := np.isfinite(numbers).all(axis=0)).any():
        raise InputError(
            "No payoff follows. This assumes that rivals' probabilities differ enough between "
            "periods, or with their own states. Use fit, with a model of the payoffs."
        )
    profiles = (
        np.arange(width)[:, None] // len(space.actions) ** np.arange(len(space.players) - 1)[::-1]
    )
    words = [", ".join(row) for row in np.array(space.actions)[profiles % len(space.actions)]]
    rows = frame.iloc[np.repeat([group[0] for group in groups], width)]
    labels = rows.assign(rivals=words * len(groups))[known].reset_index(drop=True)
    lost = counted(int((~known).sum()), "payoff")
    note = f"Left out: {lost} for which the rivals' probabilities vary too little."
    return (
        labels,
        np.array(numbers)[:, known],
        [note] * (not known.all()) + _misfit(np.array(residuals)),
    )
