"""The verb ``check``: a model and its data, without a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.analysis.counterfactuals.scenarios import changes_of
from bayesddc.api.verbs import Data, panel_for, primitives_of
from bayesddc.data.files.opening import table_for
from bayesddc.data.panel import Panel
from bayesddc.demand.described import DemandModel
from bayesddc.demand.sheet import DemandPanel
from bayesddc.display.result import Displayed
from bayesddc.errors import counted, listing, warn
from bayesddc.model.described import Described
from bayesddc.model.model import Model
from bayesddc.model.states.space import Space

_MOST_LISTED, _MOST_NAMED = 1000, 12


@dataclass(frozen=True, eq=False, repr=False)
class Check(Displayed):
    """How some data were read, and which states they show. ``check`` makes one.

    Attributes
    ----------
    model, panel
        What was checked. The panel is None if there are no data.
    """

    model: Described
    panel: Panel | DemandPanel | None

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to know about these data."""
        return () if self.panel is None else self.panel.warnings

    def to_frame(self) -> pd.DataFrame:
        """The number of rows with each value of each state."""
        counts: dict[tuple[str, str], int] = {}
        if isinstance(self.panel, Panel):
            rows = self.panel._rows
            for name, grid in rows.space.grids.items():
                own = np.bincount(rows.space.places(name, rows.state), minlength=len(grid))
                counts |= dict(zip(((name, word) for word in grid.labels), own, strict=True))
        index = pd.MultiIndex.from_tuples(counts, names=["state", "value"])
        return pd.DataFrame({"rows": list(counts.values())}, index, dtype=int)

    def _unseen(self) -> tuple[Space, np.ndarray, int]:
        """The states that are solved, the first of those that are never seen, and their number."""
        assert isinstance(self.panel, Panel)
        assert isinstance(self.model, Model)
        space, seen = self.panel._rows.space, np.unique(self.panel._rows.state)
        if rival_choices := (model := self.model._primitives).rival_choices:
            space, seen = model.market.space, np.unique(rival_choices.symmetric_states.seen(seen))
        first = np.setdiff1d(np.arange(min(space.size, len(seen) + _MOST_LISTED)), seen)
        return space, first, space.size - len(seen)

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc check --json`` prints."""
        told: dict[str, Any] = {"parameters": self.model.free_parameters, "warnings": self.warnings}
        if (panel := self.panel) is not None:
            told |= {"source": panel.source, "reading": panel.reading, "rows": len(panel)}
            told["dropped"] = dict(panel.dropped)
        if isinstance(panel, Panel):
            space, unseen, count = self._unseen()
            told |= {"states": space.size, "states_seen": space.size - count}
            told["unseen"] = space.frame(unseen[:_MOST_LISTED]).to_dict("records")
            told["values"] = self.to_frame().reset_index().to_dict("records")
        return told

    def _heading(self) -> list[str]:
        free = self.model.free_parameters
        lines = [
            "The model is valid, with "
            f"{counted(len(free), 'free parameter')}{': ' * bool(free)}{listing(free)}"
        ]
        if self.panel is None:
            return [*lines, "It names no data, and none were given"]
        lines += [*self.panel.reading, *self.panel._heading()]
        if isinstance(self.panel, Panel):
            space, unseen, count = self._unseen()
            some = "; ".join(space.describe(state) for state in unseen[:8])
            table = self.to_frame()
            if values := [f"{name} = {word}" for name, word in table.index[table["rows"] == 0]]:
                lines.append(f"Values that are never seen: {listing(values)}")
            elif count and len(space.grids) <= _MOST_NAMED:
                lines.append(f"Never seen: {some}" + f"; and {count - 8:,} more" * (count > 8))
        return lines

    def _more(self) -> dict[str, pd.DataFrame]:
        return {} if self.panel is None else {"As the model sees them": self.panel._table()}


def check(model: Described, panel: Data = None) -> Check:
    """Validate a model and its data without fitting. A mistake raises what ``fit`` would raise.

    Examples
    --------
    >>> import bayesddc as bd
    >>> told = bd.check(bd.example("fdi")).to_dict()
    >>> told["states_seen"], told["states"]
    (10, 12)
    """
    if not isinstance(model, DemandModel):
        primitives_of(model, "check")
        assert isinstance(model, Model)
        changes_of(model)
    if panel is None and not model._description.get("data", {}).keys() & {"file", "dataset"}:
        return Check(model, None)
    if isinstance(model, Model):
        return Check(model, panel_for(model, panel))
    rows = panel._used if isinstance(panel, DemandPanel) else table_for(panel, model)
    found = model._problem(rows, None).panel
    warn(found.warnings)
    return Check(model, found)
