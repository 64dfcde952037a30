"""Whether a game's identification rests on sampling error.

The rivals' probabilities are regressors in each player's choice. If two like players differ only by
chance, those regressors have full rank by chance too. So the information that noise in them would
give is set against the information that there is, as for a weak instrument.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from bayesddc.estimators.sandwich import Local
from bayesddc.inference.branches import solver_of
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.criterion import Criterion

_MOST_NOISE = 0.1  # as a share of the information: an F statistic of 10


def _whitening(information: Floats) -> Floats:
    """Columns that each have an information of one, and span all but the flat directions."""
    unit = np.maximum(np.diag(information), 1e-300) ** -0.5
    sizes, axes = np.linalg.eigh(information * np.outer(unit, unit))
    return unit[:, None] * axes[:, sizes > 1e-13] / np.sqrt(sizes[sizes > 1e-13])


def fragility(criterion: Criterion, x: Floats) -> list[str]:
    """A warning if it does. A game's criterion is on a branch, or has a policy."""
    if not criterion.solver.primitives.is_game or criterion.solver.primitives.latent:
        return []
    solver, admissible = solver_of(criterion), criterion.admissible
    solved = criterion.solve(admissible.theta(x))
    if solved.failure or not len(x):
        return []
    index = (
        criterion.policy[: len(solved.log_p)] if len(criterion.policy) else solver.indices(solved)
    )
    local = Local(Criterion(solver, criterion.counts, index), x)
    slopes, scores = local.settled()[0], local.scores.copy()
    scores[:, : len(local.pairs)] = solver.log_p_changes(local.solved, slopes)[:, local.pairs]
    if not np.isfinite(scores).all():
        return []
    errors = _whitening((scores * local.expected) @ scores.T).T @ slopes
    basis, noise = _whitening(local.information), np.zeros(local.information.shape)
    for error in errors:
        shifted = replace(local.given, policy=index + 0.01 * error).scores(x)[0]
        change = np.nan_to_num(shifted - local.scores) / 0.01
        noise += (change * local.expected) @ change.T
    shares, mixtures = scipy.linalg.eigh(basis.T @ noise @ basis)
    if not shares.max(initial=0) > _MOST_NOISE:
        return []
    direction = np.abs(basis @ mixtures[:, -1]) * np.sqrt(np.diag(local.information))
    names = admissible.parameters.named(admissible.kept[direction > 0.1 * direction.max()])
    return [
        f"What identifies {names} here is variation in the players' probabilities that sampling "
        "error alone could give. The estimate, its errors and any claim of identification may be "
        "far off. Only the posterior of the method 'full' allows for that."
    ]
