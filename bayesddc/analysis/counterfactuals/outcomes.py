"""What a change does: to choices, to long-run shares, to the path from a start, and to values."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.analysis.counterfactuals.scenarios import Change, Scenario
from bayesddc.analysis.identification.quantities import Quantities
from bayesddc.analysis.solutions.behaviour import Behaviour, settles
from bayesddc.analysis.solutions.by_type import OVERALL, by_type, split, times, type_shares, weighed
from bayesddc.analysis.solutions.tallies import Tallies
from bayesddc.errors import ConvergenceError, InputError, suggestion
from bayesddc.inference.arviz_data import Played
from bayesddc.kernels.jit import Floats
from bayesddc.model.primitives import Primitives
from bayesddc.model.states.grid import starting_shares
from bayesddc.solvers.solver import NONE, Solver, solver_for
from bayesddc.solvers.warm_start import WarmStart

# From the baseline, solved on demand, and the changed model, to values above their derivatives.
type _Measure = Callable[[Callable[[], Behaviour], Behaviour], Floats]
_PERIODS = 20


@dataclass(frozen=True, eq=False)
class Outcome:
    """One kind of outcome of one scenario, with a row of ``labels`` for each number."""

    change: Change
    scenario: Scenario
    kind: str
    labels: pd.DataFrame
    baseline: Solver
    changed: Solver
    measure: _Measure

    @property
    def name(self) -> str:
        """The change's."""
        return self.change.name

    @property
    def at(self) -> dict[str, Any]:
        """The scenario's place in a range of changes."""
        return self.scenario.at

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


def on_each(outcomes: Sequence[Outcome], draws: Played) -> Iterator[Sequence[Outcome]]:
    """The same outcomes in each of the draws' models."""
    for model in draws.models:
        moved = {one.scenario: one.scenario.on(model) for one in outcomes}
        yield (
            [outcome(model, o.change, moved[o.scenario], o.kind) for o in outcomes]
            if model.is_game
            else outcomes
        )


def over(outcomes: Sequence[Outcome], draws: Played, lenient: bool = False) -> list[Floats]:
    """Each outcome's numbers at each draw, one a row. A model is solved once a draw.

    In a game, or if ``lenient``, a draw at which that fails gives NaN.
    """
    results = [np.full((len(draws.theta), len(o.labels)), np.nan) for o in outcomes]
    lenient = lenient or bool(draws.models[0].is_game)
    for k, own in enumerate(on_each(outcomes, draws)):
        if (rows := draws.labels == k).any():
            for result, part in zip(results, _over(own, draws.theta[rows], lenient), strict=True):
                result[rows] = part
    return results


def _over(outcomes: Sequence[Outcome], draws: Floats, lenient: bool) -> list[Floats]:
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
        for scenario in [one.on(baseline) for one in change.scenarios]
        for kind in change.outcomes
    ]


def applicable(baseline: Primitives, change: Change, theta: Floats) -> list[str]:
    """Every kind of outcome that a change has at θ."""
    solvers = [
        solver_for(m) for m in (baseline, *(one.on(baseline).model for one in change.scenarios))
    ]
    try:
        shares = all(
            settles(s) and Behaviour.at(s, theta, "", False).long_run().size for s in solvers
        )
    except ConvergenceError:
        shares = False
    return ["choices", *["shares"] * shares, *["path"] * ("path" in change.outcomes), "value"]


def outcome(baseline: Primitives, change: Change, scenario: Scenario, kind: str) -> Outcome:
    """Compile one outcome, of a scenario that is ``on`` the baseline."""
    makers = {"choices": _choices, "shares": _shares, "path": _path, "value": _value}
    labels, measure = makers[kind](baseline, change, scenario.model)
    if change.differences and kind != "value":  # which is one already
        measure = functools.partial(_less_baseline, measure)
    solvers = solver_for(baseline), solver_for(scenario.model)
    return Outcome(change, scenario, kind, labels, *solvers, measure)


