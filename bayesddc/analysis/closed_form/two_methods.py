"""Methods A and B of Komarova, Sanches, Silva and Srisuma (section 5), and their Wald test.

A is least squares on everything. B first fits the payoffs' differences across last actions to the
revealed ones, which needs nothing else, and then runs least squares with those held. Where the
rest of the model is wrong, only A's switching costs are, so the two come apart.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.analysis.closed_form.history import History
from bayesddc.analysis.closed_form.independence import hotelling
from bayesddc.display.result import Displayed
from bayesddc.errors import InputError, counted
from bayesddc.estimators.estimate import Estimate
from bayesddc.estimators.first_stages.revealed import Reading, Revealed
from bayesddc.estimators.least_squares.design import Design
from bayesddc.estimators.least_squares.regression import Held
from bayesddc.estimators.least_squares.search import Search, least_squares
from bayesddc.kernels.jit import Floats


@dataclass(frozen=True, eq=False, repr=False)
class TwoMethods(Displayed):
    """Two least-squares estimates, and whether their switching costs differ.

    Attributes
    ----------
    a, b
        The estimates: all at once, and given the closed form's switching costs.
    wald
        The ``statistic``, its ``degrees_of_freedom`` and its ``p_value``.
    """

    a: Estimate
    b: Estimate
    wald: dict[str, float]
    warnings: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """Both estimates with their standard errors."""
        return self.a.to_frame().add_suffix("_a").join(self.b.to_frame().add_suffix("_b"))

    def to_dict(self) -> dict[str, Any]:
        """The key ``methods`` of ``bayesddc switching-costs --compare-methods --json``."""
        return {
            "a": self.a.to_dict(),
            "b": self.b.to_dict(),
            "wald": self.wald,
            "warnings": self.warnings,
        }

    def _heading(self) -> list[str]:
        statistic, freedom, p_value = self.wald.values()
        degrees = counted(int(freedom), "degree")
        verdict = f"Wald test: {statistic:.3g} on {degrees} of freedom, p = {p_value:.2g}"
        return [
            "Least squares on everything (a), and given the closed form's switching costs (b)",
            verdict
            if freedom
            else "Their switching costs are the same in any data, so there is no test",
        ]


def two_methods(revealed: Revealed, history: History, draws: int, seed: int) -> TwoMethods:
    """Both estimates on the same bootstrap draws."""
    revealed = Revealed.of(revealed.model, revealed.panel, revealed.kind, revealed.degree)
    design, model, probabilities = Design(revealed), revealed.model, revealed.estimate.probabilities
    table = history.revealed(np.where(revealed.seen[model.pairs.states], probabilities, np.nan))
    both, at = (
        list(itertools.combinations(range(table.shape[1]), 2)),
        np.arange(table.size).reshape(table.shape),
    )
    loops = np.vstack([at[:, [w, v, w, v], [a, b, b, a]] for w, v in both for a, b in both])
    loops, signs = loops[np.isfinite(table.ravel()[loops]).all(axis=1)], np.array([1.0, 1, -1, -1])
    means = revealed.solver.expectation(np.nan_to_num(probabilities))
    observed = np.where(revealed.seen[model.pairs.states], 1.0, np.nan)

    def around(payoffs: Floats) -> Floats:
        """For payoffs, one set a row, the signed sum around each loop."""
        tables = (history.table(probabilities, means @ row * observed) for row in payoffs)
        return np.reshape(
            [one.ravel()[loops] @ signs for one in tables], (len(payoffs), len(loops))
        )

    slopes = around(design.payoff_jacobian).T * design.units
    left, sizes, right = np.linalg.svd(slopes, full_matrices=False)
    if not (rank := int((sizes > 1e-9).sum())):
        raise InputError("No free parameter is a switching cost, so there is only one method.")
    base = model.admissible.theta(revealed.estimate.x)
    base[model.admissible.kept[design.columns]] = 0.0
    if (
        np.abs(around(np.delete(model.payoffs.jacobian(base), list(model.linear), 0))).max(
            initial=0
        )
        > 1e-9
    ):
        raise InputError(
            "Method B assumes that switching costs hold only linear parameters. Use 'full'."
        )
    known, rows = around(model.payoffs.value(base)[None])[0], right[:rank] / design.units

    def hold(reading: Reading) -> Held:
        gaps = history.revealed(reading.probabilities * observed).ravel()
        return Held(rows, (gaps[loops] @ signs - known) @ left[:, :rank] / sizes[:rank])

    one, other = Search(design, draws, seed), Search(design, draws, seed, hold)
    gap = rows @ (one.minima[0].x - other.minima[0].x)[design.columns]
    spread = np.atleast_2d(np.cov(rows @ (one.drawn - other.drawn)[:, design.columns].T))
    variances, axes = np.linalg.eigh(spread)
    moving = variances > 1e-10 * np.var(other.drawn[:, design.columns] @ rows.T, axis=0).max()
    statistic, freedom = (
        float(((gap @ axes)[moving] ** 2 / variances[moving]).sum()),
        int(moving.sum()),
    )
    if draws < 4 * freedom:
        raise InputError(
            f"A test of {freedom} costs needs at least {4 * freedom} draws. Take more."
        )
    p_value = (wald := hotelling(statistic, freedom, draws))["p_value"]
    a, b = least_squares(one), least_squares(other)
    notes = list(dict.fromkeys(a.warnings + b.warnings))
    if p_value < 0.01:
        notes.append(
            f"The two methods' switching costs differ (p = {p_value:.2g}), so the other payoffs, "
            "the laws or the discount factor may be wrong. Method B's do not depend on those."
        )
    return TwoMethods(a, b, wald, tuple(notes))
