"""Plots of elasticities, paths over time, and checks."""

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from bayesddc.display.figure import ACCENT, INK, MUTED, Picture, legend, literal, panels

_LINES = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#8a97a5")


def own_elasticities(table: pd.DataFrame) -> Picture:
    """Each product's elasticity to its own price, and that of all to all."""
    own = table[table.index.get_level_values(0) == table.index.get_level_values(1)].droplevel(1)
    names, kinds, marks = own.index.unique(0), own.index.unique(1), []
    figure, (axes,) = panels(1, size=(6.0, 1.2 + 0.55 * len(names)))
    for k, kind in enumerate(kinds):
        rows, heights = own.xs(kind, level=1), -np.arange(len(names)) + 0.22 * (1 - k)
        colour = (INK, ACCENT, MUTED)[k]
        axes.hlines(heights, rows["lower"], rows["upper"], color=colour)
        marks += axes.plot(rows["mean"], heights, "osD"[k], color=colour, markersize=4)
    axes.axvline(0, color=MUTED, linewidth=0.5)
    axes.set_yticks(-np.arange(len(names)), list(map(literal, names)))
    axes.set_xlabel("own-price elasticity")
    legend(figure, marks, list(kinds))
    return figure


def paths(table: pd.DataFrame, measure: str) -> Picture:
    """A line with its band for each value of the index's first level: the first few of them."""
    figure, (axes,) = panels(1, size=(6.0, 3.2))
    names, lines = table.index.unique(0)[: len(_LINES) + 1], []
    for name, colour in zip(names, ("black", *_LINES), strict=False):
        rows = table.xs(name)
        axes.fill_between(
            rows.index, rows["lower"], rows["upper"], color=colour, alpha=0.2, linewidth=0
        )
        lines += axes.plot(rows.index, rows["mean"], color=colour, linewidth=1.3)
    axes.axhline(0, color=MUTED, linewidth=0.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=table.index.names[1], ylabel=measure)
    legend(figure, lines, list(names))
    return figure


def _dots(numbers: pd.Series, marks: list[float], measure: str) -> Picture:
    figure, (axes,) = panels(1, size=(7.5, 0.8 + 0.3 * len(numbers)))
    axes.plot(numbers, -np.arange(len(numbers)), "o", color=INK)
    for mark in marks:
        axes.axvline(mark, color=ACCENT, linewidth=0.8)
    axes.set_yticks(-np.arange(len(numbers)), list(map(literal, numbers.index)))
    axes.set_xlabel(measure)
    return figure


def p_values(table: pd.DataFrame) -> Picture:
    """Each check's p-value, against the level for all together."""
    return _dots(table["p_value"], [0.05 / max(len(table), 1)], "p-value")


def slopes(table: pd.DataFrame) -> Picture:
    """Each slope in its standard errors."""
    return _dots(table["estimate"] / table["standard_error"], [-1.96, 1.96], "standard errors")
