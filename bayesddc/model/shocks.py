"""What choice probabilities say about values, in units of the shocks' scale (Hotz and Miller).

With choice values q and the state's value V, an action's *shortfall* is ψ = (V - q) / σ, and its
*contrast* is its q less that of its state's first action, over σ.

    logit     ψ = -log P          probit    ψ = φ(d) - d (1 - P),  where P = Φ(d)
"""

import numpy as np
import scipy.special

from bayesddc.kernels.jit import Floats
from bayesddc.model.primitives import Primitives


def _density(chances: Floats) -> Floats:
    return np.exp(-0.5 * scipy.special.ndtri(chances) ** 2) / np.sqrt(2 * np.pi)


def surplus(model: Primitives, chances: Floats) -> Floats:
    """Each state's mean shock of the chosen action: Σ P ψ."""
    if model.probit:
        rarer = np.minimum(chances, model.state_totals(chances) - chances)
        return np.bincount(model.pairs.states, _density(rarer) / 2)
    return np.bincount(model.pairs.states, scipy.special.entr(chances))


@np.errstate(all="ignore")
def shortfalls(model: Primitives, chances: Floats) -> Floats:
    """ψ by pair. It is infinite where a probability is zero."""
    if not model.probit:
        return -np.log(chances)
    gaps = _density(chances) - scipy.special.ndtri(chances) * (1 - chances)
    return np.where(chances == 1, 0.0, gaps)


@np.errstate(all="ignore")
def shortfall_slopes(model: Primitives, chances: Floats) -> Floats:
    """The derivative of each ψ in its own probability."""
    if not model.probit:
        return -1 / chances
    return np.where(chances == 1, 0.0, (chances - 1) / _density(chances))


@np.errstate(all="ignore")
def contrasts(model: Primitives, chances: Floats) -> Floats:
    """By pair, and zero for each state's first. Not finite where a probability is zero."""
    if model.probit:
        first = model.first_pair == np.arange(len(chances))
        return np.where(first, 0.0, scipy.special.ndtri(chances))
    return np.log(chances / chances[model.first_pair])
