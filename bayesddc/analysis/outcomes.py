"""What a change does: to choices, to long-run shares, to the path from a start, and to values."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayesddc.analysis.behaviour import Behaviour, settles
from bayesddc.analysis.quantities import Quantities
from bayesddc.errors import ConvergenceError, InputError, suggestion
from bayesddc.estimation.warm_start import WarmStart
from bayesddc.kernels.jit import Floats
from bayesddc.model.counterfactual import Change, Scenario
from bayesddc.model.grid import label
from bayesddc.model.primitives import Primitives
from bayesddc.model.solver import NONE, Solver, solver_for

# From the baseline, solved on demand, and the changed model, to values above their derivatives.
type _Measure = Callable[[Callable[[], Behaviour], Behaviour], Floats]
_PERIODS = 20


@dataclass(frozen=True, eq=False)
class Outcome:
    """One kind of outcome of one scenario, with a row of ``labels`` for each number."""

    name: str
    kind: str
    labels: pd.DataFrame
    at: dict[str, Any]  # the scenario's place in a range of changes
    baseline: Solver
    changed: Solver
    measure: _Measure

    @property
    def quantities(self) -> Quantities:
        """The numbers as functions of θ."""

        def part(theta: Floats) -> tuple[Floats, Floats]:
            changed = Behaviour.at(self.changed, theta, f"The counterfactual '{self.name}'", True)
            rows = self.measure(
                lambda: Behaviour.at(self.baseline, theta, "The model", True), changed
            )
            return rows[0], rows[1:]

        return Quantities((part,), (len(self.labels),), (False,) * len(self.labels))

    def unchanged(self, theta: Floats) -> Floats:
        """The same numbers in the baseline."""
        baseline = Behaviour.at(self.baseline, theta, "The model", slopes=False)
        return self.measure(lambda: baseline, baseline)[0]


def over(outcomes: Sequence[Outcome], draws: Floats, lenient: bool = False) -> list[Floats]:
    """Each outcome's numbers at each draw of θ, one a row. A model is solved once a draw.

    If ``lenient``, a draw at which that fails gives NaN.
    """
    named = {o.changed.primitives: (o.changed, f"The counterfactual '{o.name}'") for o in outcomes}
    named |= {o.baseline.primitives: (o.baseline, "The model") for o in outcomes}
    starts = {
        model: None if model.horizon or lenient else WarmStart.around(solver, draws.mean(axis=0))
        for model, (solver, _) in named.items()
    }
    results = [np.full((len(draws), len(o.labels)), np.nan) for o in outcomes]
    solved: dict[Primitives, Behaviour] = {}

    def at(model: Primitives, theta: Floats) -> Behaviour:
        if model not in solved:
            (solver, name), start = named[model], starts[model]
            solved[model] = Behaviour.at(
                solver, theta, name, False, start(theta) if start else NONE
            )
        return solved[model]

    for k, theta in enumerate(draws):
        solved.clear()
        for one, rows in zip(outcomes, results, strict=True):
            try:
                before = functools.partial(at, one.baseline.primitives, theta)
                rows[k] = one.measure(before, at(one.changed.primitives, theta))[0]
            except ConvergenceError:
                if not lenient:
                    raise
    return results


def outcomes_of(baseline: Primitives, changes: Sequence[Change]) -> list[Outcome]:
    """Every outcome that some changes ask for, scenario by scenario."""
    return [
        outcome(baseline, change, scenario, kind)
        for change in changes
        for scenario in change.scenarios
        for kind in change.outcomes
    ]


def applicable(baseline: Primitives, change: Change, theta: Floats) -> list[str]:
    """Every kind of outcome that a change has at θ."""
    solvers = [
        solver_for(m) for m in (baseline, *(scenario.model for scenario in change.scenarios))
    ]
    try:
        shares = all(
            settles(s) and Behaviour.at(s, theta, "", False).long_run().size for s in solvers
        )
    except ConvergenceError:
        shares = False
    return ["choices", *["shares"] * shares, *["path"] * ("path" in change.outcomes), "value"]


def outcome(baseline: Primitives, change: Change, scenario: Scenario, kind: str) -> Outcome:
    """Compile one outcome."""
    makers = {"choices": _choices, "shares": _shares, "path": _path, "value": _value}
    labels, measure = makers[kind](baseline, change, scenario.model)
    solvers = solver_for(baseline), solver_for(scenario.model)
    return Outcome(change.name, kind, labels, scenario.at, *solvers, measure)


def _choices(
    baseline: Primitives, change: Change, model: Primitives
) -> tuple[pd.DataFrame, _Measure]:
    # A temporary change has the baseline's states once for each of its periods.
    before = baseline.pair_at[np.arange(model.space.size) % baseline.space.size]
    states, actions = np.nonzero((before >= 0) | (model.pair_at >= 0))
    places = {baseline: before[states, actions], model: model.pair_at[states, actions]}

    def measure(_: object, changed: Behaviour) -> Floats:
        pairs = places[changed.solver.primitives]
        return changed.chances()[:, pairs] * (pairs >= 0)

    labels = model.space.frame(states)
    labels.insert(labels.shape[1], "action", np.array(model.space.actions)[actions], True)
    return labels, measure


def _value(
    baseline: Primitives, change: Change, model: Primitives
) -> tuple[pd.DataFrame, _Measure]:
    states = np.arange(model.space.size)

    def measure(before: Callable[[], Behaviour], changed: Behaviour) -> Floats:
        old, new = before().values(), changed.values()
        old, new = old[:, states % old.shape[1]], new[:, states % new.shape[1]]
        # Where the two cancel, what is left is rounding, and no sign of a dependence.
        return np.where(np.abs(new - old) > 1e-12 * np.abs(old), new - old, 0.0)

    return model.space.frame(states), measure


def _by_action(model: Primitives) -> scipy.sparse.csr_array:
    entries = (np.ones(len(model.pairs)), (model.actions, np.arange(len(model.pairs))))
    return scipy.sparse.csr_array(entries, shape=(len(model.space.actions), len(model.pairs)))


def _shares(
    baseline: Primitives, change: Change, model: Primitives
) -> tuple[pd.DataFrame, _Measure]:
    if not (settles(solver_for(baseline)) and settles(solver_for(model))):
        reason = "where agents end up depends on where they start"
        if model.horizon or model.ends.any():
            reason = "the change is temporary" if change.lasts else "the problem comes to an end"
        raise InputError(
            f"Long-run shares assume one long-run distribution, but under '{change.name}' "
            f"{reason}. Ask for the outcome 'path' instead."
        )
    space, states = model.space, np.arange(model.space.size)
    names = [f"action = {action}" for action in space.actions]
    names += [f"{name} = {word}" for name, grid in space.grids.items() for word in grid.labels]
    margins = [(space.places(name, states), len(grid)) for name, grid in space.grids.items()]

    def measure(_: object, changed: Behaviour) -> Floats:
        shares, own = changed.long_run(), changed.solver.primitives
        parts = [(changed.flows(shares), own.actions, len(space.actions))]
        parts += [(shares, *margin) for margin in margins]
        return np.hstack([[np.bincount(at, row, size) for row in rows] for rows, at, size in parts])

    return pd.DataFrame({"quantity": names}), measure


def start_shares(model: Primitives, initial: Mapping[str, Any]) -> Floats:
    """The share in each state. One that is left out starts uniformly, except ``t``, at 0."""
    space, within = model.space, np.ones(model.space.size, bool)
    for name, value in {**({"t": 0} if model.horizon else {}), **initial}.items():
        if name not in space.grids:
            raise InputError(
                f"'initial' names '{name}', not a state. {suggestion(name, space.grids)}"
            )
        grid = space.grids[name]
        if np.ndim(value) or (place := grid.locate(np.array([value], dtype=object))[0]) < 0:
            raise InputError(f"'{name}' cannot start at {label(value)}: its values are {grid}.")
        within &= space.places(name, np.arange(space.size)) == place
    return within / within.sum()


def _path(baseline: Primitives, change: Change, model: Primitives) -> tuple[pd.DataFrame, _Measure]:
    space, n, start = baseline.space, baseline.space.size, start_shares(baseline, change.initial)
    left = baseline.horizon and baseline.horizon - space.places("t", np.flatnonzero(start))[0]
    if (periods := change.periods or left or _PERIODS) > (left or periods):
        raise InputError(f"'periods' is {periods}, but the horizon leaves only {left}. Lower it.")
    numeric = [name for name, grid in space.grids.items() if not grid.text and name != "t"]
    cells = np.column_stack(
        [np.ones(n), *(space.grids[k].cells[space.places(k, np.arange(n))] for k in numeric)]
    )
    names = [*(f"action = {action}" for action in space.actions), *(f"mean {k}" for k in numeric)]
    by_action = {own: _by_action(own) for own in (baseline, model)}

    def measure(before: Callable[[], Behaviour], changed: Behaviour) -> Floats:
        shares = np.zeros((1 + len(changed.theta) * changed.slopes, changed.solver.pattern.states))
        shares[0, :n], rows = start, []
        for period in range(periods):
            if period == change.lasts and changed.solver.primitives is model:
                changed, shares = before(), shares[:, -n:]
            shares = shares[:, : changed.solver.pattern.states]
            flows, sums = (
                changed.flows(shares),
                shares.reshape(len(shares), -1, n).sum(axis=1) @ cells,
            )
            # A mean is among those who have not left.
            means = sums[:, 1:] / max(sums[0, 0], 1e-300)
            means[1:] -= means[0] * sums[1:, :1] / max(sums[0, 0], 1e-300)
            rows += [(by_action[changed.solver.primitives] @ flows.T).T, means]
            shares = changed.following(flows)
        return np.hstack(rows)

    index = pd.MultiIndex.from_product([range(periods), names], names=["period", "quantity"])
    return index.to_frame(index=False), measure
