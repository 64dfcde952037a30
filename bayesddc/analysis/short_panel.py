"""What a panel that stops before the horizon leaves open (Arcidiacono and Miller, 3.3 to 5.3).

Let every payoff in the sample, and the value of every state after it, be unknown. A change in
them goes unnoticed if it leaves each observed gap in choice values as it is, which is linear:

    dq = du + β F dV,        dV = Σ P dq.

An assumption ties some du together, or to zero. The *degree* of under-identification is the
dimension of the unnoticed du that remain, apart from constants added to all payoffs of a period.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from bayesddc.analysis.geometry import Geometry
from bayesddc.display.result import Displayed
from bayesddc.errors import InputError, suggestion
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.model.model import Model, model_from
from bayesddc.model.solver import Solver

_MOST_PAIRS = 4000
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class ShortPanel(Displayed):
    """What each assumption about payoffs would restore. ``short_panel`` makes one.

    Attributes
    ----------
    periods
        How many periods there are from ``t = 0`` to the sample's end.
    action
        The action whose payoff the normalisation gives.
    """

    _rows: pd.DataFrame
    periods: int
    action: str
    _source: Model
    warnings: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """For each assumption: the degree, and how many periods' payoffs are identified."""
        return self._rows.copy()

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc short-panel --json`` prints."""
        rows = self._rows.reset_index().to_dict("records")
        return {
            "periods": self.periods,
            "action": self.action,
            "rows": rows,
            "warnings": self.warnings,
        }

    def to_model(self, prior: str = "Normal(0, 10)") -> Model:
        """The model cut off at the sample's end, with a free value ``later`` for each state."""
        old, model = self._source._description, self._source._primitives
        name, states = "later", ", ".join(model.laws)
        while name in (*old.get("parameters", {}), *model.space.grids, *model.space.actions):
            name += "_"
        later: Any = {"prior": prior, "over": states} if states else prior
        if states and not model.ends.any():  # only differences between the values matter
            later["fixed"] = {",".join(model.space.grids[k].labels[0] for k in model.laws): 0}
        needed = model.payoffs.take(
            np.flatnonzero(model.space.places("t", model.pairs.states) < self.periods)
        ).reads
        needed = needed.union(
            model.discount.reads, model.scale.reads, *(w.chances.reads for w in model.free_laws)
        )
        only_later = {
            p.name
            for p, places in model.parameters
            if not needed & set(places) and model.terminal.reads & set(places)
        }
        parameters = {
            k: _cut(v, self.periods)
            for k, v in old.get("parameters", {}).items()
            if k not in only_later
        }
        changes = {"horizon": self.periods, "terminal": f"{name}[{states}]" if states else name}
        return model_from(
            old | changes | {"parameters": parameters | {name: later}}, self._source._folder
        )

    def _heading(self) -> list[str]:
        return [
            f"Under-identification, with nothing assumed of life after t = {self.periods - 1}",
            f"'normalized' takes the payoff of {self.action} as known; 'true' does not",
            "A degree of 0 means that the payoffs are identified",
        ]


def _cut(parameter: Any, periods: int) -> Any:
    if not isinstance(parameter, dict) or parameter.get("over") != "t":
        return parameter
    cut = dict(parameter)
    for key, part in parameter.items():
        if key == "value" and isinstance(part, list):
            cut[key] = part[:periods]
        elif isinstance(part, dict):
            cut[key] = {t: value for t, value in part.items() if float(t) < periods}
    return cut


def _rank(matrix: Floats) -> int:
    return int(np.linalg.matrix_rank(matrix, _ROUNDING)) if matrix.size else 0


