"""From an estimated set to the outcomes of some changes, with the reason for any bounds."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.analysis.counterfactuals.continuation import (
    fold_notes,
    intervals,
    over_equilibria,
    taylor_columns,
)
from bayesddc.analysis.counterfactuals.outcomes import Outcome, outcomes_of, over, uniform_at_start
from bayesddc.analysis.counterfactuals.result import NUMBERS, TITLES, Asked, Counterfactuals
from bayesddc.analysis.counterfactuals.scenarios import Change
from bayesddc.analysis.identification.quantities import Quantities, of_term
from bayesddc.analysis.sets.estimated import EstimatedSet, successes
from bayesddc.analysis.sets.regions import shortest_covers
from bayesddc.errors import ConvergenceError, InputError, listing
from bayesddc.inference.arviz_data import Played
from bayesddc.kernels.jit import Floats
from bayesddc.model.primitives import Primitives


def counterfactuals(
    found: EstimatedSet,
    changes: Sequence[Change],
    estimates: Floats,
    prob: float,
    notes: Sequence[str],
    posterior: Played | None = None,
) -> Counterfactuals:
    """Bound each change. With draws of θ, identified rows get their posterior interval."""
    model, notes = found.model, list(notes)
    ranges = {change.name: next(iter(change.scenarios[0].at), None) for change in changes}
    own = {*NUMBERS, "action", "set", "normalization"}
    if clash := own & {*model.space.grids, *ranges.values()} | {"quantity", "period"} & {
        *ranges.values()
    }:
        raise InputError(
            f"A counterfactual's table has its own column {listing(clash)}. Rename yours."
        )
    listed = outcomes_of(model, changes)
    folded: dict[str, float] = {}
    if model.is_game:
        numbers = []
        for _, parts in itertools.groupby(listed, lambda part: part.scenario):
            some, share = _in_game(found, group := list(parts), estimates, prob, posterior, notes)
            numbers += some
            folded[group[0].name] = max(share, folded.get(group[0].name, 0.0))
    else:
        numbers = _bounded(found, listed, estimates, prob, posterior is not None, notes)
        if posterior is not None:
            wanted = [k for k, table in enumerate(numbers) if table["identified"].any()]
            for k, values in zip(wanted, over([listed[k] for k in wanted], posterior), strict=True):
                _overlay(numbers[k], values, prob)
    pieces: dict[str, dict[str, list[pd.DataFrame]]] = {change.name: {} for change in changes}
    for part, table in zip(listed, numbers, strict=True):
        table.insert(1, "baseline", part.unchanged(found.theta))
        if not len(estimates) and posterior is None:
            table = table.drop(columns=["lower", "upper"])
        pieces[part.name].setdefault(part.kind, []).append(
            part.labels.assign(**part.at).join(table)
        )
    tables = {
        name: {kind: pd.concat(some, ignore_index=True) for kind, some in kinds.items()}
        for name, kinds in pieces.items()
    }
    reasons = {
        change.name: _reason(found, change)
        for change in changes
        if any(
            (~t["identified"] & t["set_lower"].notna()).any() for t in tables[change.name].values()
        )
    }
    if reasons:
        notes.append(
            f"Only bounded, not identified: the counterfactual {listing(reasons)}. An 'estimate' "
            "there is one point of a set that fits equally well, so report the set. "
            + " ".join(f"'{name}' {reason}" for name, reason in reasons.items())
        )
    asked = {
        change.name: Asked(ranges[change.name], change.differences, uniform_at_start(model, change))
        for change in changes
    }
    return Counterfactuals(tables, asked, reasons, prob, tuple(dict.fromkeys(notes)), folded)


def _table(known: Any, points: Floats, ends: Floats, covers: Floats) -> pd.DataFrame:
    table = pd.DataFrame(np.column_stack([points, ends, covers]), columns=list(NUMBERS[2:7]))
    table.insert(0, "identified", known)
    return table


def _overlay(table: pd.DataFrame, values: Floats, prob: float) -> None:
    known = table["identified"].to_numpy()
    table.loc[known, ["lower", "upper"]] = intervals(values, prob)[known]


def _bounded(
    found: EstimatedSet,
    listed: Sequence[Outcome],
    estimates: Floats,
    prob: float,
    sampled: bool,
    notes: list[str],
) -> list[pd.DataFrame]:
    """Each outcome's set and region. What a posterior has ``sampled`` needs no region."""
    # All are bounded together, since their extremes mostly lie at the same few points.
    first, *rest = (part.quantities for part in listed)
    quantities = sum(rest, first)
    owners = [f"the {TITLES[part.kind]} under '{part.name}'" for part in listed]
    extremes = found.extremes(quantities, np.repeat(owners, quantities.sizes).tolist())
    known = extremes.identified & (extremes.ends[:, 0] == extremes.ends[:, 1])
    covers = np.full(extremes.ends.shape, np.nan)
    if not (sampled and known.all()):
        draws, failures = successes(found.follow(extremes, quantities, estimates))
        covers = shortest_covers(draws, prob)
        notes += failures
    points = quantities.at(found.model.admissible, found.surface.centre)[0]
    blocks = np.split(np.arange(len(quantities)), np.cumsum(quantities.sizes)[:-1])
    return [_table(known[k], points[k], extremes.ends[k], covers[k]) for k in blocks]


