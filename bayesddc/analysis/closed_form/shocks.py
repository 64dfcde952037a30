"""The distribution of the shocks in a binary choice (Aguirregabiria and Suzuki, proposition 1).

Take a group of states that differ only in a known profit π, and in which π does not change what
the choice does to the future. That holds in the last period, or if π is drawn afresh each period.
Then P = G(π - c), where c is the group's own and G is the shocks' distribution. Isotonic regression
gives each group's curve. The curves are shifted so that G has median zero, and averaged.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize
from scipy.special import expit

from bayesddc.analysis.closed_form.drawn import Drawn, labelled
from bayesddc.analysis.closed_form.independence import independence, rejection
from bayesddc.analysis.closed_form.payoffs import in_states
from bayesddc.errors import InputError, counted, listing, suggestion
from bayesddc.estimators.first_stages.logit import Logit
from bayesddc.estimators.first_stages.revealed import Revealed
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.language.expression import parse
from bayesddc.model.primitives import Primitives

_FEWEST_VALUES = 5
_POINTS = 41
_TAIL = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class ShockDistribution(Drawn):
    """The distribution function of the shock, in the profit's units. See ``shock_distribution``.

    Attributes
    ----------
    tests
        For each kind of agent, the ``scale`` of the best-fitting logit, the greatest ``distance``
        from it, and the ``p_value`` of that.
    """

    tests: dict[str, dict[str, float]]
    _logit: Floats

    def to_frame(self) -> pd.DataFrame:
        """The estimate at each size of shock, its interval, and the best-fitting logit."""
        return super().to_frame().assign(logit=self._logit)

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc shock-distribution --json`` prints."""
        return super().to_dict() | {"tests": self.tests}

    def plot(self) -> Any:
        """Each distribution against its logit, as a matplotlib figure."""
        from bayesddc.display.payoff_plots import distributions

        return distributions(self.to_frame(), self.prob)

    def _heading(self) -> list[str]:
        lines = [
            f"{kind}: at most {test['distance']:.3f} from a logit of scale {test['scale']:.3g}"
            + f" (p = {test['p_value']:.2g})" * (len(self._numbers) > 1)
            for kind, test in self.tests.items()
        ]
        return [f"The distribution of the shocks, with median zero{self._intervals()}", *lines]


def _groups(revealed: Revealed, profit: str, earned: Floats) -> tuple[list[Indices], int]:
    """The usable groups of observed states, and the action that earns the profit."""
    model, solver = revealed.model, revealed.solver
    space, states = model.space, np.flatnonzero(revealed.seen & (model.pair_at >= 0).all(axis=1))
    read = [name for name in parse(profit).names if name in space.grids]
    keys = states - sum(space.places(name, states) * space.strides[name] for name in read)
    groups = [states[keys == key] for key in np.unique(keys)]
    if not (groups := [g for g in groups if len(np.unique(earned[g])) >= _FEWEST_VALUES]):
        raise InputError(
            f"This assumes a profit with a wide range, but '{profit}' never takes {_FEWEST_VALUES} "
            "values while the other states stay the same. Compare logit and probit shocks with fit."
        )
    theta = model.admissible.theta(model.admissible.probes[-1])
    law = solver.transition_matrix(solver.transitions(theta))
    marks = law @ np.random.default_rng(0).uniform(size=law.shape[1])
    future, payoffs = (
        np.diff(model.by_state(v))[:, 0] for v in (marks, model.payoffs.value(theta))
    )
    if not (groups := [g for g in groups if np.ptp(future[g]) < 1e-10]):
        raise InputError(
            "This assumes that the data reach the last period of a finite horizon, or else that "
            f"'{profit}' says nothing of the future. Compare logit and probit shocks with fit."
        )
    x, y = (np.concatenate([v[g] - v[g].mean() for g in groups]) for v in (earned, payoffs))
    scale = model.scale.value(theta)
    if (
        not (slope := x @ y / (x @ x))
        or np.ptp(y - slope * x) > 1e-8 * np.ptp(y)
        or any(np.ptp(scale[g]) for g in groups)
    ):
        raise InputError(
            f"This assumes that {listing(read)} changes the gap between the two payoffs only in "
            f"proportion to '{profit}', and not the scale. In the model it does more. Use fit."
        )
    # With a free coefficient only the data know its sign.
    table = model.by_state(revealed.counts.choices)
    rise = sum(
        np.cov(earned[g], table[g, 1] / table[g].sum(axis=1), aweights=table[g].sum(axis=1))[0, 1]
        for g in groups
    )
    return groups, int(rise > 0)


