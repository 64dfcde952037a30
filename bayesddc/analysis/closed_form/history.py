"""The state that records the last action, and whether it moves the other states."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesddc.analysis.closed_form.independence import independence, rejection
from bayesddc.data.panel import Rows
from bayesddc.errors import InputError, suggestion
from bayesddc.kernels.jit import Indices
from bayesddc.model.laws import Law
from bayesddc.model.primitives import Primitives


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

    def test(self, rows: Rows, by_action: bool) -> tuple[dict[str, Any] | None, list[str]]:
        """The same assumption in the data, with a warning if they reject it."""
        space = self.model.space
        last = space.places(self.name, rows.state)
        others, actions = rows.state - last * space.strides[self.name], len(space.actions)
        given, tested = (others * actions + rows.action, last)
        if by_action:
            given, tested = others, last * actions + rows.action
        moving = [name for name in self.model.laws if name != self.name]
        found = independence(self.model, rows, given, tested, moving)
        cause = "choices do" if by_action else f"'{self.name}' does"
        assumption = f"{cause} not move the other states"
        return found, rejection(found, assumption, "Let their laws say so, and use payoffs or fit.")

    def leaving(self, out: str | None) -> int:
        """The action of leaving or staying out. It is guessed only if all signs agree."""
        model, actions = self.model, self.model.space.actions
        if out is not None and out not in actions:
            raise InputError(f"Unknown action '{out}'. {suggestion(out, actions)}")
        if out is not None or model.ends.any():
            return int(np.argmax(model.ends)) if out is None else actions.index(out)
        grid = model.space.grids[self.name]
        recorded = grid.cells[model.space.places(self.name, self.states[0])]
        if not grid.text and recorded.tolist() == [0, 1]:
            return 0
        raise InputError(
            f"Which of '{actions[0]}' and '{actions[1]}' is leaving, or staying out? Say so with "
            "'out', or --out-action."
        )
