"""The one style of every plot, and how the user's own matplotlib settings replace it.

A setting that the user has moved from matplotlib's default wins over ours. The first colour of
``axes.prop_cycle`` draws estimates, and the second what they are set against.
"""

import functools
from collections.abc import Callable
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_hex, to_rgb

MUTED = "#8a8a8a"
_STYLE = mpl.rc_params_from_file(
    Path(__file__).parents[1] / "style.mplstyle", use_default_template=False
)
_COLOURS = _STYLE["axes.prop_cycle"].by_key()["color"]


def styled[**P, R](draw: Callable[P, R]) -> Callable[P, R]:
    """Draw in the style. Matplotlib's own settings are left as they were."""

    @functools.wraps(draw)
    def drawn(*arguments: P.args, **keywords: P.kwargs) -> R:
        ours = {
            key: v for key, v in _STYLE.items() if mpl.rcParams[key] == mpl.rcParamsDefault[key]
        }
        with mpl.rc_context(ours):
            return draw(*arguments, **keywords)

    return drawn


def colour(place: int) -> str:
    """A colour of the cycle in force, in hex, since "C0" would be looked up again when saved."""
    cycle = mpl.rcParams["axes.prop_cycle"].by_key().get("color", _COLOURS)
    return to_hex(cycle[place % len(cycle)])


def ink() -> str:
    """The colour of estimates and sets."""
    return colour(0)


def accent() -> str:
    """The colour of what estimates are set against."""
    return colour(1)


def pale() -> str:
    """The colour of intervals and regions."""
    return to_hex(tuple(0.7 + 0.3 * np.array(to_rgb(ink()))))


def shades() -> LinearSegmentedColormap:
    """A colour map from white to the colour of estimates."""
    return LinearSegmentedColormap.from_list("shades", ["white", ink()])
