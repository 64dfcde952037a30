"""What to know of a game's equilibrium at an estimate."""

from bayesddc.estimators.estimator import Stability
from bayesddc.estimators.pseudo.fragility import fragility
from bayesddc.inference.branches import other_branch_warning
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.criterion import Criterion
from bayesddc.solvers.equilibria import spectral_radius
from bayesddc.solvers.game import game_solver


def stability_at(criterion: Criterion, x: Floats) -> Stability:
    """The spectral radius of a game's best response at x, and warnings. Nothing for one agent."""
    if not criterion.model.is_game:
        return Stability()
    solved = criterion.solve(criterion.admissible.theta(x))
    radius = spectral_radius(game_solver(criterion.model), solved)
    return Stability(radius, other_branch_warning(criterion) + fragility(criterion, x))
