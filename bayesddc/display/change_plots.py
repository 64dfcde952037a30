"""Plots of a counterfactual's outcomes, with their bounds."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.display.figure import Picture, legend, literal, panels, words
from bayesddc.display.result import number
from bayesddc.display.style import MUTED, accent, colour, ink, pale, styled

_MOST_PANELS, _MOST_ROWS = 24, 40
_ENDS = ["set_lower", "set_upper", "lower", "upper"]


@styled
def draw(
    rows: pd.DataFrame, labels: list[str], along: str | None, measure: str, title: str, prob: float
) -> Picture:
    """The picture that suits a table: by normalisation, along a range, or a line for each row."""
    rows = rows.copy()
    ends = rows[[name for name in _ENDS if name in rows]]
    if np.isinf(ends).any(axis=None):
        finite = np.append(ends.to_numpy()[np.isfinite(ends)], rows["estimate"])
        margin = 0.5 * (np.ptp(finite) or 1.0)
        rows[ends.columns] = ends.clip(finite.min() - margin, finite.max() + margin)
        title += " (unbounded sides are cut off)"
    others = [name for name in labels if name not in (along, "normalization")]
    if "normalization" in labels:
        return _effects(rows, others, along, title)
    if along:
        (figure := _bands(rows, others, along, title, prob)).supylabel(measure)
    else:
        (figure := _shifts(rows, others, title, prob)).axes[0].set_xlabel(measure)
    return figure


def _name(labels: list[str], values: tuple) -> str:
    return literal(words(labels, values).replace("quantity = ", ""))


def _cut(figure: Picture, title: str, shown: int, total: int) -> None:
    figure.suptitle(
        literal(title) + f" (the {shown} of {total:,} that change most)" * (shown < total)
    )


def _moved(rows: pd.DataFrame) -> np.ndarray:
    """How far each row's set reaches from its baseline."""
    return np.nan_to_num(rows[_ENDS[:2]].sub(rows["baseline"], axis=0).abs().max(axis=1))


def _groups(rows: pd.DataFrame, labels: list[str]) -> tuple[list, int]:
    """Those that change most, in their order, without any that is constant or repeats another."""
    groups = list(rows.groupby(labels, sort=False)) if labels else [((), rows)]
    distinct: dict[bytes, Any] = {}
    for group in groups:
        numbers = group[1][["baseline", *_ENDS[:2]]].to_numpy(float).round(9) + 0.0
        if len(np.unique(numbers)) > 1:
            distinct.setdefault(numbers.tobytes(), group)
    groups = list(distinct.values()) or groups
    most = np.argsort([-_moved(own).max() for _, own in groups], kind="stable")[:_MOST_PANELS]
    return [groups[k] for k in np.sort(most)], len(groups)


def _legends(rows: pd.DataFrame, prob: float) -> tuple[str, str]:
    """What to call the set, and what lies around it."""
    if rows["identified"].all():
        return "estimate", f"{prob:.0%} interval"
    return "identified set", f"{prob:.0%} region"


def _bands(rows: pd.DataFrame, labels: list[str], along: str, title: str, prob: float) -> Picture:
    shown, total = _groups(rows, labels)
    (figure, axes), (middle, around) = panels(len(shown)), _legends(rows, prob)
    for one, (values, own) in zip(axes, shown, strict=True):
        handles = {
            "baseline": one.plot(own[along], own["baseline"], ":", color=accent(), zorder=3)[0]
        }
        if "lower" in own:
            handles[around] = one.fill_between(own[along], own["lower"], own["upper"], color=pale())
        handles[middle] = one.fill_between(
            own[along], own["set_lower"], own["set_upper"], color=ink()
        )
        one.set(title=textwrap.fill(_name(labels, values), 40), xlabel=literal(along))
        one.locator_params("x", integer=along == "period")
    _cut(figure, title, len(shown), total)
    legend(figure, list(handles.values()), list(handles))
    return figure


def _shifts(rows: pd.DataFrame, labels: list[str], title: str, prob: float) -> Picture:
    if len(rows) > 1 and not (certain := (_moved(rows) == 0) & (rows["baseline"] == 1)).all():
        rows = rows[~certain]  # there is no choice to make
    shown = rows.iloc[np.sort(np.argsort(-_moved(rows), kind="stable")[:_MOST_ROWS])]
    middle, around = _legends(rows, prob)
    figure, (axes,) = panels(1, size=(7.5, 1.0 + 0.24 * len(shown)))
    y, handles = -np.arange(len(shown)), {}
    if "lower" in shown:
        handles[around] = axes.hlines(y, shown["lower"], shown["upper"], color=pale(), linewidth=8)
    handles[middle] = axes.hlines(
        y, shown["set_lower"], shown["set_upper"], color=ink(), linewidth=4
    )
    axes.scatter(shown[["set_lower", "set_upper"]].T, [y, y], marker="|", color=ink(), zorder=3)
    handles["baseline"] = axes.scatter(shown["baseline"], y, s=18, color=accent(), zorder=3)
    values = shown[labels].astype(object).to_numpy()
    names = [_name(labels, row) for row in values]
    if max(map(len, names)) > 45:  # they would leave the numbers no room
        names = [literal(", ".join(map(number, row))) for row in values]
        axes.set_ylabel(literal(textwrap.fill(", ".join(labels), 12 + 3 * len(shown))))
    axes.set_yticks(y, names)
    axes.set_ylim(0.4 - len(shown), 0.6)
    _cut(figure, title, len(shown), len(rows))
    legend(figure, list(handles.values()), list(handles))
    return figure


def _effects(rows: pd.DataFrame, labels: list[str], along: str | None, title: str) -> Picture:
    """The change from the baseline: the model's own set, and a line for each normalisation."""
    along = along or max(labels, key=lambda name: rows[name].nunique(), default="normalization")
    shown, total = _groups(rows, labels := [name for name in labels if name != along])
    figure, axes = panels(len(shown), size=(3.6, 3.0))
    handles = {}
    for one, (values, group) in zip(axes, shown, strict=True):
        one.axhline(0, color=MUTED, linewidth=0.8)
        for k, (name, own) in enumerate(group.groupby("normalization", sort=False)):
            numeric = pd.api.types.is_numeric_dtype(own[along])
            x, style = own[along] if numeric else own[along].map(literal), "-" if numeric else "o"
            low, high = (own[end] - own["baseline"] for end in _ENDS[:2])
            tone, name = (ink(), "no normalisation") if k == 0 else (colour(k), name)
            (handles[name],) = one.plot(x, low, style, color=tone)
            one.plot(x, high, style, color=tone)
            (one.fill_between if numeric else one.vlines)(x, low, high, color=tone, alpha=0.25)
        if not numeric:
            one.tick_params("x", labelrotation=90)
        one.set_title(_name(labels, values))
        one.set_xlabel(literal(along))
    figure.supylabel("change from the baseline")
    _cut(figure, title, len(shown), total)
    legend(figure, list(handles.values()), list(handles))
    return figure
