"""Final actions, renewal actions and finite dependence (Arcidiacono and Miller, section 5.3.1).

Let F_j be the law after action j. There is dependence over ρ periods if some action a, taken ρ
times, erases today's choice:  (F_j - F_k) F_a^ρ = 0  for all j and k.  Then

    q = u + β F W_ρ + a term that all actions share,     W_k = u_a + σ ψ_a(P) + β F_a W_(k-1),

from W_0 = 0. Where a is not allowed, the state's first action stands in for it.
"""

from dataclasses import dataclass

import numpy as np

from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.solver import Solver

MOST_PERIODS = 30


@dataclass(frozen=True, eq=False)
class Dependence:
    """An action that erases today's choice within some periods, and its pair in each state."""

    action: int
    periods: int
    pairs: Indices


def _following(model: Primitives, action: int) -> Indices:
    return np.where(model.pair_at[:, action] >= 0, model.pair_at[:, action], model.starts[:-1])


def dependences(solver: Solver, theta: Floats) -> list[Dependence]:
    """Each action that gives finite dependence at θ, those of fewest periods first."""
    if solver.primitives.is_game:  # rivals' reactions keep a choice alive
        return []
    model, law = solver.primitives, solver.law(theta)
    found, most = [], MOST_PERIODS
    if model.horizon:  # its end erases every choice, which is no property of an action
        most = min(most, model.horizon - 1 if len(model.terminal) else model.horizon - 2)
    for action in range(len(model.space.actions)):
        pairs, before = _following(model, action), 1.0
        probe = np.random.default_rng(0).uniform(size=(law.shape[1], 2))
        for periods in range(most + 1):
            expected = law @ probe
            gap = np.abs(expected - expected[model.first_pair]).max()
            if gap < 1e-7:
                if gap < 1e-6 * before:  # an effect that only fades has not ended
                    found.append(Dependence(action, periods, pairs))
                break
            probe = np.pad(expected[pairs], ((0, len(model.terminal)), (0, 0)))
            before = gap
    return sorted(found, key=lambda dependence: dependence.periods)