def _curve(profits: Floats, chosen: Floats, totals: Floats) -> tuple[Floats, Floats, float]:
    """A group's profits less its median, its rising shares, and its size."""
    profits, at = np.unique(profits, return_inverse=True)
    chosen, totals = np.bincount(at, chosen), np.bincount(at, totals)
    rising = scipy.optimize.isotonic_regression(chosen / totals, weights=totals)
    # A pooled stretch stands at its mean profit, which keeps the crossing unique.
    starts = rising.blocks[:-1]
    centres = np.add.reduceat(profits * totals, starts) / rising.weights
    median = np.interp(0.5, rising.x[starts], centres)
    return profits - median, np.interp(profits, centres, rising.x[starts]), float(totals.sum())


def _pooled(curves: list[tuple[Floats, Floats, float]], grid: Floats, weights: Floats) -> Floats:
    return np.sum(weights * [np.interp(grid, x, y) for x, y, _ in curves], axis=0)


@dataclass(frozen=True, eq=False)
class _Kind:
    """Entrants or incumbents: their groups, and the counts in the data and in each draw."""

    groups: list[Indices]
    earned: Floats
    chosen: Floats
    totals: Floats

    def estimate(self) -> tuple[Floats, Floats, Floats, dict[str, float]]:
        """The grid, the distribution in the data and each draw, the logit, and the test."""
        groups, states = self.groups, np.concatenate(self.groups)
        own = [_curve(self.earned[g], self.chosen[0, g], self.totals[0, g]) for g in groups]
        grid = np.linspace(min(x[0] for x, *_ in own), max(x[-1] for x, *_ in own), _POINTS)
        weights = np.array([size * (x[0] <= grid) * (grid <= x[-1]) for x, _, size in own])
        weights = weights / weights.sum(axis=0)
        spread = self.earned[states].std()
        member = np.repeat(np.eye(len(groups)), [len(g) for g in groups], axis=0)
        features = np.column_stack(
            [(self.earned[states] - self.earned[states].mean()) / spread, member]
        )
        start, found, gaps, shares = None, [], [], np.zeros(len(self.earned))
        for chosen, totals in zip(self.chosen, self.totals, strict=True):
            counts = np.column_stack([totals - chosen, chosen])[states]
            logit = Logit(features, np.ones(counts.shape, bool), counts, 1e-8)
            coefficients = logit.maximum(start)
            start, shares[states] = (
                coefficients if start is None else start,
                np.exp(logit.log_probabilities(coefficients))[:, 1],
            )
            # The logit takes the same steps, so that a coarse grid is no evidence against it.
            free, fitted = (
                _pooled([_curve(self.earned[g], part[g], totals[g]) for g in groups], grid, weights)
                for part in (chosen, shares * totals)
            )
            found.append(free)
            gaps.append(free - fitted)
        assert start is not None
        scale, distance = spread / (start[1] - start[0]), np.abs(gaps[0]).max()
        beyond = np.abs(np.array(gaps)[1:] - gaps[0]).max(axis=1) >= distance
        p_value = (1 + beyond.sum()) / (1 + len(beyond)) if len(beyond) else np.nan
        test = {"scale": float(scale), "distance": float(distance), "p_value": float(p_value)}
        return grid, np.array(found), expit(grid / scale), test


