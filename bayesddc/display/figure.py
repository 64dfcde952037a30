"""Figures that need no display, show themselves in a notebook, and treat labels as plain text."""

import io
import math
import warnings
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

INK, ACCENT, MUTED, PALE = "#1f4e79", "#c8552b", "#8a97a5", "#b4c7da"


class Picture(Figure):
    """A matplotlib figure. Save it with ``savefig``."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            self.savefig(buffer, format="png", dpi=120)
        return buffer.getvalue()


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def words(names: Sequence[str], values: Sequence[object]) -> str:
    """The words 'x = 1, y = 0.5'."""
    shown = (f"{value:g}" if isinstance(value, float) else value for value in values)
    return ", ".join(f"{name} = {value}" for name, value in zip(names, shown, strict=True))


def panels(
    count: int, across: int = 3, size: tuple[float, float] = (3.0, 2.2)
) -> tuple[Picture, list[Any]]:
    """A figure with a grid of plain axes."""
    across = max(min(count, across), 1)
    down = max(math.ceil(count / across), 1)
    figure = Picture(
        figsize=(max(size[0] * across, 4.5), size[1] * down + 0.3), layout="constrained"
    )
    axes = [figure.add_subplot(down, across, k + 1) for k in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
        one.tick_params(labelsize=8)
        one.locator_params(nbins=5)
    return figure, axes


def legend(figure: Picture, handles: list[Any], labels: list[str]) -> None:
    """One legend under all panels."""
    across = 2 if max(map(len, labels)) > 24 else 4
    labels = [literal(label) for label in labels]
    figure.legend(
        handles, labels, loc="outside lower center", ncols=across, frameon=False, fontsize=8
    )