def _less_baseline(
    measure: _Measure, before: Callable[[], Behaviour], changed: Behaviour
) -> Floats:
    new, old = measure(before, changed), measure(before, before())
    # Where the two cancel, what is left is rounding, and no sign of a dependence.
    return np.where(np.abs(new - old) > 1e-10 * np.abs(old), new - old, 0.0)


def _choices(
    baseline: Primitives, change: Change, model: Primitives
) -> tuple[pd.DataFrame, _Measure]:
    # A temporary change has the baseline's states once for each of its periods.
    before = baseline.pair_at[baseline.same_states(model)]
    states, actions = np.nonzero((before >= 0) | (model.pair_at >= 0))
    places = {baseline: before[states, actions], model: model.pair_at[states, actions]}

    def measure(_: object, changed: Behaviour) -> Floats:
        pairs = places[changed.solver.primitives]
        return changed.probabilities()[:, pairs] * (pairs >= 0)

    labels = model.space.frame(states)
    labels.insert(labels.shape[1], "action", np.array(model.space.actions)[actions], True)
    return labels, measure


def _value(
    baseline: Primitives, change: Change, model: Primitives
) -> tuple[pd.DataFrame, _Measure]:
    states, same = np.arange(model.space.size), baseline.same_states(model)

    def measure(before: Callable[[], Behaviour], changed: Behaviour) -> Floats:
        old, new = before().values(), changed.values()
        old, new = old[:, same], new if new.shape[1] == len(same) else new[:, same]
        # Where the two cancel, what is left is rounding, and no sign of a dependence.
        rounding = (
            1e-9 * np.abs(old).max(axis=1, keepdims=True) if model.is_game else 1e-12 * np.abs(old)
        )
        return np.where(np.abs(new - old) > rounding, new - old, 0.0)

    if baseline.types == 1 or not weighed(baseline):
        return model.space.frame(states), measure
    types = model.space.places("type", states)
    each = np.array([states[types == k] for k in range(baseline.types)])
    overall = model.space.frame(each[0]).assign(type=OVERALL)

    def with_overall(before: Callable[[], Behaviour], changed: Behaviour) -> Floats:
        own, shares = measure(before, changed), type_shares(baseline, changed)
        return np.hstack([own, times(shares[..., None], own[:, each]).sum(axis=1)])

    return pd.concat([model.space.frame(states), overall], ignore_index=True), with_overall


def long_run_shares(
    baseline: Primitives, model: Primitives, where: str
) -> tuple[pd.DataFrame, Callable[[Behaviour], Floats]]:
    """The labels of the long-run shares, and how to measure them in either model."""
    if not (settles(solver_for(baseline)) and settles(solver_for(model))):
        reason = "where agents end up depends on where they start"
        if model.horizon or model.market.ends.any():
            reason = "the problem comes to an end"
        raise InputError(
            f"Long-run shares assume one long-run distribution, but {where} {reason}. Ask for a "
            "counterfactual's outcome 'path' instead."
        )
    space, tallies = model.market.space, Tallies.of(baseline)
    grids = {k: grid for k, grid in space.grids.items() if k != "type" or baseline.types == 1}
    names = [f"{name} = {word}" for name, grid in grids.items() for word in grid.labels]
    margins = [(space.places(k, np.arange(space.size)), len(grid)) for k, grid in grids.items()]

    # The other states are left for good, and rounding must not put anyone back in them.
    lasting = {
        one: np.isin(np.arange(space.size), np.concatenate(solver_for(one).recurrent()))
        for one in (baseline, model)
    }

    def within(changed: Behaviour, shares: Floats) -> Floats:
        states = ([np.bincount(at, row, size) for row in shares] for at, size in margins)
        return np.hstack(
            [tallies(changed.solver.primitives.market, changed.flows(shares)), *states]
        )

    def measure(changed: Behaviour) -> Floats:
        shares = changed.long_run() * lasting[changed.solver.primitives]
        return np.hstack([within(changed, s) for s in split(baseline, changed, shares)])

    return by_type(baseline, pd.DataFrame({"quantity": tallies.names + names})), measure


