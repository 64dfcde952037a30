"""What choice probabilities say about values, in units of the shocks' scale (Hotz and Miller).

With choice values q and the state's value V, an action's *shortfall* is ψ = (V - q) / σ, and its
*contrast* is its q less that of its state's first action, over σ.

    logit     ψ = -log P          probit    ψ = φ(d) - d (1 - P),  where P = Φ(d)
"""

import numpy as np
import scipy.special

from bayesddc.kernels.jit import Floats, Mask
from bayesddc.model.primitives import Primitives


def density(probabilities: Floats) -> Floats:
    """The normal density at the quantile of each probability."""
    return np.exp(-0.5 * scipy.special.ndtri(probabilities) ** 2) / np.sqrt(2 * np.pi)


def surplus(model: Primitives, probabilities: Floats) -> Floats:
    """Each state's mean shock of the chosen action: Σ P ψ."""
    if model.probit:
        rarer = np.minimum(probabilities, model.state_totals(probabilities) - probabilities)
        return np.bincount(model.pairs.states, density(rarer) / 2)
    return np.bincount(model.pairs.states, scipy.special.entr(probabilities))


@np.errstate(all="ignore")
def shortfalls(model: Primitives, probabilities: Floats) -> Floats:
    """ψ by pair. It is infinite where a probability is zero."""
    if not model.probit:
        return -np.log(probabilities)
    gaps = density(probabilities) - scipy.special.ndtri(probabilities) * (1 - probabilities)
    return np.where(probabilities == 1, 0.0, gaps)


@np.errstate(all="ignore")
def shortfall_derivatives(model: Primitives, probabilities: Floats) -> Floats:
    """The derivative of each ψ in its own probability."""
    if not model.probit:
        return -1 / probabilities
    return np.where(probabilities == 1, 0.0, (probabilities - 1) / density(probabilities))


@np.errstate(all="ignore")
def contrasts(model: Primitives, probabilities: Floats) -> Floats:
    """By pair, and zero for each state's first. Not finite where a probability is zero."""
    if model.probit:
        first = model.first_pair == np.arange(len(probabilities))
        return np.where(first, 0.0, scipy.special.ndtri(probabilities))
    return np.log(probabilities / probabilities[model.first_pair])


def _leads(model: Primitives, index: Floats) -> tuple[Floats, Mask]:
    """Under probit shocks, each pair's index less the other's, and whether it has another."""
    later = model.first_pair != np.arange(index.shape[-1])
    leads = index.copy()
    leads[..., model.first_pair[later]] = -index[..., later]
    return leads, model.state_totals(np.ones(len(later))) > 1


def log_probabilities(model: Primitives, index: Floats) -> Floats:
    """log P by pair, from the contrasts."""
    if model.probit:
        leads, free = _leads(model, index)
        return scipy.special.log_ndtr(leads) * free
    index = index - np.maximum.reduceat(index, np.unique(model.first_pair))[model.pairs.states]
    return index - np.log(model.state_totals(np.exp(index)))


def log_p_changes(model: Primitives, index: Floats, changes: Floats) -> Floats:
    """The changes in log P for changes in the contrasts, one a row."""
    log_p = log_probabilities(model, index)
    if model.probit:
        ratios = np.exp(-0.5 * _leads(model, index)[0] ** 2 - log_p) / np.sqrt(2 * np.pi)
        return _leads(model, changes)[0] * ratios
    means = np.add.reduceat(changes * np.exp(log_p), np.unique(model.first_pair), axis=1)
    return changes - means[:, model.pairs.states]
