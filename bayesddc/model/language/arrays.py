"""Payoffs and terminal values, which may be given as arrays."""

from typing import Any

import numpy as np
import scipy.sparse

from bayesddc.errors import InputError, listing
from bayesddc.model.language.situations import Situations
from bayesddc.model.language.term import Term
from bayesddc.model.schema import AlreadyReported


def read_values(given: Any, where: Situations) -> Term:
    """An expression, a function, or an array with an axis for each state."""
    if not (isinstance(given, list) or scipy.sparse.issparse(given)):
        return where.term(where.read(given))
    if where.broken:
        raise AlreadyReported
    try:
        array = np.array(given, dtype=float) if isinstance(given, list) else given.toarray()
    except (TypeError, ValueError):
        raise InputError("An array must be full, and hold numbers only.") from None
    space = where.space
    if space.players:
        return _by_profile(array, where)
    shapes = [space.shape, space.shape[1:]] if "t" in space.grids else [space.shape]
    flat = [(int(np.prod(shape)),) for shape in shapes]
    if array.shape not in shapes + flat and array.squeeze().shape not in flat:
        raise InputError(f"The array has the shape {array.shape}, and the states {space.shape}.")
    return Term(array.ravel()[where.states % array.size].astype(float))


def _by_profile(array: np.ndarray, where: Situations) -> Term:
    """From axes for the player, each state and, in a payoff, each rival's action."""
    space, who = where.space, where.deciders
    assert who is not None
    places = [who, *(space.places(name, where.states) for name in space.market.grids)]
    names, shape = list(space.player_states.grids), space.player_states.shape
    if where.actions is not None:
        rivals = range(len(space.players) - 1)
        places += [space.action_of(where.actions, k + (k >= who)) for k in rivals]
        names += ["a rival's action"] * len(rivals)
        shape += (len(space.actions),) * len(rivals)
    if array.ndim != len(shape) or any(
        a not in (1, b) for a, b in zip(array.shape, shape, strict=True)
    ):
        raise InputError(
            f"The array has the shape {array.shape}, where {shape} is needed, over "
            f"{listing(names, 20)}. An axis that does not matter may have the length 1."
        )
    return Term(np.broadcast_to(array, shape)[tuple(places)])
