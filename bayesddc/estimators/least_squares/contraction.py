"""A sufficient condition for identifying the discount factor (Komarova et al., theorem 4).

With L the law under P̂, ΔH the gap between two actions' laws, R₁ the payoffs' mean slopes and r the
mean known payoff with its shock, (θ, β) is a fixed point of a map built from 𝐅 = [ΔR₁ : ΔH r].
If 𝐅 has full rank and the map is a contraction on  |θ| ≤ k, 0 ≤ β ≤ b,  there is no other there.
With N = (I - βL)⁻¹ and A = 𝐅⁺ΔH, the contraction's two moduli are

    g₁ = max ‖β A N R₁‖,        g₂ = max ‖A (N² R₁ θ + L N (2β - β²L) N r)‖.

The paper takes g₂ over pairs of discount factors. Those are difference quotients, so the
derivative's greatest norm is the same number.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from bayesddc.estimators.least_squares.regression import Fitted, Regression
from bayesddc.kernels.jit import Floats

_POINTS = 50


def _norm(by_row: Floats) -> float:
    return float(by_row[:-1].max(initial=0) + by_row[-1])


def sufficient_condition(regression: Regression, fit: Fitted, top: float) -> dict[str, Any] | None:
    """The condition on discount factors up to ``top``, or None where it does not apply."""
    design, model, solver = (
        regression.design,
        regression.design.model,
        regression.design.revealed.solver,
    )
    if model.is_game or model.horizon or model.discount.reads & model.payoffs.reads:
        return None
    x, n, pairs = fit.x.copy(), model.space.size, len(model.pairs)
    # Where B is short of rank, the columns that add nothing are normalised at their estimates.
    scaled = regression.system(design.value_in(x))[2] * design.units
    order = scipy.linalg.qr(scaled, mode="r", pivoting=True)[1] if scaled.size else np.empty(0, int)
    kept = np.sort(order[: len(fit.sizes)])
    limit = 2 * float(np.abs(x[design.columns[kept]]).max(initial=0))
    x[design.columns[kept]] = 0.0
    theta = model.admissible.theta(x)
    law, slopes = solver.transition_matrix(solver.transitions(theta)), design.slopes[0][kept].T
    mean = scipy.sparse.csr_array(
        (regression.policy[:pairs], (model.pairs.states, np.arange(pairs)))
    )
    flow = mean @ model.payoffs.value(theta) + model.scale.offset * regression.policy[pairs:]
    following, rows, first = mean @ law, design.rows, model.first_pair[design.rows]
    gap = law[rows] - law[first]
    matrix = np.column_stack([slopes[rows] - slopes[first], gap @ flow])
    scale = np.append(design.units[kept], 1 / max(np.abs(flow).max(), 1e-300))

    # Any left inverse of 𝐅 will do, so each action's rows are tried, and all of them together.
    subsets = [model.actions[rows] == action for action in np.unique(model.actions[rows])]
    inverses, rank = [], int(np.linalg.matrix_rank(matrix * scale, 1e-9))
    for subset in [*subsets, np.ones(len(rows), bool)]:
        if np.linalg.matrix_rank(matrix[subset] * scale, 1e-9) == len(scale):
            inverses.append(
                scale[:, None]
                * np.linalg.pinv(matrix[subset] * scale)
                @ gap[np.flatnonzero(subset)]
            )
    result = {"rank": rank, "rank_needed": len(scale), "payoffs_up_to": limit, "holds": False}
    if not inverses:
        return result | {"g1": np.nan, "g2": np.nan, "holds_up_to": np.nan}
    discounts, moduli = np.linspace(0, top, _POINTS), []
    for beta in discounts:
        solve = scipy.sparse.linalg.splu(
            (scipy.sparse.eye_array(n) - beta * following).tocsc()
        ).solve
        once = solve(np.column_stack([mean @ slopes, flow]))
        known = following @ solve(2 * beta * once[:, -1] - beta**2 * (following @ once[:, -1]))
        twice = solve(once)[:, :-1]
        moduli.append(
            [
                (
                    _norm(np.abs(beta * a @ once[:, :-1]).sum(axis=1)),
                    _norm(limit * np.abs(a @ twice).sum(axis=1) + np.abs(a @ known)),
                )
                for a in inverses
            ]
        )
    running = np.maximum.accumulate(np.array(moduli))
    g1, g2 = running[-1, running[-1].max(axis=1).argmin()]
    holding = discounts[running.max(axis=2).min(axis=1) < 1]
    reach = float(holding.max()) if len(holding) else np.nan
    return result | {
        "holds": bool(max(g1, g2) < 1),
        "g1": float(g1),
        "g2": float(g2),
        "holds_up_to": reach,
    }
