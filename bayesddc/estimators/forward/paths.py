"""Choice values from simulated paths (Hotz, Miller, Sanders and Smith, 1994).

From an observed state, one path starts with an action and its twin with the state's first action.
Then everyone follows the first stage. Twins share their random numbers, so once they meet they
stay together and add nothing more to the difference, and they are dropped.

Each result has a column for the value at θ, and then one for its slope in each entry of θ.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.special

from bayesddc.estimators.forward.policy import Policy
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.likelihood.observed import Observed
from bayesddc.model.language.term import Term
from bayesddc.model.parameters.ranges import Ranges
from bayesddc.model.primitives import Primitives
from bayesddc.model.schema import Mistakes
from bayesddc.model.shocks import density
from bayesddc.model.states.motion import Motion

MOST_PERIODS, _NEGLIGIBLE = 2000, 1e-5
_TOGETHER = 400_000  # twins, times players
_FEWEST_CHOICES, _MOST_CHOICES = 2000, 20_000
_ANY = Ranges(None)


def _scrambled(keys: Indices) -> Indices:
    """SplitMix64's finaliser, which makes a counter into random bits."""
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def _prime_from(least: int) -> int:
    numbers = itertools.count(max(least, 2))
    return next(n for n in numbers if all(n % k for k in range(2, math.isqrt(n) + 1)))


class _Lattice:
    """Random numbers by path, the same for twins. A group of m twins, with m prime, gets the m
    points of a shifted lattice in a random order. That stratifies every draw, and biases none.
    """

    def __init__(self, groups: Indices, places: Indices, sizes: Indices) -> None:
        self.keys = _scrambled(np.repeat(groups, 2).astype(np.uint64))
        self.steps, self.orders = np.repeat(places / sizes, 2), np.repeat(sizes - 1.0, 2)

    def keep(self, kept: Mask) -> None:
        """Drop the other paths."""
        self.keys, self.steps, self.orders = self.keys[kept], self.steps[kept], self.orders[kept]

    def __call__(self) -> Floats:
        self.keys += np.uint64(0x9E3779B97F4A7C15)
        shift, order = (_scrambled(self.keys).view(np.uint32).reshape(-1, 2) * 2.0**-32).T
        points = shift + self.steps * np.floor(1 + order * self.orders)
        return points - np.floor(points)


class Simulated(NamedTuple):
    """The contrasts by pair, with what the paths met on the way."""

    contrasts: Floats
    curved: bool  # whether they are other than linear in θ
    outside: float  # the share of discounted periods beyond the data's range
    unfinished: float  # the discounted share of twins that were still apart when they were cut off


