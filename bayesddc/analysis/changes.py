"""From an estimated set to the outcomes of some changes, with the reason for any bounds."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesddc.analysis.counterfactuals import NUMBERS, TITLES, Counterfactuals
from bayesddc.analysis.outcomes import outcomes_of, over
from bayesddc.analysis.quantities import Quantities, of_term
from bayesddc.analysis.sets.estimated import EstimatedSet, successes
from bayesddc.analysis.sets.regions import shortest_covers
from bayesddc.errors import InputError, listing
from bayesddc.kernels.jit import Floats
from bayesddc.model.counterfactual import Change
from bayesddc.model.primitives import Primitives


def counterfactuals(
    found: EstimatedSet,
    changes: Sequence[Change],
    estimates: Floats,
    prob: float,
    notes: Sequence[str],
    posterior: Floats | None = None,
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
    # All changes are bounded together, since their extremes mostly lie at the same few points.
    first, *rest = (part.quantities for part in listed)
    quantities = sum(rest, first)
    owners = [f"the {TITLES[part.kind]} under '{part.name}'" for part in listed]
    extremes = found.extremes(quantities, np.repeat(owners, quantities.sizes).tolist())
    known = extremes.identified & (extremes.ends[:, 0] == extremes.ends[:, 1])
    covers = np.full(extremes.ends.shape, np.nan)
    if posterior is None or not known.all():
        draws, failures = successes(found.follow(extremes, quantities, estimates))
        covers, notes = shortest_covers(draws, prob), notes + failures
    points = quantities.at(model.admissible, found.surface.centre)[0]
    blocks = np.split(np.arange(len(quantities)), np.cumsum(quantities.sizes)[:-1])
    pieces: dict[str, dict[str, list[pd.DataFrame]]] = {change.name: {} for change in changes}
    if posterior is not None:
        wanted = [k for k, rows in enumerate(blocks) if known[rows].any()]
        for k, values in zip(wanted, over([listed[k] for k in wanted], posterior), strict=True):
            intervals = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
            covers[blocks[k]] = np.where(known[blocks[k], None], intervals.T, covers[blocks[k]])
    for part, rows in zip(listed, blocks, strict=True):
        table = part.labels.assign(
            **part.at,
            identified=known[rows],
            baseline=part.unchanged(found.theta),
            estimate=points[rows],
        )
        table[["set_lower", "set_upper"]] = extremes.ends[rows]
        if len(estimates) or posterior is not None:
            table[["lower", "upper"]] = covers[rows]
        pieces[part.name].setdefault(part.kind, []).append(table)
    tables = {
        name: {kind: pd.concat(some, ignore_index=True) for kind, some in kinds.items()}
        for name, kinds in pieces.items()
    }
    reasons = {
        change.name: _reason(found, change)
        for change in changes
        if not all(table["identified"].all() for table in tables[change.name].values())
    }
    if reasons:
        notes.append(
            f"Only bounded, not identified: the counterfactual {listing(reasons)}. An 'estimate' "
            "there is one point of a set that fits equally well, so report the set. "
            + " ".join(f"'{name}' {reason}" for name, reason in reasons.items())
        )
    return Counterfactuals(tables, ranges, reasons, prob, tuple(dict.fromkeys(notes)))


def _differences(found: EstimatedSet, changed: Primitives) -> list[str]:
    """What a scenario changes that Arcidiacono and Miller's theorem 6 does not cover."""
    model, theta = found.model, found.theta
    # A temporary change repeats the baseline's states, so pairs are matched by state and action.
    before = model.pair_at[changed.pairs.states % model.space.size, changed.actions]
    pairs, words = np.flatnonzero(before >= 0), []
    if changed.discount.value(theta) != model.discount.value(theta):
        words.append("the discount factor")
    for name, law in model.laws.items():
        marks = np.random.default_rng(0).uniform(size=len(model.space.grids[name]))
        old, new = (
            np.append(np.bincount(w.origin, w.chances.value(theta) * marks[w.target]), 0)[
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
    words = dict.fromkeys(w for s in change.scenarios for w in _differences(found, s.model))
    causes = [f"changes {' and '.join(words)}"] * bool(words)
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
        tables, own._along, own.reasons, own.prob, (*own.warnings, *notes, *theirs)
    )