def _shares(
    baseline: Primitives, change: Change, model: Primitives
) -> tuple[pd.DataFrame, _Measure]:
    labels, measure = long_run_shares(baseline, model, f"under '{change.name}'")
    return labels, lambda _, changed: measure(changed)


def start_shares(model: Primitives, initial: Mapping[str, Any]) -> Floats:
    """The share in each state. One that is left out starts uniformly, but ``t`` at its first."""
    space = model.rival_choices.symmetric_states.base if model.rival_choices else model.space
    first = {"t": space.grids["t"].values[0]} if model.horizon else {}
    weights = np.ones(space.size)
    for name, value in (first | model.space.by_copy(initial)).items():
        if name not in space.grids:
            fault = f"'initial' names '{name}', not a state."
            if model.rival_choices:
                fault = f"Here all players start alike, so 'initial' cannot name '{name}'."
            raise InputError(f"{fault} {suggestion(name, space.grids)}")
        shares = starting_shares(name, space.grids[name], value)
        weights *= shares[space.places(name, np.arange(space.size))]
    return (
        model.rival_choices.symmetric_states.shares(weights)
        if model.rival_choices
        else weights / weights.sum()
    )


def uniform_at_start(baseline: Primitives, change: Change) -> list[str]:
    """The states of which a change's path was told nothing."""
    space = (
        baseline.rival_choices.symmetric_states.base
        if baseline.rival_choices
        else baseline.market.space
    )
    given = {"t", "type", *baseline.market.space.by_copy(change.initial)}
    left = [name for name, grid in space.grids.items() if name not in given and len(grid) > 1]
    return left * ("path" in change.outcomes)


def _path(baseline: Primitives, change: Change, model: Primitives) -> tuple[pd.DataFrame, _Measure]:
    space, tallies = baseline.market.space, Tallies.of(baseline)
    n, start = space.size, start_shares(baseline.market, change.initial)
    left = baseline.horizon and baseline.horizon - space.places("t", np.flatnonzero(start))[0]
    if (periods := change.periods or left or _PERIODS) > (left or periods):
        raise InputError(f"'periods' is {periods}, but the horizon leaves only {left}. Lower it.")
    if baseline.types > 1 and "type" in change.initial:
        raise InputError("The path is given for each type. Take 'type' out of 'initial'.")
    fixed = {"t", *["type"] * (baseline.types > 1)}
    numeric = [name for name, grid in space.grids.items() if not grid.text and name not in fixed]
    cells = np.column_stack(
        [np.ones(n), *(space.grids[k].cells[space.places(k, np.arange(n))] for k in numeric)]
    )
    names = [*tallies.names, *(f"mean {k}" for k in numeric)]

    def measure(before: Callable[[], Behaviour], changed: Behaviour) -> Floats:
        shares = np.zeros((1 + len(changed.theta) * changed.slopes, n))
        shares[0] = start * baseline.types
        return np.hstack([within(before, changed, s) for s in split(baseline, changed, shares)])

    def within(before: Callable[[], Behaviour], changed: Behaviour, shares: Floats) -> Floats:
        shares, rows = (
            np.pad(shares, ((0, 0), (0, changed.solver.primitives.market.space.size - n))),
            [],
        )
        for period in range(periods):
            if period == change.lasts and changed.solver.primitives is model:
                changed, shares = before(), shares[:, -n:]
            shares = shares[:, : changed.solver.primitives.market.space.size]
            flows, sums = (
                changed.flows(shares),
                shares.reshape(len(shares), -1, n).sum(axis=1) @ cells,
            )
            # A mean is among those who have not left.
            means = sums[:, 1:] / max(sums[0, 0], 1e-300)
            means[1:] -= means[0] * sums[1:, :1] / max(sums[0, 0], 1e-300)
            rows += [tallies(changed.solver.primitives.market, flows), means]
            shares = changed.following(flows)
        return np.hstack(rows)

    index = pd.MultiIndex.from_product([range(periods), names], names=["period", "quantity"])
    return by_type(baseline, index.to_frame(index=False)), measure
