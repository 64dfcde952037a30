"""More of what a change does in a game: the Taylor step, folds, and other equilibria."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesddc.analysis.counterfactuals.outcomes import Outcome, on_each
from bayesddc.analysis.solutions.behaviour import Behaviour
from bayesddc.errors import ConvergenceError
from bayesddc.inference.arviz_data import Played
from bayesddc.kernels.bellman import FOLDED
from bayesddc.kernels.game import REACHED, STATUS
from bayesddc.kernels.jit import Floats, Mask
from bayesddc.solvers.equilibria import equilibria
from bayesddc.solvers.game import game_solver


def taylor_columns(
    choices: Outcome, theta: Floats, draws: Played, known: Mask, prob: float
) -> pd.DataFrame:
    """The linear step at the estimate and, for identified rows, its interval over the draws."""
    table = pd.DataFrame({"taylor": game_solver(choices.changed.primitives).taylor(theta)})
    if len(draws.theta):
        solvers = [game_solver(own[0].changed.primitives) for own in on_each([choices], draws)]
        steps = np.array(
            [solvers[k].taylor(one) for one, k in zip(draws.theta, draws.labels, strict=True)]
        )
        ends = intervals(steps, prob)
        table[["taylor_lower", "taylor_upper"]] = np.where(known[:, None], ends, np.nan)
    return table


def intervals(values: Floats, prob: float) -> Floats:
    """Each column's equal-tailed interval, over the rows that have values."""
    if not len(values := values[~np.isnan(values).any(axis=1)]):
        return np.full((values.shape[1], 2), np.nan)
    return np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0).T


def over_equilibria(
    outcomes: Sequence[Outcome], theta: Floats
) -> tuple[list[pd.DataFrame], list[str]]:
    """One scenario's outcomes at θ, from least to greatest over the changed game's equilibria."""
    solver, name = game_solver(outcomes[0].changed.primitives), outcomes[0].name
    before = Behaviour.at(outcomes[0].baseline, theta, "The model", False)
    try:
        found, _, notes = equilibria(solver, theta)
        each = [Behaviour(solver, theta, solved, False) for solved in found]
        values = [
            np.array([one.measure(lambda: before, own)[0] for own in each]) for one in outcomes
        ]
    except ConvergenceError as error:
        return [pd.DataFrame() for _ in outcomes], [
            f"'{name}' has no range over equilibria. {error}"
        ]
    columns = (
        {"all_lower": v.min(axis=0), "all_upper": v.max(axis=0), "equilibria": len(v)}
        for v in values
    )
    return [pd.DataFrame(own) for own in columns], [f"Under '{name}': {note}" for note in notes]


def fold_notes(choices: Outcome, theta: Floats, folded: Mask) -> list[str]:
    """Warnings if the data's equilibrium does not last until a change is complete."""
    at = "".join(f" at {name} = {value}" for name, value in choices.at.items())
    start = (
        f"The data's equilibrium folds before it reaches the counterfactual '{choices.name}'{at}"
    )
    notes, solved = [], choices.changed.solve(theta)
    if solved.failure and solved.work[STATUS] != FOLDED:
        Behaviour.at(
            choices.changed, theta, f"The counterfactual '{choices.name}'", False
        )  # raises
    if solved.failure:
        notes.append(
            f"{start}, {solved.work[REACHED]:.0%} of the way there, so it has no estimate. The "
            "market must jump to another equilibrium: all_equilibria = true gives their range."
        )
    if folded.any() and not (notes and folded.all()):
        rest = "It has no intervals." if folded.all() else "Its intervals are for the other draws."
        notes.append(
            f"{start}, or the game cannot be solved, in {folded.mean():.1%} of the draws. {rest}"
        )
    return notes