def _kinds(model: Primitives, by: str | None, groups: list[Indices]) -> dict[str, list[Indices]]:
    if by is None:
        return {"all": groups}
    if by not in model.space.grids:
        raise InputError(f"Unknown state '{by}'. {suggestion(by, model.space.grids)}")
    if any(np.ptp(model.space.places(by, group)) for group in groups):
        raise InputError(f"The profit depends on '{by}', so agents cannot be told apart by it.")
    kinds: dict[str, list[Indices]] = {}
    for group in groups:
        word = model.space.grids[by].labels[model.space.places(by, group)[0]]
        kinds.setdefault(f"{by} = {word}", []).append(group)
    return kinds


def _persistence(
    revealed: Revealed, groups: list[Indices], earned: Floats, profit: str
) -> list[str]:
    """A warning if, in the data, the profit does predict the next state."""
    model, rows, group = revealed.model, revealed.panel._rows, np.full(len(earned), -1)
    for k, states in enumerate(groups):
        group[states] = k
    given = group[rows.state] * len(model.space.actions) + rows.action
    # Thirds of the profit's range keep the cells from being too thin to show anything.
    thirds = np.searchsorted(np.quantile(earned[rows.state], [1 / 3, 2 / 3]), earned[rows.state])
    test = independence(model, rows, given, thirds, list(model.laws))
    remedy = "Correct its law. Only the last period of a horizon can then be used."
    return rejection(test, f"'{profit}' says nothing of the future", remedy)


def shock_distribution(
    revealed: Revealed, profit: str, by: str | None, draws: int, prob: float, seed: int
) -> ShockDistribution:
    """One distribution for each value of the state ``by``."""
    model, random, notes = revealed.model, np.random.default_rng(seed), revealed.notes
    earned = in_states(model, "profit", profit)
    (groups, active), sizes = _groups(revealed, profit, earned), revealed.panel._rows.unit_weights()
    cells = [revealed.counts.cells, *(revealed.counts.redraw(random, sizes) for _ in range(draws))]
    tables = np.array([model.by_state(counts) for counts in cells])
    chosen, totals = tables[..., active], tables.sum(axis=2)
    scale = model.scale.value(model.admissible.theta(model.admissible.probes[-1]))
    parts, tests, notes = [], {}, notes + _persistence(revealed, groups, earned, profit)
    for kind, own in _kinds(model, by, groups).items():
        if np.ptp(scale[np.concatenate(own)]):
            raise InputError(
                f"This assumes one distribution for {kind}, but there the model's scale varies. "
                "Give as 'by' the state that it depends on, or keep only some rows."
            )
        curves = (_curve(earned[g], chosen[0, g], totals[0, g])[1] for g in own)
        crossing = [
            g for g, shares in zip(own, curves, strict=True) if shares[0] < 0.5 < shares[-1]
        ]
        if len(crossing) < len(own):
            notes.append(
                f"For {kind}, {counted(len(own) - len(crossing), 'group')} of states, of "
                f"{len(own)}, is left out: the profit never takes its probability across one half."
            )
        if crossing:
            grid, found, logit, tests[kind] = _Kind(crossing, earned, chosen, totals).estimate()
            parts.append(
                (
                    labelled(pd.DataFrame(index=range(_POINTS)), agents=kind, shock=grid),
                    found,
                    logit,
                )
            )
            if found[0, 0] > _TAIL or found[0, -1] < 1 - _TAIL:
                notes.append(
                    "The proposition assumes that the profit takes the probability near 0 and 1. "
                    f"For {kind} it runs only from {found[0, 0]:.2f} to {found[0, -1]:.2f}, so the "
                    "tails beyond are unknown."
                )
    if not parts:
        raise InputError(
            f"This assumes that '{profit}' takes the probability across one half, and it never "
            "does. Compare logit and probit shocks with fit."
        )
    labels, numbers, logits = zip(*parts, strict=True)
    table = pd.concat(labels, ignore_index=True)
    return ShockDistribution(
        table, np.hstack(numbers), prob, seed, tuple(notes), tests, np.hstack(logits)
    )
