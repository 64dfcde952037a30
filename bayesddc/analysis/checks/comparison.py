"""Fits of one panel, ranked by how well each predicts a unit that it has not seen."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc.analysis.checks.replicas import spells
from bayesddc.data.moves import moves_of
from bayesddc.data.panel import Panel, Rows
from bayesddc.display.result import Displayed
from bayesddc.errors import InputError, counted, listing
from bayesddc.inference.arviz_data import Pointwise, to_arviz
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.likelihood.histories import Histories, completed
from bayesddc.likelihood.steps import bridged, telling
from bayesddc.model.primitives import Primitives

_MOST_POINTS = 100_000  # to which weighted rows are multiplied out, for ArviZ's stacking


class Contender(NamedTuple):
    """A fit's data and its likelihood."""

    panel: Panel
    pointwise: Pointwise

    @property
    def model(self) -> Primitives:
        """The whole model, even if the likelihood only looks ahead."""
        counts = self.pointwise.likelihood.criterion.counts
        return counts.model if isinstance(counts, Histories) else self.pointwise.likelihood.model

    @property
    def rows(self) -> Rows:
        """The rows, with only those numbers that are predicted."""
        rows = self.panel._rows
        return replace(
            rows, measured={name: rows.measured[name] for name in self.model.measurements}
        )

    @property
    def states_scored(self) -> set[str]:
        """The states that the score counts, beyond those that a law leads to."""
        latent, rows = self.model.latent, self.panel._rows
        scored = {"each unit's first state"} if latent and latent.initial == "ergodic" else set()
        if latent and bridged(self.model) and len(spells(rows)[1]) > len(rows.units):
            scored.add("the state after a gap")
        return scored


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
    """Fits from best to worst, by cross-validation. ``compare`` makes one.

    ``elpd`` is the expected log-probability of new data, and ``p`` the effective number of
    parameters. ``difference`` is from the best, and ``weight`` the share in the best mixture.
    """

    _ranked: pd.DataFrame
    _left_out: str
    warnings: tuple[str, ...]

    @property
    def best(self) -> str:
        """The name of the fit that predicts best."""
        return str(self._ranked.index[0])

    @property
    def verdict(self) -> str:
        """The finding, in one sentence."""
        rest = self._ranked.iloc[1:]
        # Below a difference of 4 its standard error is itself unreliable.
        close = rest.index[-rest["difference"] < np.maximum(2 * rest["difference_se"], 4)]
        if not len(close):
            return f"'{self.best}' predicts clearly best."
        rivals = listing(f"'{name}'" for name in close)
        if (-rest.loc[close, "difference"] < 0.05).all():
            return f"'{self.best}' and {rivals} predict equally well."
        return f"'{self.best}' predicts best, but these data cannot tell it from {rivals}."

    def to_frame(self) -> pd.DataFrame:
        """The ranking."""
        return self._ranked.copy()

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc compare --json`` prints."""
        rest = {"best": self.best, "verdict": self.verdict, "warnings": self.warnings}
        return {"comparison": self._ranked.to_dict("index"), **rest}

    def plot(self) -> Any:
        """Each fit's difference from the best, with two standard errors on either side."""
        from bayesddc.display.check_plots import ranking

        return ranking(self._ranked)

    def _table(self) -> pd.DataFrame:
        return self._ranked.round(2)

    def _heading(self) -> list[str]:
        return [f"Cross-validation, leaving out one {self._left_out} at a time", self.verdict]


def _order(rows: Rows) -> Indices:
    keys = [rows.line, *([] if rows.time is None else [rows.time])]
    return np.lexsort([*keys, *([] if rows.unit is None else [np.array(rows.units)[rows.unit]])])


def _difference(one: Rows, other: Rows) -> str | None:
    """How two panels differ in what is predicted, if they do."""
    if len(one.state) != len(other.state):
        return f"they use {len(one.state):,} and {counted(len(other.state), 'row')}"
    if sorted(one.units) != sorted(other.units):
        return "they have different units"

    def columns(rows: Rows) -> dict[str, Any]:
        measured = {
            f"values of '{k}'": np.nan_to_num(v, nan=np.inf) for k, v in rows.measured.items()
        }
        found = {
            **rows.space.action_columns("choices", rows.action),
            "weights": rows.weight,
            **measured,
        }
        if rows.unit is not None:
            found["units' rows"] = np.array(rows.units)[rows.unit]
        return {name: column[_order(rows)] for name, column in found.items()}

    first, second = columns(one), columns(other)
    for name in {**first, **second}:
        if name not in first or name not in second or not np.array_equal(first[name], second[name]):
            return f"their {name} differ"
    return None


def _require_comparable(fits: Mapping[str, Contender]) -> list[str]:
    (name, first), *rest = fits.items()
    for other, contender in rest:
        if reason := _difference(first.rows, contender.rows):
            raise InputError(
                f"'{name}' and '{other}' are fits of different data: {reason}. Their scores add up "
                "different things, so fit both models to one panel."
            )
        for what in first.states_scored ^ contender.states_scored:
            raise InputError(
                f"Of '{name}' and '{other}', only one counts the probability of {what}, so their "
                "scores add up different things. Give both the same 'initial' under [types], with "
                "count = 1 for a model without types, or use panels without gaps."
            )
    for name in (k for k, one in fits.items() if one.pointwise.likelihood.criterion.simulation):
        raise InputError(
            f"The fit '{name}' is by forward simulation, whose noise would enter its score. Fit by "
            "the method 'full'."
        )
    pseudo = [name for name, one in fits.items() if one.pointwise.likelihood.method.pseudo]
    if 0 < len(pseudo) < len(fits):
        raise InputError(
            f"The fit {listing(pseudo)} is of a pseudo-likelihood, whose first stage has seen "
            "every unit, so its score cannot be set against a likelihood's. Fit all by the method "
            "'full'."
        )
    note = (
        "These are pseudo-likelihoods. Their first stages saw the units that are left out, which "
        "flatters each. The method 'full' gives a fair comparison."
    )
    return [note] if pseudo else []


