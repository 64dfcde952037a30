"""The estimates, sets and intervals of a single agent's outcomes, and why any is only bounded."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesddc.analysis.counterfactuals.outcomes import Outcome, over
from bayesddc.analysis.counterfactuals.result import TITLES
from bayesddc.analysis.counterfactuals.scenarios import Change
from bayesddc.analysis.identification.quantities import of_term
from bayesddc.analysis.sets.estimated import EstimatedSet, successes
from bayesddc.analysis.sets.regions import shortest_covers
from bayesddc.errors import Note, listing
from bayesddc.estimators.posterior import Played
from bayesddc.kernels.jit import Floats, Mask
from bayesddc.model.primitives import Primitives


class Bounding:
    """Works out outcomes over an estimated set, and gathers the warnings that arise.

    ``estimates`` holds x in each bootstrap draw. With a ``posterior``, the rows that are identified
    get its intervals rather than the bootstrap's.
    """

    def __init__(
        self, estimated: EstimatedSet, estimates: Floats, prob: float, posterior: Played | None
    ) -> None:
        self.estimated = estimated
        self.estimates = estimates
        self.prob = prob
        self.posterior = posterior
        self.notes: list[Note] = []
        self.folded: dict[str, float] = {}  # as in ``Counterfactuals``

    def tables(self, outcomes: Sequence[Outcome]) -> list[pd.DataFrame]:
        """A ``numbers_table`` for each outcome."""
        tables = self._over_the_set(outcomes, self.estimates)
        if self.posterior is not None:
            wanted = [k for k, table in enumerate(tables) if table["identified"].any()]
            draws = over([outcomes[k] for k in wanted], self.posterior)
            for k, values in zip(wanted, draws, strict=True):
                self._use_posterior(tables[k], values)
        return tables

    def _over_the_set(self, outcomes: Sequence[Outcome], estimates: Floats) -> list[pd.DataFrame]:
        """Each outcome's set, and its region over some bootstrap draws.

        There is no region if every row is identified and the posterior will give its interval.
        """
        estimated = self.estimated
        # All are bounded together, since their extremes mostly lie at the same few points.
        first, *rest = (outcome.quantities for outcome in outcomes)
        quantities = sum(rest, first)
        owners = [f"the {TITLES[outcome.kind]} under '{outcome.name}'" for outcome in outcomes]
        extremes = estimated.extremes(quantities, np.repeat(owners, quantities.sizes).tolist())
        identified = extremes.identified & (extremes.ends[:, 0] == extremes.ends[:, 1])
        regions = np.full(extremes.ends.shape, np.nan)
        if self.posterior is None or not identified.all():
            draws, failures = successes(estimated.follow(extremes, quantities, estimates))
            regions = shortest_covers(draws, self.prob)
            self.notes += failures
        points = quantities.at(estimated.model.admissible, estimated.surface.centre)[0]
        blocks = np.split(np.arange(len(quantities)), np.cumsum(quantities.sizes)[:-1])
        return [
            numbers_table(identified[rows], points[rows], extremes.ends[rows], regions[rows])
            for rows in blocks
        ]

    def _use_posterior(self, table: pd.DataFrame, values: Floats) -> None:
        """Give a table's identified rows the intervals of their ``values`` in the posterior."""
        identified = table["identified"].to_numpy()
        table.loc[identified, ["lower", "upper"]] = intervals(values, self.prob)[identified]

    def reason(self, change: Change) -> str:
        """Why a change has an outcome that is only bounded, in words that follow its name."""
        if not self.estimated.geometry.flat:
            return "differs between separate points that fit equally well."
        return self._dependence(change, listing(self.estimated.geometry.unidentified))

    def _dependence(self, change: Change, unidentified: str) -> str:
        """Why a change's effect depends on the parameters that are not identified."""
        changed = [w for s in change.scenarios for w in _beyond_payoffs(self.estimated, s.model)]
        causes = []
        if changed:
            causes.append(f"changes {' and '.join(dict.fromkeys(changed))}")
        causes += self.estimated.geometry.form.blind_spots()
        cause = " and ".join(causes) or "moves what the choices do not reveal"
        return f"{cause}, so its effect depends on what these data leave open: {unidentified}."


def numbers_table(
    identified: Mask | bool, points: Floats, sets: Floats, regions: Floats
) -> pd.DataFrame:
    """One outcome's numbers. ``sets`` and ``regions`` each have a column for either end."""
    columns = ["estimate", "set_lower", "set_upper", "lower", "upper"]
    table = pd.DataFrame(np.column_stack([points, sets, regions]), columns=columns)
    table.insert(0, "identified", identified)
    return table


def intervals(values: Floats, prob: float) -> Floats:
    """Each column's equal-tailed interval, as a row, over the rows of ``values`` with no NaN."""
    values = values[~np.isnan(values).any(axis=1)]
    if not len(values):
        return np.full((values.shape[1], 2), np.nan)
    return np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0).T


def _beyond_payoffs(estimated: EstimatedSet, changed: Primitives) -> list[str]:
    """What a scenario changes that Arcidiacono and Miller's theorem 6 does not cover."""
    model, theta = estimated.model, estimated.theta
    # A temporary change repeats the baseline's states, so pairs are matched by state and action.
    matches = model.pair_at[changed.pairs.states % model.space.size, changed.actions]
    new_pairs = np.flatnonzero(matches >= 0)
    old_pairs = matches[new_pairs]
    words = []
    if not model.discounting.agrees_with(changed.discounting, theta):
        words.append("the discount factor")
    for name in model.laws:
        old = _fingerprints(model, name, theta)[old_pairs]
        new = _fingerprints(changed, name, theta)[new_pairs]
        if not np.allclose(old, new, rtol=0, atol=1e-12):
            words.append(f"the law of '{name}'")
    shift = of_term(changed.payoffs.take(new_pairs) - model.payoffs.take(old_pairs))
    if not estimated.geometry.identified(shift).all():
        words.append("payoffs by an amount that is not identified")
    return words


def _fingerprints(model: Primitives, name: str, theta: Floats) -> Floats:
    """For each pair, a number that almost surely differs if one state's transitions from it do.

    It is the mean of fixed random marks on that state's next values, or 0 if nothing follows.
    """
    law = model.laws[name]
    marks = np.random.default_rng(0).uniform(size=len(model.space.grids[name]))
    means = np.bincount(law.origin, law.probabilities.value(theta) * marks[law.target])
    return np.append(means, 0)[model.contexts(law)]
