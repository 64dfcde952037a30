"""An outcome for each type, and over all of them. Arrays have a value above its derivatives."""

import numpy as np
import pandas as pd

from bayesddc.analysis.solutions.behaviour import Behaviour, types_of
from bayesddc.kernels.jit import Floats
from bayesddc.model.primitives import Primitives

OVERALL = "all"


def weighed(model: Primitives) -> bool:
    """Whether the types' shares are known, which with ``log_odds`` takes a panel."""
    return bool(model.latent and (model.latent.log_odds is None or model.latent.population))


def by_type(model: Primitives, labels: pd.DataFrame) -> pd.DataFrame:
    """Some labels, once for each part of ``split``."""
    if model.types == 1:
        return labels
    parts = [*range(model.types), *[OVERALL] * weighed(model)]
    return pd.concat([labels.assign(type=k)[["type", *labels]] for k in parts], ignore_index=True)


def times(one: Floats, other: Floats) -> Floats:
    """The product rule."""
    product = one[0] * other
    product[1:] += one[1:] * other[0]
    return product


def type_shares(baseline: Primitives, behaviour: Behaviour) -> Floats:
    """Each type's share of the baseline's units, by the weights of the model that is solved."""
    latent = behaviour.solver.primitives.latent
    assert latent is not None
    assert baseline.latent is not None
    shares = latent.shares(behaviour.theta, baseline.latent.population)
    return shares if behaviour.slopes else shares[:1]


def split(baseline: Primitives, behaviour: Behaviour, shares: Floats) -> list[Floats]:
    """From the states' shares within their types: each type's alone, and then everyone's."""
    if baseline.types == 1:
        return [shares]
    types = types_of(baseline)
    parts = [shares * (types == k) for k in range(baseline.types)]
    if weighed(baseline):
        parts.append(times(np.take(type_shares(baseline, behaviour), types, axis=1), shares))
    return parts
