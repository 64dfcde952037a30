"""The type and the hidden states with which a simulated unit starts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesddc.errors import InputError
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.long_run import LongRun


def traits_of(model: Primitives, units: int, initial: Mapping[str, Any]) -> dict[str, Floats]:
    """Each unit's traits, which the caller gives beside the first states."""
    traits = {}
    for name in model.latent.traits if model.latent else ():
        try:
            traits[name] = np.broadcast_to(np.asarray(initial.get(name), dtype=float), units)
        except (TypeError, ValueError):
            traits[name] = np.full(1, np.nan)
        if not np.isfinite(traits[name]).all():
            raise InputError(
                f"The types' shares depend on the trait '{name}'. Give it under 'initial', as one "
                "number or one for each unit."
            )
    return traits


def _pick(weights: Floats, uniform: Floats) -> Indices:
    below = weights.cumsum(axis=-1)
    return (below[..., :-1] <= uniform[:, None] * below[..., -1:]).sum(axis=1)


def with_unseen(
    model: Primitives,
    theta: Floats,
    log_p: Floats,
    state: Indices,
    traits: Mapping[str, Floats],
    given: set[str],
    random: np.random.Generator,
) -> Indices:
    """First states in which all but the ``given`` variables are drawn as the model says."""
    latent, space = model.latent, model.market.space
    assert latent is not None
    if loose := {law.name for law in model.laws.values() if law.common} - given:
        # All units share these, so they take the first one's.
        first = _drawn(
            model, theta, log_p, state[:1], {k: v[:1] for k, v in traits.items()}, given, random
        )
        for name in loose:
            state = (
                state
                + (space.places(name, first) - space.places(name, state)) * space.strides[name]
            )
    return _drawn(model, theta, log_p, state, traits, given | loose, random)


def _drawn(
    model: Primitives,
    theta: Floats,
    log_p: Floats,
    state: Indices,
    traits: Mapping[str, Floats],
    given: set[str],
    random: np.random.Generator,
) -> Indices:
    latent, space = model.latent, model.market.space
    assert latent is not None
    every, (shown, types, _) = np.arange(space.size), latent.parts
    probabilities = np.ones(space.size) if latent.start is None else latent.start.value(theta)
    probabilities = LongRun.of(model).shares(theta, log_p) if latent.long_run else probabilities
    key = sum(
        (space.places(k, every) * space.strides[k] for k in given & space.grids.keys()), 0 * every
    )
    odds = latent.odds(shown[state], traits).value(theta).reshape(len(state), -1)
    weights = latent.weights.value(theta) * np.exp(odds - odds.max(axis=1, keepdims=True))
    weights = np.ones(weights.shape) if "type" in given else weights
    drawn, uniform = state.copy(), random.random((2, len(state)))
    for value in np.unique(key[state]):
        who, states = np.flatnonzero(key[state] == value), np.flatnonzero(key == value)
        table = weights[who] * np.bincount(types[states], probabilities[states], latent.count)
        if not (table.sum(axis=1) > 0).all():
            raise InputError(
                f"No unit can start in a state like ({space.describe(state[who[0]])}). "
                "Start elsewhere, or change the model's 'initial'."
            )
        own = _pick(table, uniform[0, who])
        for k in np.unique(own):
            some, its = who[own == k], states[types[states] == k]
            below = probabilities[its].cumsum()
            drawn[some] = its[np.searchsorted(below[:-1], uniform[1, some] * below[-1], "right")]
    return drawn
