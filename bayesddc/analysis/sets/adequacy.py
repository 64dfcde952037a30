"""Whether the model fits at all, and which restrictions the data oppose."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, xlogy

from bayesddc.analysis.identification.geometry import Geometry
from bayesddc.analysis.sets.estimated import EstimatedSet
from bayesddc.errors import counted, listing
from bayesddc.inference.search.information import contact
from bayesddc.kernels.jit import Floats, Indices

_LEVEL = 0.01
_SIMULATIONS = 400


@dataclass(frozen=True)
class Adequacy:
    """A likelihood-ratio test against free probabilities for every observed choice and move."""

    log_likelihood: float
    free_log_likelihood: float
    degrees_of_freedom: int
    p_value: float
    opposed: tuple[str, ...]

    def __str__(self) -> str:
        if np.isnan(self.free_log_likelihood):
            return "Whole histories are too many to test against. Use the predictive checks"
        if np.isnan(self.p_value):
            return "The model can match any observed frequencies, so they cannot test it"
        probability = "p < 0.0001" if self.p_value < 1e-4 else f"p = {self.p_value:.2g}"
        freedom = counted(self.degrees_of_freedom, "degree")
        return (
            f"Log-likelihood {self.log_likelihood:.2f}, against {self.free_log_likelihood:.2f} "
            f"with free probabilities ({freedom} of freedom, {probability})"
        )

    @property
    def rejected(self) -> bool:
        """Whether the data reject the model, at 1%."""
        return self.p_value < _LEVEL

    def warnings(self) -> list[str]:
        """What the test means for a set."""
        notes = []
        if self.rejected:
            notes.append(
                f"The data reject this model. {self}. These results describe its closest "
                "approximation to the data, and need not contain the truth."
            )
        if self.opposed:
            notes.append(
                f"The data oppose {listing(self.opposed)}, which therefore moves the estimate."
            )
        return notes


def adequacy(found: EstimatedSet) -> Adequacy:
    """Test the estimate. An opposed inequality counts as an equality, which is conservative."""
    criterion, x, theta = found.criterion, found.surface.centre, found.theta
    if found.model.latent:
        opposed = found.model.admissible.sources(contact(criterion, x)[1])
        return Adequacy(criterion.value(x), np.nan, 0, np.nan, opposed)
    counts, block = criterion.counts.cells, criterion.counts.block
    totals = criterion.counts.exposure(counts)
    # Measurements have no free counterpart, so the test is of choices and moves alone.
    seen = (totals > 0) & (np.arange(len(counts)) < criterion.counts.discrete)
    logs = criterion.log_cells(theta, criterion.solve(theta))
    fitted = float(counts[seen & (counts > 0)] @ logs[seen & (counts > 0)])
    free = float(xlogy(counts[seen], counts[seen] / totals[seen]).sum())

    pressed = contact(criterion, x)[1]
    # Along a flat direction an inequality may press without taking any freedom from the fit.
    moving = (
        np.linalg.matrix_rank(found.points[0].room.rows[pressed], tol=1e-4)
        if pressed.any() and found.points[0].flat.size
        else 0
    )
    rank = found.geometry.rank
    if criterion.counts.measured:
        rank = Geometry.near(replace(found.geometry.form, measured=()), x).rank
    used = rank - max(int(pressed.sum() - moving), int(pressed.any()))
    freedom = int(seen.sum() - len(np.unique(block[seen])) - used)

    probabilities = np.exp(logs)
    mean, variance = float(freedom), 2.0 * freedom
    if freedom > 0 and (probabilities * totals)[seen].min() < 5:
        # In thin cells the statistic is far from chi-square, so its moments are simulated.
        simulated = _simulated(probabilities[seen], totals[seen], block[seen])
        mean, variance = simulated.mean() - used, simulated.var() - 2 * used
        mean, variance = (mean, variance) if min(mean, variance) > 1 else (freedom, 2.0 * freedom)
    statistic = max(2 * (free - fitted), 0.0)
    p_value = (
        chdtrc(2 * mean**2 / variance, 2 * mean * statistic / variance) if freedom > 0 else np.nan
    )
    return Adequacy(
        fitted, free, max(freedom, 0), float(p_value), found.model.admissible.sources(pressed)
    )


def _simulated(probabilities: Floats, totals: Floats, block: Indices) -> Floats:
    """The statistic at the fitted probabilities, in data drawn from them."""
    random, statistics = np.random.default_rng(0), np.zeros(_SIMULATIONS)
    for cells in np.split(np.arange(len(block)), np.flatnonzero(np.diff(block)) + 1):
        p, size = np.nan_to_num(probabilities[cells]), max(round(totals[cells[0]]), 1)
        drawn = random.multinomial(size, p / p.sum(), _SIMULATIONS)
        statistics += 2 * (xlogy(drawn, drawn / size) - xlogy(drawn, p)).sum(axis=1)
    return statistics
