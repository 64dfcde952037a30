"""How a model or a result prints: a few lines, a table, and its warnings."""

import html
import importlib
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

# The return type of every plot. An alias is evaluated only when it is asked for, so that a result
# can be imported without waiting for matplotlib.
if TYPE_CHECKING:
    from matplotlib.figure import Figure as Figure
else:
    type Figure = importlib.import_module("matplotlib.figure").Figure

_MOST_ROWS = 60


def number(value: object) -> str:
    """A cell as text: five significant digits, whatever its size, and nothing for a missing one."""
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return "unbounded"
    if abs(value) >= 1e3 and abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:.0f}" if value.is_integer() and abs(value) < 1e4 else f"{value:.5g}"


def cells(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame of text."""
    formats = {"r_hat": "{:.3f}".format, "ess_bulk": "{:.0f}".format, "ess_tail": "{:.0f}".format}
    return pd.DataFrame(
        {
            name: column.astype(object).map(formats.get(str(name), number))
            for name, column in frame.items()
        },
        index=frame.index,
    )


class Displayed(ABC):
    """Gives text for a terminal and HTML for a notebook, from a heading and ``to_frame``."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The result as a table."""

    @abstractmethod
    def _heading(self) -> list[str]:
        """The lines above the table, of which the first is the title."""

    def _table(self) -> pd.DataFrame:
        return self.to_frame()

    def _notes(self) -> Sequence[str]:
        return getattr(self, "warnings", ())

    def _more(self) -> dict[str, pd.DataFrame]:
        """Further tables, each under its title."""
        return {}

    def _text(self, notes: Sequence[str], most_rows: int | None = _MOST_ROWS) -> str:
        lines = self._heading()
        for title, table in {"": self._table(), **self._more()}.items():
            if not table.empty:
                named = table.index.names != [None]
                shown = cells(table).rename_axis(index=[None] * table.index.nlevels)
                lines += [
                    "",
                    *[title] * bool(title),
                    shown.to_string(index=named, max_rows=most_rows),
                ]
        return "\n".join(lines + ["\n" + textwrap.fill(f"Warning: {note}", 100) for note in notes])

    def __repr__(self) -> str:
        return self._text(self._notes())

    def _repr_html_(self) -> str:
        title, *lines = map(html.escape, self._heading())
        shown = "".join(
            f"<p>{html.escape(name)}</p>" * bool(name)
            + cells(table).to_html(index=table.index.names != [None], max_rows=_MOST_ROWS)
            for name, table in {"": self._table(), **self._more()}.items()
        )
        notes = "".join(f"<p><b>Warning:</b> {html.escape(note)}</p>" for note in self._notes())
        body = f"<p>{'<br>'.join([f'<b>{title}</b>', *lines])}</p>{shown}{notes}"
        # The classes keep a notebook from reading two dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
