"""Plots of elasticities, paths over time, and checks."""

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from bayesddc.display.figure import Picture, legend, literal, panels
from bayesddc.display.style import MUTED, accent, colour, ink, styled

_MOST_LINES = 8


@styled
def own_elasticities(table: pd.DataFrame) -> Picture:
    """Each product's elasticity to its own price, and that of all to all."""
    price_of = table.index.get_level_values("price of")
    demand_for = table.index.get_level_values("demand for")
    diagonal = table[price_of == demand_for].droplevel("demand for")
    names = diagonal.index.unique("price of")
    kinds = diagonal.index.unique("kind")
    marks = []
    figure, (axes,) = panels(1, size=(6.0, 1.2 + 0.55 * len(names)))
    for k, kind in enumerate(kinds):
        rows = diagonal.xs(kind, level="kind")
        heights = -np.arange(len(names)) + 0.22 * (1 - k)
        tone = (ink(), accent(), MUTED)[k]
        axes.hlines(heights, rows["lower"], rows["upper"], color=tone)
        marks += axes.plot(rows["mean"], heights, "osD"[k], color=tone, markersize=4)
    axes.axvline(0, color=MUTED, linewidth=0.5)
    axes.set_yticks(-np.arange(len(names)), list(map(literal, names)))
    axes.set_xlabel("own-price elasticity")
    legend(figure, marks, list(kinds))
    return figure


@styled
def paths(table: pd.DataFrame, measure: str) -> Picture:
    """A line with its band for each value of the index's first level: the first few of them."""
    figure, (axes,) = panels(1, size=(6.0, 3.2))
    names = table.index.unique(0)[:_MOST_LINES]
    lines = []
    for k, name in enumerate(names):
        rows = table.xs(name)
        tone = colour(k)
        axes.fill_between(
            rows.index, rows["lower"], rows["upper"], color=tone, alpha=0.2, linewidth=0
        )
        lines += axes.plot(rows.index, rows["mean"], color=tone, linewidth=1.3)
    axes.axhline(0, color=MUTED, linewidth=0.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=table.index.names[1], ylabel=measure)
    legend(figure, lines, list(names))
    return figure


def _dots(numbers: pd.Series, marks: list[float], measure: str) -> Picture:
    """A labelled dot for each number, with a vertical line at each mark."""
    figure, (axes,) = panels(1, size=(7.5, 0.8 + 0.3 * len(numbers)))
    axes.plot(numbers, -np.arange(len(numbers)), "o", color=ink())
    for mark in marks:
        axes.axvline(mark, color=accent(), linewidth=0.8)
    axes.set_yticks(-np.arange(len(numbers)), list(map(literal, numbers.index)))
    axes.set_xlabel(measure)
    return figure


@styled
def p_values(table: pd.DataFrame) -> Picture:
    """Each check's p-value, against the level for all together."""
    return _dots(table["p_value"], [0.05 / max(len(table), 1)], "p-value")


@styled
def t_statistics(table: pd.DataFrame) -> Picture:
    """Each estimate over its standard error, against the two-sided 5% limits."""
    return _dots(table["estimate"] / table["standard_error"], [-1.96, 1.96], "standard errors")
