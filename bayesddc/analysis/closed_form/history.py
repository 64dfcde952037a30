"""The state that records the last action, and whether it moves the other states."""

import functools
import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesddc.analysis.closed_form.independence import independence, rejection
from bayesddc.analysis.closed_form.rivals import without_rivals
from bayesddc.data.panel import Rows
from bayesddc.errors import InputError, suggestion
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.primitives import Primitives
from bayesddc.model.states.laws import Law
from bayesddc.model.states.space import Space


def _places(model: Primitives, law: Law, who: int) -> Indices | None:
    """For each action, the value that records it, if the law does nothing else."""
    size, actions = len(model.space.grids[law.name]), model.actions[model.moving]
    actions = model.space.action_of(actions, who) if model.space.has_profiles else actions
    if size != len(model.space.actions) or len(law.target) != len(law.representatives):
        return None
    places = np.full(size, -1)
    places[actions] = law.target[law.context]
    if (places[actions] != law.target[law.context]).any():
        return None
    # Nothing follows a final action, so it takes the value that is left.
    if (places < 0).sum() == 1 == len(left := np.setdiff1d(np.arange(size), places)):
        places[places < 0] = left
    return places if sorted(places) == list(range(size)) else None


def _part(space: Space, name: str, states: Indices) -> Indices:
    """What a state, with all its copies, adds to each joint state's number."""
    return np.sum([space.places(k, states) * space.strides[k] for k in space.copies(name)], axis=0)


def recorders(model: Primitives) -> dict[str, Indices]:
    """The states that record the last action, each with the place of every action on its grid."""
    model.require_named("This closed form")
    market, found = model.market, {}
    for name in market.space.per_player if model.is_game else model.laws:
        first, *rest = (
            _places(market, market.laws[copy], k)
            for k, copy in enumerate(market.space.copies(name))
        )
        if first is not None and all(np.array_equal(first, other) for other in rest):  # type: ignore[arg-type]
            found[name] = first
    return found


@dataclass(frozen=True, eq=False)
class History:
    """``grouped`` holds the states by value of the others, rivals' last actions, and one's own."""

    model: Primitives
    name: str
    grouped: Indices

    @classmethod
    def of(cls, model: Primitives, name: str | None) -> Self:
        """Find the state, and check that it moves no other."""
        space = model.space
        if name is not None and name not in (known := [*model.laws, *space.per_player]):
            raise InputError(f"Unknown state '{name}'. {suggestion(name, known)}")
        for own, places in recorders(model).items():
            if name in (None, own):
                strides = [space.strides[copy] for copy in space.copies(own)]
                firsts = np.flatnonzero(_part(space, own, np.arange(space.size)) == 0)
                steps = functools.reduce(np.add.outer, [places * stride for stride in strides])
                each = [
                    np.moveaxis(steps, k, -1).reshape(-1, len(places)) for k in range(len(strides))
                ]
                found = cls(
                    model,
                    own,
                    firsts[:, None, None] + np.array(each)[firsts // model.market.space.size],
                )
                found.require_unmoved(by_action=False)
                return found
        raise InputError(
            "This assumes a state that records the last action, with one value for each action, "
            f"and {'the model has none' if name is None else repr(name) + ' is not one'}. Use "
            "payoffs, which needs no such state."
        )

    @property
    def states(self) -> Indices:
        """A row for each value of the others and rivals' last actions, a column for one's own."""
        return self.grouped.reshape(-1, self.grouped.shape[2])

    @cached_property
    def groups(self) -> pd.DataFrame:
        """The values of the states that record no last action."""
        space = self.model.space
        return space.frame(self.grouped[:, 0, 0]).drop(columns=space.copies(self.name))

    @cached_property
    def others(self) -> pd.DataFrame:
        """The same for each row of ``states``, with the rivals' last actions."""
        if not self.model.is_game:
            return self.groups
        space, rows = (
            self.model.space,
            self.groups.iloc[np.repeat(np.arange(len(self.grouped)), self.grouped.shape[1])],
        )
        last = itertools.product(space.actions, repeat=len(space.players) - 1)
        return rows.assign(rivals=[", ".join(words) for words in last] * len(self.grouped))

    @cached_property
    def pairs(self) -> Indices:
        """By the other states, the last action and today's; -1 where that is not allowed."""
        return self.model.pair_at[self.states]

    def table(self, probabilities: Floats, values: Floats) -> Floats:
        """Values by pair, as a table by group, last action and action, net of any rivals."""
        if self.model.is_game:
            return without_rivals(self.model, self.grouped, probabilities, values)
        return np.where(self.pairs >= 0, values[self.pairs], np.nan)

    def revealed(self, probabilities: Floats) -> Floats:
        """That table for the choice values that P reveals, up to a level in each state."""
        model = self.model
        with np.errstate(all="ignore"):
            gaps = model.shocks.revealed_values(model.layout, probabilities)
            return self.table(probabilities, gaps * model.scale.offset[model.pairs.states])

    def require_unmoved(self, by_action: bool) -> None:
        """Refuse a law that depends on the last action or, if ``by_action``, on today's too."""
        model, random = self.model.market, np.random.default_rng(0)
        theta, space = model.admissible.theta(model.admissible.probes[-1]), model.space
        states, actions = model.pairs.states[model.moving], model.actions[model.moving]
        groups = (states - _part(space, self.name, states)) * space.profile_count + actions * (
            not by_action
        )
        for law in (law for law in model.laws.values() if law.name not in space.copies(self.name)):
            marks = random.uniform(size=len(space.grids[law.name]))[law.target]
            means = pd.Series(
                np.bincount(law.origin, law.probabilities.value(theta) * marks)[law.context]
            )
            if (means.groupby(groups).max() - means.groupby(groups).min() > 1e-10).any():
                cause, tool = (
                    ("choices", "switching_costs") if by_action else (f"'{self.name}'", "payoffs")
                )
                raise InputError(
                    f"This assumes that {cause} cannot move the other states, but the law of "
                    f"'{law.name}' depends on that. Use {tool}, which allows it."
                )

    def test(self, rows: Rows, by_action: bool) -> tuple[dict[str, Any] | None, list[str]]:
        """The same assumption in the data, with a warning if they reject it."""
        model, space = self.model.market, self.model.market.space
        last = _part(space, self.name, rows.state)
        given, tested = (rows.state - last) * space.profile_count + rows.action, last
        if by_action:
            given, tested = rows.state - last, last * space.profile_count + rows.action
        moving = [name for name in model.laws if name not in space.copies(self.name)]
        found = independence(model, rows, given, tested, moving)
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
        grid = model.space.grids[first := model.space.copies(self.name)[0]]
        recorded = grid.cells[model.space.places(first, self.states[0])]
        if not grid.text and recorded.tolist() == [0, 1]:
            return 0
        raise InputError(
            f"Which of '{actions[0]}' and '{actions[1]}' is leaving, or staying out? Say so with "
            "'exit_action', or --exit-action."
        )
