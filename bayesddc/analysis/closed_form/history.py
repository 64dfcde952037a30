"""The state that records the last action, and whether it moves the other states."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import xlogy

from bayesddc.data.panel import Rows, predecessors
from bayesddc.errors import InputError, suggestion
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.laws import Law
from bayesddc.model.primitives import Primitives

_SIMULATIONS = 999


def _places(model: Primitives, law: Law) -> Indices | None:
    """For each action, the value that records it, if the law does nothing else."""
    size, actions = len(model.space.grids[law.name]), model.actions[model.moving]
    if size != len(model.space.actions) or len(law.target) != len(law.examples):
        return None
    places = np.full(size, -1)
    places[actions] = law.target[law.context]
    if (places[actions] != law.target[law.context]).any():
        return None
    # Nothing follows a final action, so it takes the value that is left.
    if (places < 0).sum() == 1 == len(left := np.setdiff1d(np.arange(size), places)):
        places[places < 0] = left
    return places if sorted(places) == list(range(size)) else None


def recorders(model: Primitives) -> dict[str, Indices]:
    """The states that record the last action, each with the place of every action on its grid."""
    found = {name: _places(model, law) for name, law in model.laws.items()}
    return {name: places for name, places in found.items() if places is not None}


@dataclass(frozen=True, eq=False)
class History:
    """``states`` has a row for each value of the others, and a column for each last action."""

    model: Primitives
    name: str
    states: Indices

    @classmethod
    def of(cls, model: Primitives, name: str | None) -> Self:
        """Find the state, and check that it moves no other."""
        if name is not None and name not in model.laws:
            raise InputError(f"Unknown state '{name}'. {suggestion(name, model.laws)}")
        for own, places in recorders(model).items():
            if name in (None, own):
                firsts = np.flatnonzero(model.space.places(own, np.arange(model.space.size)) == 0)
                found = cls(model, own, firsts[:, None] + places * model.space.strides[own])
                found.require_unmoved(by_action=False)
                return found
        raise InputError(
            "This assumes a state that records the last action, with one value for each action, "
            f"and {'the model has none' if name is None else repr(name) + ' is not one'}. Use "
            "payoffs, which needs no such state."
        )

    @cached_property
    def others(self) -> pd.DataFrame:
        """The other states' values."""
        return self.model.space.frame(self.states[:, 0]).drop(columns=self.name)

    @cached_property
    def pairs(self) -> Indices:
        """By the other states, the last action and today's; -1 where that is not allowed."""
        return self.model.pair_at[self.states]

    def require_unmoved(self, by_action: bool) -> None:
        """Refuse a law that depends on the last action or, if ``by_action``, on today's too."""
        model, random = self.model, np.random.default_rng(0)
        theta = model.admissible.theta(model.admissible.probes[-1])
        for law in (law for law in model.laws.values() if law.name != self.name):
            marks = random.uniform(size=len(model.space.grids[law.name]))[law.target]
            means = np.append(np.bincount(law.origin, law.chances.value(theta) * marks), np.nan)
            table = np.where(self.pairs >= 0, means[model.contexts(law)[self.pairs]], np.nan)
            axes = (1, 2) if by_action else 1
            if (np.fmax.reduce(table, axes) - np.fmin.reduce(table, axes) > 1e-10).any():
                cause, tool = (
                    ("choices", "switching_costs") if by_action else (f"'{self.name}'", "payoffs")
                )
                raise InputError(
                    f"This assumes that {cause} cannot move the other states, but the law of "
                    f"'{law.name}' depends on that. Use {tool}, which allows it."
                )

    def test(self, rows: Rows) -> dict[str, Any] | None:
        """Whether, given today's action and other states, the last action predicts their moves.

        It is a likelihood ratio, whose distribution is simulated because most cells are thin.
        """
        space = self.model.space
        moving = [n for n, law in self.model.laws.items() if n != self.name and not law.common]
        if rows.unit is None or rows.time is None or not moving:
            return None
        earlier = predecessors(rows.unit, rows.time)
        if not len(after := np.flatnonzero(earlier >= 0)):
            return None
        before, weights = earlier[after], rows.weight[[earlier[after], after]].min(axis=0)
        last = space.places(self.name, rows.state[before])
        origin = (rows.state[before] - last * space.strides[self.name]) * len(space.actions)
        reached = sum(space.places(n, rows.state[after]) * space.strides[n] for n in moving)
        cells = pd.Series(weights).groupby([origin + rows.action[before], last, reached]).sum()
        random, statistic, simulated = np.random.default_rng(0), 0.0, np.zeros(_SIMULATIONS)
        for _, group in cells.groupby(level=0):
            if min((table := group.unstack(fill_value=0).to_numpy()).shape) > 1:
                sizes = np.maximum(table.sum(axis=1).round(), 1).astype(int)
                pooled = table.sum(axis=0) / table.sum()
                statistic += float(_deviance(table))
                simulated += _deviance(
                    random.multinomial(sizes, pooled, (_SIMULATIONS, len(sizes)))
                )
        p_value = (1 + (simulated >= statistic - 1e-9).sum()) / (1 + _SIMULATIONS)
        return {"statistic": statistic, "moves": float(weights.sum()), "p_value": float(p_value)}


def _deviance(tables: Any) -> Floats:
    def entropy(counts: Floats) -> Floats:
        return xlogy(counts, counts).sum(axis=(-2, -1))

    margins = (tables.sum(axis=axis, keepdims=True) for axis in (-1, -2))
    whole = tables.sum(axis=(-2, -1), keepdims=True)
    return 2 * (entropy(tables) + entropy(whole) - sum(map(entropy, margins)))


def rejection(test: dict[str, Any] | None, name: str) -> list[str]:
    """A warning if the data reject the assumption."""
    if test is None or test["p_value"] >= 0.01:
        return []
    return [
        f"This assumes that '{name}' does not move the other states, and the data reject that "
        f"(p = {test['p_value']:.2g}). Let their laws depend on it, and use payoffs or fit."
    ]