def _known_moves(fits: Mapping[str, Contender]) -> dict[str, Floats]:
    """By row, the log-probability of moves that a fit takes as known and another one estimates."""
    extra = {name: np.zeros(len(one.panel)) for name, one in fits.items()}
    scored = {
        law.name: (name, one.panel._rows)
        for name, one in fits.items()
        for law in telling(one.model)
        if not law.common and one.panel._rows.unit is not None
    }
    for state, (source, theirs) in scored.items():
        for name, one in fits.items():
            rows, model = one.panel._rows, one.model.market
            values = [
                r.space.frame(r.state[_order(r)]).get(state, pd.Series()).tolist()
                for r in (rows, theirs)
            ]
            if (
                values[0] != values[1]
                or model.laws[state].common
                or (rows.time is None) != (theirs.time is None)
            ):
                raise InputError(
                    f"'{source}' estimates the law of '{state}', so its score counts that state's "
                    f"moves, but '{name}' does not observe the same ones. Fix the law in both."
                )
            if (law := model.laws[state]) not in telling(model):
                origin, reached, found = moves_of(completed(rows, model), model, law)
                if (found < 0).any():
                    raise InputError(
                        f"'{source}' is scored on the moves of '{state}', but the law in '{name}' "
                        "rules some of them out. Let it allow them, or fix the law in both."
                    )
                weight = rows.weight[[origin, reached]].min(axis=0)
                extra[name][reached] += weight * np.log(law.probabilities.offset[found])
    return extra


def _scores(contender: Contender, loo: Any, known: Floats) -> tuple[Floats, Floats]:
    """A score for each unit or single observation, in an order that all fits share, and repeats."""
    rows, likelihood = contender.panel._rows, contender.pointwise.likelihood
    each = loo.elpd_i.to_numpy()
    if rows.unit is not None:
        order = np.argsort(rows.units)
        return (each + np.bincount(rows.unit, known))[order], np.ones(len(order))
    counts, order = likelihood.criterion.counts, _order(rows)
    if likelihood.model.is_game:
        return each[rows.distinct()[1][order]], rows.weight[order]
    pair = likelihood.model.pair_at[rows.state, rows.action][order]
    cells, repeats, first = [pair], [rows.weight[order]], counts.discrete
    for part in counts.measured:
        taken, _, own = part.of(
            likelihood.model.measurements[part.measurement.name],
            rows,
            likelihood.model.pair_at[rows.state, rows.action],
        )
        ranked = np.argsort(np.argsort(order)[taken])
        cells.append(first + own[ranked])
        repeats.append(rows.weight[taken[ranked]])
        first += len(part.block)
    return each[np.searchsorted(counts.groups.indices, np.concatenate(cells))], np.concatenate(
        repeats
    )


def comparison(fits: Mapping[str, Contender]) -> Comparison:
    """Rank some fits, or refuse those whose scores do not mean the same."""
    import arviz as az

    notes, known = _require_comparable(fits), _known_moves(fits)
    with warnings.catch_warnings(action="ignore"):  # ArviZ's are restated below
        loos = {name: one.pointwise.loo(to_arviz(one.pointwise)) for name, one in fits.items()}
        scored = {name: _scores(one, loos[name], known[name]) for name, one in fits.items()}
        scores, repeats = np.array([s for s, _ in scored.values()]), next(iter(scored.values()))[1]
        # Stacking takes exponentials, which vanish for a long history unless it is centred.
        whole = np.round(np.cumsum(repeats) * min(1, _MOST_POINTS / repeats.sum()))
        points = np.repeat(scores - scores.max(axis=0), np.diff(whole, prepend=0).astype(int), 1)
        listed = {
            name: replace(
                loo, elpd=own.sum(), elpd_i=xr.DataArray(own), n_data_points=len(own), pareto_k=None
            )
            for (name, loo), own in zip(loos.items(), points, strict=True)
        }
        weights = az.compare(listed, round_to="none")["weight"]

    def errors(terms: Floats) -> Floats:
        return np.sqrt((terms - (terms @ repeats / repeats.sum())[:, None]) ** 2 @ repeats)

    gaps = scores - scores[np.argmax(scores @ repeats)]
    columns = {
        "elpd": scores @ repeats,
        "se": errors(scores),
        "p": [loo.p for loo in loos.values()],
        "difference": gaps @ repeats,
        "difference_se": errors(gaps),
        "weight": weights[list(fits)].to_numpy(),
        "pareto_k": [float(loo.pareto_k.max()) for loo in loos.values()],
    }
    noun = "unit" if next(iter(fits.values())).panel._rows.units else "observation"
    for name, loo in loos.items():
        if bad := int((loo.pareto_k > loo.good_k).sum()):
            notes.append(
                f"In '{name}', leaving out {'any of ' * (bad > 1)}{counted(bad, noun)} moves the "
                "posterior too far to be approximated (Pareto k up to "
                f"{float(loo.pareto_k.max()):.2f}), so its score is too kind."
            )
    table = pd.DataFrame(columns, pd.Index(list(fits), name="fit"))
    return Comparison(table.sort_values("elpd", ascending=False, kind="stable"), noun, tuple(notes))
