"""A first stage that can be asked in any state: a logit in what the one who decides sees.

Its terms are a polynomial in the shared states, the player's own and its rivals' totals, and a
constant for each player.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.stats import chi2

from bayesddc.estimators.first_stages.logit import RIDGE, Logit
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.likelihood.observed import Observed
from bayesddc.model.states.space import Space

_MOST_DEGREE, _MOST_TERMS = 3, 150


def variables(space: Space, states: Indices) -> list[Floats]:
    """What is seen in some of the market's states: each with a row a player, or one for all."""
    found, copies = [], {copy for name in space.per_player for copy in space.copies(name)}
    for name in (*(name for name in space.grids if name not in copies), *space.per_player):
        places = np.array([space.places(copy, states) for copy in space.copies(name)])
        grid = space.grids[space.copies(name)[0]]
        for cells in np.eye(len(grid))[1:] if grid.text else [grid.cells]:
            found.append(own := cells[places])
            found += [own.sum(axis=0) - own] if name in space.per_player else []
    return found


@dataclass(frozen=True, eq=False)
class Policy:
    """``coefficients`` have a row a player and then a row a term, and a column an action."""

    space: Space
    centre: Floats  # of each variable in the data, with its spread and range
    spread: Floats
    ends: Floats
    terms: list[tuple[int, ...]]
    logit: Logit
    coefficients: Floats

    @property
    def degree(self) -> int:
        """The polynomial's."""
        return max(map(len, self.terms), default=0)

    @classmethod
    def fitted(cls, space: Space, seen: Observed, degree: int, alike: bool) -> Self:
        """Terms that the earlier ones span in the data are left out."""
        who, states = np.divmod(seen.player_states, space.size)
        table, rows = seen.static.by_state(seen.counts.choices), np.arange(len(who))
        own = [one[who % len(one), rows] for one in variables(space, states)]
        values, weights = np.reshape(own, (len(own), len(who))), table.sum(axis=1)
        centre = np.average(values, axis=1, weights=weights)
        spread = np.sqrt(np.average((values.T - centre) ** 2, axis=0, weights=weights))
        spread[np.ptp(values, axis=1) < 1e-9] = np.inf
        standard = ((values.T - centre) / spread).T
        players = 1 if alike else max(len(space.players), 1)
        columns = list(np.eye(players)[:, who % players])
        basis, terms = np.array([one / np.linalg.norm(one) for one in columns]), []
        powers = (
            itertools.combinations_with_replacement(range(len(own)), k + 1) for k in range(degree)
        )
        for term in itertools.chain.from_iterable(powers):
            column = standard[list(term)].prod(axis=0)
            left = column - basis @ column @ basis
            if np.linalg.norm(left) > 1e-6 * np.linalg.norm(column):
                basis = np.vstack([basis, left / np.linalg.norm(left)])
                columns.append(column)
                terms.append(term)
        logit = Logit(np.transpose(columns), seen.static.pair_at >= 0, table, RIDGE)
        ends = np.array([values.min(axis=1), values.max(axis=1)])
        return cls(
            space, centre, spread, ends, terms, logit, logit.maximum().reshape(len(columns), -1)
        )

    @classmethod
    def chosen(
        cls, space: Space, seen: Observed, degree: int | None, alike: bool
    ) -> tuple[Self, list[str]]:
        """Of a given degree, or else by Schwarz's criterion; with a warning if it is rejected."""
        best = cls.fitted(space, seen, order := 1 if degree is None else degree, alike)
        while len(best.terms) * (1 + len(best.centre) / (order + 1)) <= _MOST_TERMS:
            richer = cls.fitted(space, seen, order := order + 1, alike)
            gain = 2 * (richer._fit - best._fit)
            more = (len(richer.terms) - len(best.terms)) * (len(space.actions) - 1)
            if (
                degree is None
                and order <= _MOST_DEGREE
                and more
                and gain > more * np.log(seen.counts.choices.sum())
            ):
                best = richer
            elif more and (p := chi2.sf(gain, more)) < 1e-3:
                return best, [
                    f"The data reject the first stage's logit against one of degree {order} (p = "
                    f"{p:.1g}). Every simulated path follows it, so see whether the estimates "
                    f"change with degree = {order}."
                ]
            else:
                break
        return best, []

    @property
    def _fit(self) -> float:
        return self.logit.value(self.coefficients.ravel())

    @property
    def observed(self) -> Floats:
        """P̂ in the observed pairs."""
        return np.exp(self.logit.log_probabilities(self.coefficients.ravel()))[self.logit.allowed]

    def directions(self) -> Floats:
        """Independent errors in the coefficients, each of one standard deviation."""
        sizes, axes = np.linalg.eigh(
            self.logit.derivatives(self.coefficients.ravel(), False).curvature
        )
        kept = sizes > 2 * RIDGE
        return (axes[:, kept] / np.sqrt(sizes[kept])).T.reshape(-1, *self.coefficients.shape)

    def moved(self, change: Floats) -> Self:
        """With other coefficients."""
        return replace(self, coefficients=self.coefficients + change)

    def probabilities(self, states: Indices, allowed: Mask | None) -> tuple[Floats, int]:
        """P̂ by action, player and state; and how many states lie outside the data's range."""
        seen, players = variables(self.space, states), len(self.coefficients) - len(self.terms)
        outside = np.zeros(len(states), bool)
        for one, (low, high) in zip(seen, self.ends.T, strict=True):
            outside |= (one.min(axis=0) < low - 1e-9) | (one.max(axis=0) > high + 1e-9)
        contrasts = self.coefficients - self.coefficients[:, :1]
        index = np.zeros((contrasts.shape[1], max(len(self.space.players), 1), len(states)))
        index += contrasts[:players].T[..., None]
        standard = [(one - c) / s for one, c, s in zip(seen, self.centre, self.spread, strict=True)]
        for (first, *rest), row in zip(self.terms, contrasts[players:], strict=True):
            column = standard[first]
            for k in rest:
                column = column * standard[k]
            index[1:] += row[1:, None, None] * column
        if allowed is not None:
            index[~allowed] = -np.inf
        index -= index.max(axis=0)
        np.exp(index, out=index)
        return index / index.sum(axis=0), int(outside.sum())
