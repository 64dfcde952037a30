"""Choice probabilities after a change, as points if identified and otherwise as bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.analysis.quantities import Quantities, of_choices
from bayesddc.analysis.sets.estimated import EstimatedSet, successes
from bayesddc.analysis.sets.regions import shortest_covers
from bayesddc.display.result import Displayed
from bayesddc.errors import ConvergenceError, InputError, listing, suggestion
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.counterfactual import Scenario
from bayesddc.model.primitives import Primitives
from bayesddc.model.solver import NONE, solver_for

_COLUMNS = (
    "action",
    "identified",
    "baseline",
    "estimate",
    "set",
    "set_lower",
    "set_upper",
    "lower",
    "upper",
)


@dataclass(frozen=True, eq=False, repr=False)
class Counterfactuals(Displayed):
    """Choice probabilities under each change. ``counterfactual`` makes one.

    ``baseline`` and ``estimate`` are at the point estimate. Where a row is not identified, that
    estimate is only one point of its set, so report ``set_lower`` and ``set_upper`` instead.
    ``lower`` and ``upper`` hold the whole set with probability ``prob``.
    """

    _tables: dict[str, pd.DataFrame]
    _states: tuple[str, ...]
    prob: float
    warnings: tuple[str, ...]

    @property
    def identified(self) -> dict[str, bool]:
        """For each change, whether all its rows are identified."""
        return {name: bool(table["identified"].all()) for name, table in self._tables.items()}

    def to_frame(self) -> pd.DataFrame:
        """A row for each change, state and action."""
        table = pd.concat(self._tables, names=["counterfactual", None]).droplevel(1)
        return table[
            [
                *(name for name in table if name not in _COLUMNS),
                *(name for name in table if name in _COLUMNS),
            ]
        ]

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc counterfactual --json`` prints."""
        result = {}
        for name, table in self._tables.items():
            rows = table.to_dict("records")
            for row in rows:
                row["set"] = [row.pop("set_lower"), row.pop("set_upper")]
            result[name] = {
                "identified": self.identified[name],
                "rows": rows,
                "warnings": self.warnings,
            }
        return result

    def plot(self, name: str | None = None, action: str | None = None) -> Any:
        """One change, by default the first: bands along its range, or else an interval a state."""
        from bayesddc.display.set_plots import bands, shifts

        name = next(iter(self._tables)) if name is None else name
        if name not in self._tables:
            raise InputError(f"Unknown counterfactual '{name}'. {suggestion(name, self._tables)}")
        table, actions = self._tables[name], self._tables[name]["action"].unique()
        if (action := actions[-1] if action is None else action) not in actions:
            raise InputError(f"Unknown action '{action}'. {suggestion(action, actions)}")
        rows, states = table[table["action"] == action], list(self._states)
        along = [column for column in table if column not in (*states, *_COLUMNS)]
        title = f"P({action}) under {name}"
        return (
            bands(rows, states, along[0], title, self.prob)
            if along
            else shifts(rows, states, title, self.prob)
        )

    def _heading(self) -> list[str]:
        verdicts = (
            f"{name} is {'identified' if known else 'only bounded'}"
            for name, known in self.identified.items()
        )
        return [f"Counterfactual choice probabilities: {listing(verdicts)}"]


def _cells(baseline: Primitives, scenario: Scenario) -> tuple[Indices, Indices]:
    """The states and actions that either model allows."""
    return np.nonzero((baseline.pair_at >= 0) | (scenario.model.pair_at >= 0))  # type: ignore[return-value]


def outcomes(baseline: Primitives, name: str, range_: Sequence[Scenario]) -> Quantities:
    """The choice probabilities in every scenario of a change."""
    first, *rest = (
        of_choices(s.model, s.model.pair_at[_cells(baseline, s)], f"The counterfactual '{name}'")
        for s in range_
    )
    return sum(rest, first)


def counterfactuals(
    found: EstimatedSet,
    changes: Mapping[str, Sequence[Scenario]],
    estimates: Floats,
    prob: float,
    notes: Sequence[str],
    posterior: Floats | None = None,
) -> Counterfactuals:
    """Bound each change. With draws of θ, identified rows get their posterior interval."""
    model, notes = found.model, list(notes)
    if clash := set(_COLUMNS) & {
        *model.space.grids,
        *(k for r in changes.values() for k in r[0].at),
    }:
        raise InputError(
            f"A counterfactual's table has its own column {listing(clash)}. Rename yours."
        )
    # All changes are bounded together, since their extremes mostly lie at the same few points.
    listed = [(name, scenario) for name, range_ in changes.items() for scenario in range_]
    first, *rest = parts = [outcomes(model, name, [scenario]) for name, scenario in listed]
    quantities = sum(rest, first)
    owners = np.repeat([f"a probability under '{name}'" for name, _ in listed], quantities.sizes)
    extremes = found.extremes(quantities, owners.tolist())
    known = extremes.identified & (extremes.ends[:, 0] == extremes.ends[:, 1])
    covers = np.full(extremes.ends.shape, np.nan)
    if posterior is None or not known.all():
        draws, failures = successes(found.follow(extremes, quantities, estimates))
        covers, notes = shortest_covers(draws, prob), notes + failures
    before = model.by_state(np.exp(found.criterion.solve(found.theta).log_p))
    blocks = np.split(np.arange(len(quantities)), np.cumsum(quantities.sizes)[:-1])
    pieces: dict[str, list[pd.DataFrame]] = {name: [] for name in changes}
    for (name, scenario), part, rows in zip(listed, parts, blocks, strict=True):
        states, actions = _cells(model, scenario)
        if posterior is not None and known[rows].any():
            drawn = _over_draws(scenario.model, posterior, name)[:, states, actions]
            intervals = np.quantile(drawn, [(1 - prob) / 2, (1 + prob) / 2], axis=0).T
            covers[rows] = np.where(known[rows, None], intervals, covers[rows])
        table = model.space.frame(states).assign(
            **scenario.at,
            action=np.array(model.space.actions)[actions],
            identified=known[rows],
            baseline=before[states, actions],
            estimate=part.at(model.admissible, found.surface.centre)[0],
        )
        table[["set_lower", "set_upper"]] = extremes.ends[rows]
        if len(estimates) or posterior is not None:
            table[["lower", "upper"]] = covers[rows]
        pieces[name].append(table)
    tables = {name: pd.concat(some, ignore_index=True) for name, some in pieces.items()}
    if bounded := [name for name, table in tables.items() if not table["identified"].all()]:
        notes.append(
            f"Only bounded, not identified: the counterfactual {listing(bounded)}. An 'estimate' "
            "there is one point of a set that fits equally well, so report the set."
        )
    return Counterfactuals(tables, tuple(model.space.grids), prob, tuple(dict.fromkeys(notes)))


def _over_draws(model: Primitives, posterior: Floats, name: str) -> Floats:
    solver, start, tables = solver_for(model), NONE, []
    for theta in posterior:
        if (solved := solver.solve(theta, start)).failure:
            raise ConvergenceError(
                f"The counterfactual '{name}' cannot be solved at the draw "
                f"{model.parameters.at(theta)}: {solved.failure}."
            )
        start = start if len(start) else solver.relative(solved)
        tables.append(model.by_state(np.exp(solved.log_p)))
    return np.array(tables)
