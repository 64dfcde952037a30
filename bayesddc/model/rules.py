"""A model's formulas, which can be evaluated in any states: all of them, or only a few."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from bayesddc.errors import InputError, listing
from bayesddc.kernels.jit import Indices, Mask
from bayesddc.model.language.situations import Situations
from bayesddc.model.language.term import Term, assemble
from bayesddc.model.parameters.ranges import Ranges
from bayesddc.model.schema import AlreadyReported, Mistakes, ModelTable, StateTable
from bayesddc.model.states.grid import Grid
from bayesddc.model.states.laws import Law, read_law
from bayesddc.model.states.space import Space


@dataclass(frozen=True, eq=False)
class Rules:
    """States are numbered as in the full space, in which every player has its own copies."""

    table: ModelTable
    tables: Mapping[str, StateTable]
    everywhere: Situations

    @property
    def space(self) -> Space:
        """The market's."""
        return self.everywhere.space.market

    @property
    def ends(self) -> Mask:
        """By action."""
        return np.array([action in self.table.ends for action in self.space.actions], dtype=bool)

    @property
    def copies(self) -> dict[str, tuple[StateTable, int | None]]:
        """Each state that has a law, with its table and its owner."""
        return {
            copy: (table, who if table.per_player else None)
            for name, table in self.tables.items()
            for who, copy in enumerate(self.space.copies(name))
        }

    def player_states(self, states: Indices) -> Situations:
        """Some states, which in a game include the player."""
        return replace(self.everywhere, states=states)

    def market(self, states: Indices, actions: Indices, who: Indices | None = None) -> Situations:
        """Some of the market's states, with an action or a profile in each."""
        who = who if self.space.players else None
        return replace(
            self.everywhere, space=self.space, states=states, actions=actions, player=who
        )

    def allowed(self, where: Situations, mistakes: Mistakes) -> Mask:
        """Where each action may be taken. One whose rule has a mistake is not looked at again."""
        actions, before = where.space.actions, len(mistakes.lines)
        allowed = np.ones((len(where), len(actions)), bool)
        for k, action in enumerate(actions):
            if action in self.table.allowed:
                allowed[:, k] = False
                with mistakes.at(f"allowed.{action}"):
                    where.cells(rule := where.read(self.table.allowed[action]))
                    truth = where.term(rule).offset
                    for row in np.flatnonzero(np.isnan(truth))[:1]:
                        raise InputError(f"It is neither true nor false {where.describe(row)}.")
                    allowed[:, k] = truth != 0
        if self.table.allowed and len(mistakes.lines) == before and not where.broken:
            for row in np.flatnonzero(~allowed.any(axis=1))[:1]:
                mistakes.add("allowed", f"No action is allowed {where.describe(row)}. Allow one.")
        return allowed

    def payoffs(self, plays: Situations, ranges: Ranges, mistakes: Mistakes) -> Term:
        """What the one who decides earns."""
        pieces, taken = [], plays.own_actions
        for k, action in enumerate(plays.space.actions):
            with mistakes.at(f"payoffs.{action}"):
                if action not in self.table.payoffs:
                    raise InputError(
                        f'Every action needs a payoff. For none, write {action} = "0".'
                    )
                own = plays.take(rows := np.flatnonzero(taken == k))
                payoff = _read_values(self.table.payoffs[action], own)
                ranges.finite(payoff, "payoff", own)
                pieces.append((rows, payoff))
        return assemble(pieces, len(plays))

    def scale(self, where: Situations, ranges: Ranges) -> Term:
        """The shocks' scale."""
        scale = where.term(where.read(self.table.scale))
        ranges.positive(scale, "the scale", where)
        return scale

    def terminal(self, where: Situations, ranges: Ranges) -> Term:
        """The value after the last period, in some states whose own ``t`` is ignored."""
        grids = {**where.space.grids, "t": Grid((self.table.periods.stop,))}
        who, within = np.divmod(where.states, self.space.size)
        size = self.space.strides["t"]
        after = replace(
            where, space=replace(where.space, grids=grids), states=who * size + within % size
        )
        terminal = _read_values(self.table.terminal, after)
        ranges.finite(terminal, "terminal value", after)
        return terminal

    def law(self, name: str, moving: Situations, ranges: Ranges, mistakes: Mistakes) -> Law:
        """The law of a state, or of one player's copy."""
        table, who = self.copies[name]
        own = moving if who is None else replace(moving, player=np.full(len(moving), who))
        ranges.law(law := read_law(name, table, own, mistakes))
        return law


def _read_values(given: Any, where: Situations) -> Term:
    """An expression, a function, or an array with an axis for each state."""
    if not (isinstance(given, list) or scipy.sparse.issparse(given)):
        return where.term(where.read(given))
    if where.broken:
        raise AlreadyReported
    try:
        array = np.array(given, dtype=float) if isinstance(given, list) else given.toarray()
    except (TypeError, ValueError):
        raise InputError("An array must be full, and hold numbers only.") from None
    space = where.space
    if space.players:
        return _by_profile(array, where)
    shapes = [space.shape, space.shape[1:]] if "t" in space.grids else [space.shape]
    flat = [(int(np.prod(shape)),) for shape in shapes]
    if array.shape not in shapes + flat and array.squeeze().shape not in flat:
        raise InputError(f"The array has the shape {array.shape}, and the states {space.shape}.")
    return Term(array.ravel()[where.states % array.size].astype(float))


def _by_profile(array: np.ndarray, where: Situations) -> Term:
    """From axes for the player, each state and, in a payoff, each rival's action."""
    space, who = where.space, where.deciders
    assert who is not None
    places = [who, *(space.places(name, where.states) for name in space.market.grids)]
    names, shape = list(space.player_states.grids), space.player_states.shape
    if where.actions is not None:
        rivals = range(len(space.players) - 1)
        places += [space.action_of(where.actions, k + (k >= who)) for k in rivals]
        names += ["a rival's action"] * len(rivals)
        shape += (len(space.actions),) * len(rivals)
    if array.ndim != len(shape) or any(
        a not in (1, b) for a, b in zip(array.shape, shape, strict=True)
    ):
        raise InputError(
            f"The array has the shape {array.shape}, where {shape} is needed, over "
            f"{listing(names, 20)}. An axis that does not matter may have the length 1."
        )
    return Term(np.broadcast_to(array, shape)[tuple(places)])