@dataclass(frozen=True, eq=False)
class _Sample:
    """The pairs up to the sample's last period. The states after them have free values."""

    solver: Solver
    theta: Floats
    seen: Mask
    periods: int

    @cached_property
    def states(self) -> Indices:
        model = self.solver.primitives
        return model.pairs.states[model.pairs.states < self.periods * model.space.strides["t"]]

    @cached_property
    def responses(self) -> Floats:
        """How each observed gap in values moves with each payoff, and each later value."""
        model, solved = self.solver.primitives, self.solver.require(self.theta)
        size, each = len(self.states), model.space.strides["t"]
        law = self.solver.transitions(solved.moves)[:size] * solved.discount
        width = min(law.shape[1], (self.periods + 1) * each)
        values, choices = np.zeros((width, size + each)), np.eye(size, size + each)
        values[self.periods * each :, size:] = np.eye(each)[: width - self.periods * each]
        for t in reversed(range(self.periods)):
            rows = np.flatnonzero(self.states // each == t)
            choices[rows] += law[rows][:, :width] @ values
            np.add.at(values, self.states[rows], np.exp(solved.log_p[rows, None]) * choices[rows])
        first = model.first_pair[:size]
        return (choices - choices[first])[self.seen[self.states] & (first != np.arange(size))]

    def open(self, ignored: Sequence[str], known: Indices | None) -> tuple[int, int]:
        """The degree if payoffs ignore some states, and how many first periods are identified."""
        model, size = self.solver.primitives, len(self.states)
        space, times = model.space, self.states // model.space.strides["t"]
        kept = self.states - sum(space.places(n, self.states) * space.strides[n] for n in ignored)
        classes = np.unique(kept * len(space.actions) + model.actions[:size], return_inverse=True)[
            1
        ]
        basis = np.eye(classes.max() + 1)[classes]
        if known is not None:
            basis = np.delete(basis, classes[known[known < size]], axis=1)
        system = np.hstack([self.responses[:, :size] @ basis, self.responses[:, size:]])
        flat = (
            scipy.linalg.null_space(system, _ROUNDING) if len(system) else np.eye(system.shape[1])
        )
        changes = (basis @ flat[: basis.shape[1]])[rows := self.seen[self.states]]
        changes = changes - pd.DataFrame(changes).groupby(times[rows]).transform("mean").to_numpy()
        moved = np.abs(changes).max(axis=1, initial=0) > 100 * _ROUNDING
        sampled = np.unique(times[rows])
        return _rank(changes), int((sampled < times[rows][moved].min(initial=self.periods)).sum())


def under_identification(
    source: Model,
    geometry: Geometry,
    pairs: Indices,
    action: str,
    exclude: Sequence[str] | None,
    notes: list[str],
) -> ShortPanel:
    """Try stable payoffs, and each excluded state or else the given ones, alone and together."""
    solver, seen = geometry.form.solver, geometry.form.seen
    model, theta = solver.primitives, geometry.form.admissible.theta(geometry.points[0])
    sample = _Sample(
        solver, theta, seen, int(model.space.places("t", np.flatnonzero(seen)).max()) + 1
    )
    if len(sample.states) > _MOST_PAIRS:
        raise InputError(
            f"The sample has {len(sample.states):,} payoffs, and the limit here is "
            f"{_MOST_PAIRS:,}. Give the model a free 'terminal', and use identify."
        )
    for name in set(exclude or ()) - set(model.laws):
        raise InputError(f"Unknown state '{name}'. {suggestion(name, model.laws)}")
    sets = [[], *([name] for name in model.laws)] if exclude is None else [[], list(exclude)]
    rows = {}
    for stable, names in ((stable, names) for stable in (False, True) for names in sets):
        words = ["stable payoffs"] * stable + [f"{' and '.join(names)} excluded"] * bool(names)
        ignored = ["t"] * stable + names
        (normalized, periods), (true, _) = (sample.open(ignored, known) for known in (pairs, None))
        rows[", ".join(words) or "nothing"] = (normalized, periods, true)
    columns = ["degree_normalized", "periods_identified", "degree_true"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("assumed")
    if model.free_laws:
        notes.append(
            "The laws are taken as known in every sampled period, though they have free parameters."
        )
    return ShortPanel(table, sample.periods, action, source, tuple(notes))