@dataclass(frozen=True, eq=False)
class Paths:
    """The paths of one model, one panel and one first stage. The laws are taken at ``laws_at``."""

    model: Primitives
    seen: Observed
    policy: Policy
    theta: Floats
    laws_at: Floats
    depth: int  # paths a batch, for each observed choice

    @cached_property
    def sizes(self) -> Indices:
        """Each pair's twins in a batch. The more often a state is seen, the more it has."""
        static, choices = self.seen.static, self.seen.counts.choices
        visits = static.state_totals(choices) / choices.sum()
        wanted = visits * np.clip(choices.sum(), _FEWEST_CHOICES, _MOST_CHOICES) * self.depth
        wanted, inverse = np.unique(np.ceil(wanted - 1e-9).astype(int), return_inverse=True)
        later = static.first_pair != np.arange(len(choices))
        return np.array([_prime_from(n) for n in wanted.tolist()])[inverse] * later

    def __call__(self, batch: int) -> Simulated:
        """The means over one batch, whose random numbers depend on its number alone."""
        static, sizes, walk = self.seen.static, self.sizes, _Walk(self)
        totals, ends = np.zeros((len(static.pairs), 1 + len(self.theta))), sizes.cumsum()
        for low in range(0, ends[-1], together := _TOGETHER // max(walk.players, 5)):
            twins = np.arange(low, min(low + together, ends[-1]))
            pairs = np.searchsorted(ends, twins, side="right")
            first = np.stack([static.actions[pairs], static.actions[static.first_pair[pairs]]], 1)
            lattice = _Lattice(batch * len(sizes) + pairs, ends[pairs] - twins, sizes[pairs])
            np.add.at(
                totals,
                pairs,
                walk(lattice, self.seen.player_states[static.pairs.states[pairs]], first),
            )
        totals /= np.maximum(sizes, 1)[:, None]
        scale = walk.scale(self.seen.player_states)[static.pairs.states]
        totals /= scale[:, :1]
        totals[:, 1:] -= totals[:, :1] * scale[:, 1:] / scale[:, :1]
        curved = walk.curved or bool(scale[:, 1:].any())
        return Simulated(
            totals,
            curved,
            walk.outside / max(walk.periods, 1),
            walk.unfinished / max(ends[-1], 1),
        )


class _Walk:
    """Twins that walk together. Path 2k + 1 is the twin of path 2k."""

    def __init__(self, paths: Paths) -> None:
        self.model, self.policy, self.theta = paths.model, paths.policy, paths.theta
        self.rules, self.space = paths.model.rules, paths.model.rules.space
        self.players = max(len(self.space.players), 1)
        self.motions = {k: Motion(self.rules, k, paths.laws_at) for k in self.rules.copies}
        self.curved, self.outside, self.periods, self.unfinished = False, 0.0, 0.0, 0.0

    def _rows(self, term: Term) -> Floats:
        self.curved |= term.nonlinear is not None
        return np.column_stack([term.value(self.theta), term.jacobian(self.theta).T])

    def scale(self, player_states: Indices) -> Floats:
        with Mistakes.raised("scale"):
            return self._rows(self.rules.scale(self.rules.player_states(player_states), _ANY))

    def _allowed(self, states: Indices) -> Mask | None:
        if not self.rules.table.allowed:
            return None
        player_states = np.add.outer(np.arange(self.players) * self.space.size, states).ravel()
        with Mistakes.raised("allowed") as mistakes:
            allowed = self.rules.allowed(self.rules.player_states(player_states), mistakes)
        return allowed.T.reshape(-1, self.players, len(states))

    def _surplus(self, probabilities: Floats) -> Floats:
        if self.model.probit:
            return density(probabilities.min(axis=0))
        return scipy.special.entr(probabilities).sum(axis=0)

    def _moved(self, states: Indices, profiles: Indices, uniform: _Lattice) -> Indices:
        space, later = self.space, np.zeros(len(states), np.int64)
        if self.model.horizon:
            later += (space.places("t", states) + 1) % self.model.horizon * space.strides["t"]
        for name, motion in self.motions.items():
            later += motion(states, profiles, uniform()) * space.strides[name]
        return later

    def __call__(self, uniform: _Lattice, player_states: Indices, first: Indices) -> Floats:
        """The first path's discounted payoffs less its twin's."""
        model, rules, space = self.model, self.rules, self.space
        totals, live = (
            np.zeros((2 * len(player_states), 1 + len(self.theta))),
            np.arange(2 * len(player_states)),
        )
        who, states = np.divmod(np.repeat(player_states, 2), space.size)
        discount = self._rows(model.discount)[who % len(model.discount)]
        self.curved |= not model.discount.constant

        def earn(paths: Indices, flows: Floats, period: int) -> None:
            beta = discount[paths, :1]
            if period and not model.discount.constant:
                totals[paths, 1:] += (
                    period * beta ** (period - 1) * flows[:, :1] * discount[paths, 1:]
                )
            totals[paths] += beta**period * flows

        for period in range(MOST_PERIODS + (model.horizon or 0)):
            if not len(live):
                break
            own, rows = who[live], np.arange(len(live))
            probabilities, outside = self.policy.probabilities(states, self._allowed(states))
            self.outside += outside * discount[0, 0] ** period
            self.periods += len(live) * discount[0, 0] ** period
            draws = np.array([uniform() for _ in range(self.players)])
            taken = (probabilities[:-1].cumsum(axis=0) * (1 + 1e-15) <= draws).sum(axis=0)
            if not period:
                taken[own, rows] = first.ravel()
            profiles = space.action_strides @ taken
            with Mistakes.raised("payoffs") as mistakes:
                payoffs = rules.payoffs(rules.market(states, profiles, own), _ANY, mistakes)
            if period:
                with Mistakes.raised("scale"):
                    scale = rules.scale(rules.player_states(own * space.size + states), _ANY)
                payoffs = payoffs + scale.scaled(self._surplus(probabilities[:, own, rows]))
            earn(live, self._rows(payoffs), period)

            last = space.places("t", states) == model.horizon - 1 if model.horizon else rows < 0
            stays = ~model.ends[taken[own, rows]] & ~(last & (rules.table.terminal is None))
            live, last = live[stays], last[stays]
            uniform.keep(stays)
            if not len(live):
                break
            states = self._moved(states[stays], profiles[stays], uniform)
            if last.any():
                with Mistakes.raised("terminal"):
                    after = rules.player_states(who[live[last]] * space.size + states[last])
                    terminal = rules.terminal(after, _ANY)
                earn(live[last], self._rows(terminal), period + 1)
            met = (live[1:] // 2 == live[:-1] // 2) & (states[1:] == states[:-1])
            stays = ~(last | np.append(met, False) | np.append(False, met))
            stays &= discount[live, 0] ** period > _NEGLIGIBLE  # as the next slope in β has it
            live, states = live[stays], states[stays]
            uniform.keep(stays)
        else:
            self.unfinished += float((discount[live, 0] ** period).sum() / 2)
        return totals[::2] - totals[1::2]