def _in_game(
    found: EstimatedSet,
    listed: Sequence[Outcome],
    estimates: Floats,
    prob: float,
    posterior: Played | None,
    notes: list[str],
) -> tuple[list[pd.DataFrame], float]:
    """One scenario's outcomes on the data's branch, and the share of draws in which that folds."""
    admissible, theta = found.model.admissible, found.theta
    estimates, failures = successes(estimates[..., None])
    redrawn = Played.of(admissible.origin + estimates[..., 0] @ admissible.basis.T, found.model)
    draws = posterior or redrawn
    values, points = over(listed, draws), over(listed, Played.of(theta[None], found.model))
    folded, reached = np.isnan(np.hstack(values)).any(axis=1), not np.isnan(points[0]).any()
    notes += failures + fold_notes(listed[0], theta, folded)
    alone = not found.geometry.flat and len(found.points) == 1
    tables = [
        _table(
            alone and reached,
            at[0],
            np.tile(at.T, 2) * (alone or np.nan),
            intervals(own, prob) * (alone or np.nan),
        )
        for at, own in zip(points, values, strict=True)
    ]
    if reached and not alone:
        lasting = ~np.isnan(over(listed[:1], redrawn)[0]).any(axis=1)
        try:
            tables = _bounded(found, listed, estimates[lasting, :, 0], prob, bool(posterior), notes)
        except ConvergenceError as error:
            notes.append(f"There are no bounds on the counterfactual '{listed[0].name}'. {error}")
        for table, own in zip(tables, values, strict=True) if posterior else ():
            _overlay(table, own, prob)
    known = tables[0]["identified"].to_numpy() | alone
    if not listed[0].change.differences:
        tables[0] = tables[0].join(taylor_columns(listed[0], theta, draws, known, prob))
    if listed[0].change.all_equilibria:
        ranges, more = over_equilibria(listed, theta)
        tables = [table.join(own) for table, own in zip(tables, ranges, strict=True)]
        notes += more
    return tables, float(folded.mean() if len(folded) else not reached)


def _differences(found: EstimatedSet, changed: Primitives) -> list[str]:
    """What a scenario changes that Arcidiacono and Miller's theorem 6 does not cover."""
    model, theta = found.model, found.theta
    # A temporary change repeats the baseline's states, so pairs are matched by state and action.
    before = model.pair_at[changed.pairs.states % model.space.size, changed.actions]
    pairs, words = np.flatnonzero(before >= 0), []
    factors = [m.discount if m.patience is None else m.patience for m in (model, changed)]
    if not np.array_equal(factors[0].value(theta), factors[1].value(theta)):
        words.append("the discount factor")
    for name, law in model.laws.items():
        marks = np.random.default_rng(0).uniform(size=len(model.space.grids[name]))
        old, new = (
            np.append(np.bincount(w.origin, w.probabilities.value(theta) * marks[w.target]), 0)[
                m.contexts(w)
            ]
            for m, w in ((model, law), (changed, changed.laws[name]))
        )
        words += [f"the law of '{name}'"] * (
            not np.allclose(old[before[pairs]], new[pairs], 0, 1e-12)
        )
    shift: Quantities = of_term(changed.payoffs.take(pairs) - model.payoffs.take(before[pairs]))
    if not found.geometry.identified(shift).all():
        words.append("payoffs by an amount that is not identified")
    return words


def _reason(found: EstimatedSet, change: Change) -> str:
    if not found.geometry.flat:
        return "differs between separate points that fit equally well."
    if found.model.is_game:
        return (
            f"has an effect that depends on what these data leave open: "
            f"{listing(found.geometry.unidentified)}. In a game even a known change in payoffs "
            "can, since it moves the rivals."
        )
    words = dict.fromkeys(w for s in change.scenarios for w in _differences(found, s.model))
    causes = [f"changes {' and '.join(words)}"] * bool(words)
    if found.model.latent:
        causes.append("rests on types or hidden states that the histories do not pin down")
    if not found.geometry.form.seen.all():
        causes.append("involves states that the data never show")
    return (
        f"{' and '.join(causes or ['moves what the choices do not reveal'])}, so its effect "
        f"depends on what these data leave open: {listing(found.geometry.unidentified)}."
    )


def side_by_side(
    own: Counterfactuals, others: Mapping[str, Counterfactuals], notes: Sequence[str]
) -> Counterfactuals:
    """The same changes in the model as it is, and under each normalisation."""
    results = {"none": own, **others}
    tables = {
        name: {
            kind: pd.concat(
                [r._tables[name][kind].assign(normalization=k) for k, r in results.items()],
                ignore_index=True,
            )
            for kind in kinds
        }
        for name, kinds in own._tables.items()
    }
    theirs = [
        f"Under '{k}': {note}"
        for k, r in others.items()
        for note in r.warnings
        if note not in own.warnings
    ]
    return Counterfactuals(
        tables, own._asked, own.reasons, own.prob, (*own.warnings, *notes, *theirs), own.folded
    )
