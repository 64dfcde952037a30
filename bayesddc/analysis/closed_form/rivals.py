"""Closed forms in games, which take out, or bring out, the effect of the rivals' choices.

A value that the data reveal is a mean over the rivals' actions, with known weights Z. Across states
that differ only in what moves those weights, it is therefore a regression on Z.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtr

from bayesddc.analysis.closed_form.assumptions import rejection
from bayesddc.analysis.closed_form.table import BootstrapTable, labelled
from bayesddc.display.result import Figure
from bayesddc.errors import InputError, Note, counted
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.primitives import Primitives

_ASSUMPTION = "neither the period nor a rival's own states enter a payoff"


def _beliefs(model: Primitives, probabilities: Floats) -> Floats:
    """Z: for each player's state, the probability of each profile of the rivals' actions."""
    players, states = len(model.space.players), model.market.space.size
    table = model.by_state(probabilities).reshape(players, states, -1)
    weights = np.ones((players, states, 1))
    for k in range(players - 1):
        rival = table[k + (k >= np.arange(players))]  # each player's k-th rival
        weights = (weights[..., None] * rival[:, :, None]).reshape(players, states, -1)
    return weights.reshape(model.space.size, -1)


def _estimable(design: Floats, combinations: Floats, values: Floats) -> Floats:
    """Some combinations of the least-squares coefficients, with NaN for any that is left open."""
    used = np.isfinite(values) & np.isfinite(design).all(axis=1)
    if not used.any():
        return np.full(len(combinations), np.nan)
    weights = combinations @ np.linalg.pinv(design[used], 1e-10)
    known = np.abs(weights @ design[used] - combinations).max(axis=1) < 1e-6
    return np.where(known, weights @ values[used], np.nan)


def without_rivals(
    model: Primitives, states: Indices, probabilities: Floats, values: Floats
) -> Floats:
    """Values by group, last action and action, net of the rivals (Komarova et al., theorem 3).

    ``states`` has axes for the group, the rivals' last actions and one's own. Each action's values
    are known up to a constant, and are against the first action's.
    """
    groups, profiles, actions = states.shape
    weights = _beliefs(model, probabilities)
    table = np.where(model.pair_at >= 0, values[model.pair_at], np.nan)
    own_last = np.tile(np.eye(actions), (profiles, 1))
    result = np.zeros((groups, actions, actions))
    for group, rows in enumerate(states.reshape(groups, -1)):
        design = np.hstack([own_last, weights[rows]])
        for action in range(1, actions):
            gaps = table[rows, action] - table[rows, 0]
            # Each last action's coefficient, less that of the one with most equations.
            combinations = np.eye(actions, design.shape[1])
            combinations[:, np.argmax(np.isfinite(gaps) @ own_last)] -= 1
            result[group, :, action] = _estimable(design, combinations, gaps)
    return result


@dataclass(frozen=True, eq=False, repr=False)
class RivalPayoffs(BootstrapTable):
    """Each player's payoffs by its rivals' actions. ``Payoffs.by_rivals`` makes one.

    Attributes
    ----------
    prob : float
        The probability that each interval holds.
    seed : int
        The seed that repeats the draws.
    warnings : tuple of str
        What to know before relying on the estimates.
    """

    def plot(self) -> Figure:
        """Plot each player's payoffs along the state with most values.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure.
        """
        from bayesddc.display.payoff_plots import curves

        return curves(self.to_frame(), ["player", "action"], "payoff")

    def _heading(self) -> list[str]:
        return [f"Payoffs by the rivals' actions{self._intervals()}", f"Assumed: {_ASSUMPTION}"]


def by_rivals(
    model: Primitives, pairs: Indices, draws: list[tuple[Floats, Floats]]
) -> tuple[pd.DataFrame, Floats, list[Note]]:
    """Payoffs at each profile of the rivals' actions (Arcidiacono and Miller, equation 29).

    Each of the ``draws`` holds P and the mean payoffs of some ``pairs``. The result is the payoffs'
    labels, their values with a row for each draw, and warnings.
    """
    space, states = model.space, model.pairs.states[pairs]
    own_view = {
        name: values
        for name, values in space.view(states).items()
        if name != "t" and not name.startswith("rivals(")
    }
    frame = labelled(pd.DataFrame(own_view), action=np.array(space.actions)[model.actions[pairs]])
    groups = list(frame.groupby(list(frame), sort=False).indices.values())
    profiles = [
        ", ".join(p) for p in itertools.product(space.actions, repeat=len(space.players) - 1)
    ]
    identity = np.eye(len(profiles))
    numbers, residuals = [], []
    for probabilities, payoffs in draws:
        weights = np.nan_to_num(_beliefs(model, probabilities)[states])
        estimates = [_estimable(weights[g], identity, payoffs[g]) for g in groups]
        fitted = [weights[g] @ np.linalg.pinv(weights[g], 1e-10) @ payoffs[g] for g in groups]
        numbers.append(np.concatenate(estimates))
        residuals.append(payoffs[np.concatenate(groups)] - np.concatenate(fitted))
    known = np.isfinite(numbers).all(axis=0)
    if not known.any():
        raise InputError(
            "No payoff follows. This assumes that rivals' probabilities differ enough between "
            "periods, or with their own states. Use fit, with a model of the payoffs."
        )
    rows = frame.iloc[np.repeat([group[0] for group in groups], len(profiles))]
    labels = rows.assign(rivals=profiles * len(groups))[known].reset_index(drop=True)
    notes = []
    if not known.all():
        lost = counted(int((~known).sum()), "payoff")
        text = f"Left out: {lost} for which the rivals' probabilities vary too little."
        notes.append(Note("not_recovered", text))
    return labels, np.array(numbers)[:, known], notes + _misfit(np.array(residuals))


def _misfit(residuals: Floats) -> list[Note]:
    """A warning if spare equations reject the assumption, by Bonferroni's bound over them.

    The first row of ``residuals`` is the estimate's, and the others are the draws'.
    """
    if len(residuals) <= 20:
        return []
    deviations = residuals[1:].std(axis=0)
    spare = deviations > 1e-9
    if not spare.any():
        return []
    worst = np.abs(residuals[0, spare] / deviations[spare]).max()
    test = {"p_value": 2 * spare.sum() * stdtr(len(residuals) - 2, -worst)}
    return rejection(test, _ASSUMPTION, "Use fit, with a model of the payoffs.")
