"""The one style of every plot, and how the user's own matplotlib settings replace it.

The colours are Okabe and Ito's, which stay apart under the common kinds of colour blindness. A
setting that the user has moved from matplotlib's default wins over ours. The first colour of
``axes.prop_cycle`` draws estimates, and the second what they are set against.
"""

import functools
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_hex, to_rgb
from matplotlib.rcsetup import cycler

MUTED = "#8a8a8a"
_COLOURS = ("#0072b2", "#d55e00", "#000000", "#56b4e9", "#e69f00", "#009e73", "#cc79a7", MUTED)
_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=_COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "axes.titlesize": "medium",
    "figure.titlesize": "medium",
    "figure.labelsize": "medium",
    "xtick.labelsize": "small",
    "ytick.labelsize": "small",
    "legend.frameon": False,
    "figure.dpi": 120,
}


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
    """One of the cycle in force, as a value, since "C0" would be looked up again when saved."""
    cycle = mpl.rcParams["axes.prop_cycle"].by_key().get("color", _COLOURS)
    return to_hex(cycle[place % len(cycle)])


def ink() -> str:
    """The colour of estimates and sets."""
    return colour(0)


def accent() -> str:
    """The colour of what they are set against."""
    return colour(1)


def pale() -> str:
    """The colour of intervals and regions."""
    return to_hex(tuple(0.7 + 0.3 * np.array(to_rgb(ink()))))


def shades() -> LinearSegmentedColormap:
    """From white to the ink."""
    return LinearSegmentedColormap.from_list("shades", ["white", ink()])
