"""The straight line of games from a baseline to a changed game, along which an equilibrium moves.

Where the two differ in their patterns, the games on the line have the moves of both. The
baseline's then fade as the changed game's grow.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesddc.errors import InputError
from bayesddc.kernels import game
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.kernels.ordering import plan_factors
from bayesddc.kernels.pattern import BACKWARD, SPARSE, Problem, pack
from bayesddc.limits import Limit
from bayesddc.model.discounting import NOT_BY_BOTH
from bayesddc.solvers.joint import Joint


def first_alike(*labels: Indices) -> Indices:
    """For each row, the first one with the same labels."""
    _, first, group = np.unique(labels, axis=1, return_index=True, return_inverse=True)
    return first[group]


@dataclass(frozen=True, eq=False)
class Route:
    """The pattern of the games on the line."""

    packed_game: Indices
    pairs: Indices  # the baseline's pair for each of the changed game's
    order: Indices | None  # of the old moves and then the new; None if they are the same moves
    discounted: bool  # whether the transitions carry the discounting, as they do at either end

    @classmethod
    def between(
        cls,
        old_layout: game.GameLayout,
        old: Joint,
        new_layout: game.GameLayout,
        new: Joint,
        pairs: Indices,
    ) -> Self:
        """The route between two games that have the same states."""
        packed_game = game.pack(new_layout, new.packed)
        discounted = old.pattern.discounted or new.pattern.discounted
        if np.array_equal(game.pack(old_layout, old.packed), packed_game):
            return cls(packed_game, pairs, None, discounted)
        order = np.argsort(np.concatenate([old.origins, new.origins]), kind="stable")
        both = new.pattern._replace(
            method=BACKWARD if new.pattern.method == BACKWARD else SPARSE,
            relative=new.pattern.relative and not discounted,
            discounted=discounted,
            first=new.pattern.first.astype(int),
            row=old.pattern.row.astype(int) + new.pattern.row,
            target=np.concatenate([old.pattern.target, new.pattern.target])[order].astype(int),
        )
        if both.method != BACKWARD:
            both = plan_factors(both, 16 * Limit.MOVES.most) or both
        layout = new_layout._replace(
            relative=new_layout.relative and not discounted,
            same=first_alike(old_layout.same, new_layout.same),
        )
        return cls(game.pack(layout, pack(both)), pairs, order, discounted)

    @property
    def direct(self) -> bool:
        """Whether the games on the line have the changed game's own pattern."""
        return self.order is None

    def ends(self, old: Problem, new: Problem) -> tuple[Floats, Floats]:
        """The numbers at the start and at the end, from the two games' problems."""
        if self.discounted:
            old, new = _discounted(old), _discounted(new)
        if self.order is not None:
            fading = np.pad(old.transitions, (0, len(new.transitions)))
            growing = np.pad(new.transitions, (len(old.transitions), 0))
            old = old._replace(transitions=fading[self.order])
            new = new._replace(transitions=growing[self.order])
        return np.concatenate(old), np.concatenate(new)


def _discounted(problem: Problem) -> Problem:
    """A problem with its discount factor, if that is not 1 already, moved into its transitions."""
    if np.ptp(problem.discount) > 0:
        raise InputError(NOT_BY_BOTH)
    transitions = problem.transitions * problem.discount[0]
    return problem._replace(transitions=transitions, discount=np.ones(len(problem.discount)))
