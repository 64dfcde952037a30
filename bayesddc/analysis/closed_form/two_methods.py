"""Methods A and B of Komarova, Sanches, Silva and Srisuma (section 5), and their Wald test.

A is least squares on everything. B first fits the payoffs' differences across last actions to the
revealed ones, which needs nothing else, and then runs least squares with those held. Where the
rest of the model is wrong, only A's switching costs are, so the two come apart.

A *loop* is two last actions with two of today's, in one group of states. The signed sum of its four
choice values holds nothing but switching costs.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.analysis.closed_form.assumptions import hotelling
from bayesddc.analysis.closed_form.history import History
from bayesddc.display.result import Displayed
from bayesddc.errors import InputError, Note, counted, warning_keys
from bayesddc.estimators.estimate import Estimate
from bayesddc.estimators.first_stages.revealed import Reading, Revealed
from bayesddc.estimators.least_squares.design import Design
from bayesddc.estimators.least_squares.regression import Held
from bayesddc.estimators.least_squares.search import Search, least_squares
from bayesddc.kernels.jit import Floats, Indices

LOOP_SIGNS = np.array([1.0, 1.0, -1.0, -1.0])


@dataclass(frozen=True, eq=False, repr=False)
class TwoMethods(Displayed):
    """Two least-squares estimates, and whether their switching costs differ.

    ``SwitchingCosts.compare_methods`` makes one.

    Attributes
    ----------
    a, b : Estimate
        The estimates: all at once, and given the closed form's switching costs.
    wald : dict
        The test's ``statistic``, its ``degrees_of_freedom`` and its ``p_value``.
    warnings : tuple of str
        What to know before relying on either estimate.
    """

    a: Estimate
    b: Estimate
    wald: dict[str, float]
    warnings: tuple[Note, ...]

    def to_frame(self) -> pd.DataFrame:
        """Both estimates side by side.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with its estimate and standard error by each method, in
            columns that end in ``_a`` and ``_b``.
        """
        return self.a.to_frame().add_suffix("_a").join(self.b.to_frame().add_suffix("_b"))

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values.

        Returns
        -------
        dict
            The key ``methods`` of ``bayesddc switching-costs --compare-methods --json``.
        """
        return {
            "a": self.a.to_dict(),
            "b": self.b.to_dict(),
            "wald": self.wald,
            **warning_keys(self.warnings),
        }

    def _heading(self) -> list[str]:
        title = "Least squares on everything (a), and given the closed form's switching costs (b)"
        if not self.wald["degrees_of_freedom"]:
            return [title, "Their switching costs are the same in any data, so there is no test"]
        degrees = counted(self.wald["degrees_of_freedom"], "degree")
        statistic, p_value = self.wald["statistic"], self.wald["p_value"]
        return [title, f"Wald test: {statistic:.3g} on {degrees} of freedom, p = {p_value:.2g}"]


def two_methods(revealed: Revealed, history: History, draws: int, seed: int) -> TwoMethods:
    """Estimate by both methods on the same bootstrap draws, and test their difference."""
    # Least squares needs estimates of the laws, which the switching costs did without.
    design = Design(Revealed.of(revealed.model, revealed.panel, revealed.kind, revealed.degree))
    costs, hold = _switching_costs(design, history)
    search_a = Search(design, draws, seed)
    search_b = Search(design, draws, seed, hold)
    wald = hotelling(
        costs @ (search_a.best.x - search_b.best.x)[design.columns],
        (search_a.drawn - search_b.drawn)[:, design.columns] @ costs.T,
        typical=np.var(search_b.drawn[:, design.columns] @ costs.T, axis=0).max(),
    )
    freedom = wald["degrees_of_freedom"]
    if draws < 4 * freedom:
        raise InputError(
            f"A test of {freedom} costs needs at least {4 * freedom} draws. Take more."
        )
    a, b = least_squares(search_a), least_squares(search_b)
    notes = list(dict.fromkeys(a.warnings + b.warnings))
    if wald["p_value"] < 0.01:
        text = (
            f"The two methods' switching costs differ (p = {wald['p_value']:.2g}), so the other "
            "payoffs, the laws or the discount factor may be wrong. Method B's do not depend on "
            "those."
        )
        notes.append(Note("methods_disagree", text))
    return TwoMethods(a, b, wald, tuple(notes))


def _known_loops(table: Floats) -> Indices:
    """Each loop whose four values a ``History.table`` holds, as places in the flattened table."""
    places = np.arange(table.size).reshape(table.shape)
    couples = list(itertools.combinations(range(table.shape[1]), 2))
    loops = np.vstack(
        [places[:, [w, v, w, v], [a, b, b, a]] for w, v in couples for a, b in couples]
    )
    return loops[np.isfinite(table.ravel()[loops]).all(axis=1)]


def _switching_costs(design: Design, history: History) -> tuple[Floats, Callable[[Reading], Held]]:
    """The combinations of the linear coordinates that the loops give, one a row.

    They come with a function that gives their values in a reading, which method B holds.
    """
    revealed, model = design.revealed, design.model
    probabilities = revealed.estimate.probabilities
    nan_if_unseen = np.where(revealed.seen[model.pairs.states], 1.0, np.nan)
    loops = _known_loops(history.revealed(probabilities * nan_if_unseen))
    over_rivals = revealed.solver.expectation(np.nan_to_num(probabilities))

    def around_loops(payoffs: Floats) -> Floats:
        """For payoffs, one set a row, the signed sum around each loop."""
        tables = (history.table(probabilities, over_rivals @ p * nan_if_unseen) for p in payoffs)
        sums = [table.ravel()[loops] @ LOOP_SIGNS for table in tables]
        return np.reshape(sums, (len(payoffs), len(loops)))

    regressors = around_loops(design.payoff_jacobian).T * design.units
    left, singular, right = np.linalg.svd(regressors, full_matrices=False)
    rank = int((singular > 1e-9).sum())
    if not rank:
        raise InputError("No free parameter is a switching cost, so there is only one method.")
    theta = model.admissible.theta(revealed.estimate.x)
    theta[model.admissible.kept[design.columns]] = 0.0
    nonlinear = np.delete(model.payoffs.jacobian(theta), list(model.linear), 0)
    if np.abs(around_loops(nonlinear)).max(initial=0) > 1e-9:
        raise InputError(
            "Method B assumes that switching costs hold only linear parameters. Use 'full'."
        )
    known = around_loops(model.payoffs.value(theta)[None])[0]
    costs = right[:rank] / design.units

    def hold(reading: Reading) -> Held:
        table = history.revealed(reading.probabilities * nan_if_unseen).ravel()
        return Held(costs, (table[loops] @ LOOP_SIGNS - known) @ left[:, :rank] / singular[:rank])

    return costs, hold
