"""The least-squares estimate: a search over the discount factor alone, and its bootstrap."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayesddc.errors import ConvergenceError, listing
from bayesddc.estimators.estimate import Estimate
from bayesddc.estimators.first_stages.frequencies import thin
from bayesddc.estimators.first_stages.revealed import Reading
from bayesddc.estimators.fragility import fragility
from bayesddc.estimators.least_squares.contraction import sufficient_condition
from bayesddc.estimators.least_squares.profile import DiscountProfile
from bayesddc.estimators.least_squares.regression import Design, Fitted, Regression
from bayesddc.inference.branches import on_branch
from bayesddc.kernels.jit import Floats, Mask
from bayesddc.likelihood.criterion import Criterion
from bayesddc.solvers.equilibria import spectral_radius
from bayesddc.solvers.game import GameSolver
from bayesddc.workers.seam import spread

POINTS = 200
_POINTS_A_DRAW, _DRAWS_A_BATCH = 25, 20
_RIVAL = 0.05  # the share of draws at which another minimum is warned of


@dataclass(frozen=True, eq=False)
class Search:
    """The search in the data and in each draw. ``hold`` gives what a reading fixes beforehand."""

    design: Design
    draws: int
    seed: int
    hold: Callable[[Reading], tuple[Floats, Floats] | None] = lambda _: None

    def _regression(self, reading: Reading) -> Regression:
        return Regression(self.design, reading, self.hold(reading))

    @cached_property
    def regression(self) -> Regression:
        """In the data as they are."""
        return self._regression(self.design.revealed.estimate)

    @cached_property
    def grid(self) -> Floats:
        """The values searched, or none if the discount factor is known."""
        return np.empty(0) if self.design.searched is None else self.design.grid(POINTS)

    @cached_property
    def along(self) -> list[Fitted]:
        """The fit at each."""
        return [self.regression.at(value) for value in self.grid]

    @cached_property
    def _lengths(self) -> Floats:
        return np.array([fit.length for fit in self.along])

    @cached_property
    def _tied(self) -> Mask:
        """The grid's points that fit as well as the best, if there are several."""
        tied = self._lengths <= self._lengths.min(initial=np.inf) + self.regression.rounding
        return tied & ((tied[1:] & tied[:-1]).sum() > 1)

    @property
    def flat(self) -> bool:
        """Whether a whole stretch of discount factors fits best."""
        return bool(self._tied.any())

    @cached_property
    def minima(self) -> list[Fitted]:
        """The local minima, the lowest first. A flat stretch gives its middle."""
        if self.flat:
            tied = np.flatnonzero(self._tied)
            return [self.along[tied[len(tied) // 2]]]
        found = self.regression.minima(self.grid, self._lengths) if len(self.grid) else []
        if not np.isfinite((found := found or [self.regression.at(None)])[0].length):
            raise ConvergenceError("No payoffs meet the restrictions and what is held. Relax them.")
        return found

    @cached_property
    def loose(self) -> Mask:
        """The entries of θ that other values would fit as well."""
        loose, admissible = self.minima[0].loose.copy(), self.design.model.admissible
        if self.flat:
            points = np.array([fit.x for fit in self.along])[self._tied]
            loose |= np.ptp(points, axis=0) > 1e-6 * (np.abs(points).max(axis=0) + 1e-3)
        return np.abs(admissible.basis) @ loose > 0

    @cached_property
    def drawn(self) -> Floats:
        """x in each bootstrap draw, one a row."""
        found = [fit.x[self.design.searched] for fit in self.minima] if len(self.grid) else []
        grid = np.unique([*self.design.grid(_POINTS_A_DRAW), *found]) if found else self.grid
        readings = self.design.revealed.draws(self.draws, self.seed)
        batches = itertools.batched(readings, _DRAWS_A_BATCH)
        count = -(-self.draws // _DRAWS_A_BATCH)
        best = dict(spread(partial(self._best, grid), batches, count))
        rows = [x for k in range(count) for x in best[k]]
        return np.reshape(rows, (self.draws, len(self.minima[0].x)))

    def _best(self, grid: Floats, readings: Sequence[Reading]) -> list[Floats]:
        return [
            (r.at(self.design.value_in(self.minima[0].x)) if self.flat else r.best(grid)).x
            for r in map(self._regression, readings)
        ]

    def table(self) -> pd.DataFrame:
        """The estimates and their standard errors."""
        admissible, errors = self.design.model.admissible, np.nan
        if self.draws:
            deviations = (self.drawn @ admissible.basis.T).std(axis=0, ddof=1)
            errors = np.where(self.loose, np.nan, deviations)  # type: ignore[assignment]
        columns = {"estimate": admissible.theta(self.minima[0].x), "standard_error": errors}
        return pd.DataFrame(columns, pd.Index(admissible.parameters.names, name="parameter"))

    def _discounts(self, fits: list[Fitted]) -> Floats:
        model = self.design.model
        return np.array([model.discount.value(model.admissible.theta(f.x))[0] for f in fits])

    @cached_property
    def _shares(self) -> Floats:
        """The share of the draws that fall in each minimum's basin."""
        k = self.design.searched
        places = np.array([fit.x[k] for fit in self.minima])
        order = np.argsort(places)
        between = (
            (self.grid >= low) & (self.grid <= high)
            for low, high in zip(places[order], places[order][1:], strict=False)
        )
        ridges = [self.grid[np.where(some, self._lengths, -1).argmax()] for some in between]
        basins = order[np.searchsorted(ridges, self.drawn[:, k])]
        return np.bincount(basins, minlength=len(order)) / (self.draws or np.nan)

    def profile(self) -> DiscountProfile | None:
        """The criterion along the discount factor, if that is free."""
        if not len(self.grid):
            return None
        curve = pd.DataFrame(
            {
                "discount": self._discounts(self.along),
                "criterion": self._lengths,
                "rank": [len(fit.sizes) for fit in self.along],
                "least_singular_value": [
                    fit.sizes.min() if len(fit.sizes) else np.nan for fit in self.along
                ],
            }
        )
        minima = pd.DataFrame(
            {
                "discount": self._discounts(self.minima),
                "criterion": [fit.length for fit in self.minima],
                "share_of_draws": self._shares,
            }
        )
        names, admissible = self.design.model.parameters.names, self.design.model.admissible
        points = pd.DataFrame([admissible.theta(fit.x) for fit in self.minima], columns=names)
        condition = sufficient_condition(self.regression, self.minima[0], curve["discount"].max())
        payoffs = len(self.design.columns)
        return DiscountProfile(
            curve,
            minima.join(points.rename(columns=lambda k: k + "_" * (k in minima))),
            self.flat,
            payoffs,
            condition,
        )

    def binding(self) -> tuple[str, ...]:
        """The restrictions and ends of supports that hold with equality, unless by chance."""
        admissible, x = self.design.model.admissible, self.minima[0].x
        reach = 1e-7 * (np.abs(x) + admissible.spread)
        if len(self.grid):
            reach[self.design.searched] += 1e-4 * np.ptp(self.grid)
        rows = np.abs(admissible.polytope.rows)
        touched = admissible.polytope.slack(x) < rows @ reach
        if self.loose.any():
            _, target, slopes = self.regression.system(self.design.value_in(x))
            scaled = slopes * self.design.units
            free = np.linalg.norm(target - scaled @ np.linalg.lstsq(scaled, target, 1e-9)[0])
            if self.minima[0].length < free + 1e3 * self.regression.rounding:
                touched &= rows @ self.loose[admissible.kept] == 0
        return admissible.sources(touched)

    def notes(self) -> list[str]:
        """What to know before relying on the estimate."""
        design, names = self.design, np.array(self.design.model.parameters.names)
        notes = design.revealed.notes + design.revealed.extrapolation(design.needed)
        if design.revealed.kind != "frequency":
            smooth = 1 - design.revealed.stage.share[design.rows].mean()
            if smooth > 0.5 and len(self.grid):
                notes.append(
                    f"A logit supplies {smooth:.0%} of the first stage. The "
                    "discount factor may then be an artefact of that logit's shape, which the "
                    "profile and the standard errors take as right. Do not report it unless the "
                    "method 'full' agrees."
                )
        rare = thin(design.model, design.revealed.counts.choices)[design.rows]
        if design.revealed.kind != "logit" and rare.any():
            notes.append(
                f"In {rare.mean():.0%} of the equations some action is chosen fewer than five "
                "times. Least squares weighs them like the rest, which can bias it by several "
                "standard errors. Check it against the method 'full'."
            )
        if self.loose.any():
            notes.append(
                f"These data do not identify {listing(names[self.loose])}: other values fit "
                "exactly as well, so those shown are one choice among many, with no standard "
                "error."
            )
        if binding := self.binding():
            notes.append(
                f"The estimate is on the edge of what is allowed: {listing(binding)}. Its standard "
                "errors are unreliable, so take intervals from fit."
            )
        if len(self.minima) > 1:
            lengths = np.array([fit.length for fit in self.minima])
            close = (self._shares >= _RIVAL) | (
                lengths < lengths[0] + 1e3 * self.regression.rounding
            )
            if close[1:].any():
                close[0] = True
                found = listing(f"{value:.4g}" for value in self._discounts(self.minima)[close])
                notes.append(
                    f"Several discount factors fit about as well: {found}. See the profile."
                )
        return notes


def least_squares(search: Search) -> Estimate:
    """The estimate, with the full log-likelihood at it."""
    revealed, x, radius = search.design.revealed, search.minima[0].x, None
    criterion, notes = Criterion(solver := revealed.solver, revealed.counts), search.notes()
    if isinstance(solver, GameSolver):
        response = solver.require(revealed.model.admissible.theta(x), search.regression.policy)
        radius, near = (
            spectral_radius(solver, response),
            solver.near(response.numbers, search.regression.policy),
        )
        notes += fragility(replace(criterion, policy=search.regression.policy), x)
        value = np.nan if near.failure else on_branch(criterion, x, near).value(x)
    else:
        value = criterion.value(x)
    return Estimate(
        search.table(),
        value,
        "least-squares",
        revealed.panel.observations,
        search.binding(),
        tuple(notes),
        profile=search.profile(),
        spectral_radius=radius,
    )
