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

from bayesddc.analysis.identification.geometry import Geometry
from bayesddc.display.result import Displayed
from bayesddc.errors import InputError, suggestion
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.model.description import plain
from bayesddc.model.model import Model, model_from
from bayesddc.solvers.solver import Solver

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
        if model.is_game:
            raise InputError("In a game, write the later values yourself, as a free 'terminal'.")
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
            model.discount.reads,
            model.scale.reads,
            *(w.probabilities.reads for w in model.free_laws),
        )
        only_later = {
            p.name
            for p, places in model.parameters
            if not needed & set(places) and model.terminal.reads & set(places)
        }
        parameters = {
            k: _cut(v, self._sampled)
            for k, v in old.get("parameters", {}).items()
            if k not in only_later
        }
        span = self._sampled if self._sampled.start else self.periods
        changes = {"horizon": plain(span), "terminal": f"{name}[{states}]" if states else name}
        return model_from(
            old | changes | {"parameters": parameters | {name: later}}, self._source._folder
        )

    @property
    def _sampled(self) -> range:
        return self._source._primitives.rules.table.periods[: self.periods]

    def _heading(self) -> list[str]:
        return [
            f"Under-identification, with nothing assumed of life after t = {self._sampled[-1]}",
            f"'normalized' takes the payoff of {self.action} as known; 'true' does not",
            "A degree of 0 means that the payoffs are identified",
        ]


def _cut(parameter: Any, periods: range) -> Any:
    if not isinstance(parameter, dict) or parameter.get("over") != "t":
        return parameter
    cut = dict(parameter)
    for key, part in parameter.items():
        if key == "value" and isinstance(part, list):
            cut[key] = part[: len(periods)]
        elif isinstance(part, dict):
            cut[key] = {t: value for t, value in part.items() if float(t) in periods}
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
    def _times(self) -> Indices:
        space = self.solver.primitives.space
        return space.places("t", np.arange(space.size))

    @cached_property
    def payoffs(self) -> Indices:
        """The payoffs up to then."""
        model = self.solver.primitives
        return np.flatnonzero(self._times[model.pairs.states[model.chosen.ravel()]] < self.periods)

    @cached_property
    def responses(self) -> Floats:
        """How each observed gap in values moves with each payoff, and each later value."""
        model, probabilities = self.solver.primitives, np.exp(self.solver.require(self.theta).log_p)
        times = np.append(self._times, np.full(len(model.terminal), model.horizon))
        used, pairs = (
            np.flatnonzero(times <= self.periods),
            np.flatnonzero(times[model.pairs.states] < self.periods),
        )
        states, size = model.pairs.states[pairs], len(self.payoffs)
        law = self.solver.discounted(self.theta, probabilities)[pairs][:, used]
        later = np.eye(len(used))[:, times[used] == self.periods]
        values = np.pad(later, ((0, 0), (size, 0)))
        choices = self.solver.expectation(probabilities)[pairs][:, self.payoffs].toarray()
        choices = np.pad(choices, ((0, 0), (0, later.shape[1])))
        for t in reversed(range(self.periods)):
            rows = np.flatnonzero(times[states] == t)
            choices[rows] += law[rows] @ values
            np.add.at(
                values,
                np.searchsorted(used, states[rows]),
                probabilities[pairs[rows], None] * choices[rows],
            )
        first = np.searchsorted(pairs, model.first_pair[pairs])
        return (choices - choices[first])[self.seen[states] & (first != np.arange(len(pairs)))]

    def open(self, ignored: Sequence[str], known: Indices | None) -> tuple[int, int]:
        """The degree if payoffs ignore some states, and how many first periods are identified.

        Of a per-player state they ignore the rivals' copies.
        """
        model, size = self.solver.primitives, len(self.payoffs)
        space, pairs = model.space, model.chosen.ravel()[self.payoffs]
        market, who = np.divmod(self.payoffs, model.chosen.shape[1])
        states = kept = model.pairs.states[pairs]
        for name in ignored:
            for k, copy in enumerate(space.copies(name)):
                kept = kept - space.places(copy, states) * space.strides[copy] * (
                    (who != k) | (copy == name)
                )
        keys = kept * model.market.space.profile_count + model.market.actions[market]
        classes, times = np.unique(keys, return_inverse=True)[1], self._times[states]
        basis = np.eye(classes.max() + 1)[classes]
        if known is not None:
            basis = np.delete(basis, classes[np.isin(pairs, known)], axis=1)
        system = np.hstack([self.responses[:, :size] @ basis, self.responses[:, size:]])
        flat = (
            scipy.linalg.null_space(system, _ROUNDING) if len(system) else np.eye(system.shape[1])
        )
        changes = (basis @ flat[: basis.shape[1]])[rows := self.seen[states]]
        changes = (
            changes
            - pd.DataFrame(changes).groupby([times[rows], who[rows]]).transform("mean").to_numpy()
        )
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
    if len(sample.payoffs) > _MOST_PAIRS:
        raise InputError(
            f"The sample has {len(sample.payoffs):,} payoffs, and the limit here is "
            f"{_MOST_PAIRS:,}. Give the model a free 'terminal', and use identify."
        )
    known = dict.fromkeys(name.partition("[")[0] for name in model.laws)
    for name in set(exclude or ()) - set(known):
        raise InputError(f"Unknown state '{name}'. {suggestion(name, known)}")
    sets = [[], *([name] for name in known)] if exclude is None else [[], list(exclude)]
    rows = {}
    for stable, names in ((stable, names) for stable in (False, True) for names in sets):
        shown = [f"rivals({name})" if name in model.space.per_player else name for name in names]
        words = ["stable payoffs"] * stable + [f"{' and '.join(shown)} excluded"] * bool(names)
        ignored = ["t"] * stable + names
        (normalized, periods), (true, _) = (sample.open(ignored, own) for own in (pairs, None))
        rows[", ".join(words) or "nothing"] = (normalized, periods, true)
    columns = ["degree_normalized", "periods_identified", "degree_true"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("assumed")
    if model.free_laws:
        notes.append(
            "The laws are taken as known in every sampled period, though they have free parameters."
        )
    return ShortPanel(table, sample.periods, action, source, tuple(notes))
