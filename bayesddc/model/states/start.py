"""Where a state starts, in a simulation or a path: at one value, or in given shares."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesddc.errors import InputError
from bayesddc.kernels.bellman import LAW_TOLERANCE
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.language.expression import is_number
from bayesddc.model.states.grid import Grid, label


def starting_places(name: str, grid: Grid, values: list[Any]) -> Indices:
    """The place of each of some first values."""
    places = grid.locate(np.array(values, dtype=object))
    for k in np.flatnonzero(places < 0)[:1]:
        raise InputError(f"'{name}' cannot start at {label(values[k])}: its values are {grid}.")
    return places


def starting_shares(name: str, grid: Grid, given: Any) -> Floats:
    """The share at each place, from one value or from a table of shares by value."""
    if not isinstance(given, Mapping) and np.ndim(given):
        example = ", ".join(f'"{word}" = 0.5' for word in (grid.labels[0], grid.labels[-1]))
        raise InputError(f"Give the initial '{name}' as one value, or as shares: {{ {example} }}.")
    table = given if isinstance(given, Mapping) else {given: 1}
    shares = list(table.values())
    if not all(is_number(s) and s >= 0 for s in shares) or abs(sum(shares) - 1) > LAW_TOLERANCE:
        raise InputError(
            f"The initial shares of '{name}' must be numbers from 0 that sum to 1. Correct them: "
            "they are never rescaled."
        )
    if name == "t" and len(table) > 1:
        raise InputError("All start in one period. Give the initial 't' as one value.")
    return np.bincount(starting_places(name, grid, list(table)), shares, len(grid))
