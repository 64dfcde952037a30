"""A panel as distinct histories, for a model with types or hidden states.

A history's likelihood is the sum of its paths, over that of its *start*'s own paths. The second
makes the types' weights sum to one, given whatever of the first state is taken as given.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from bayesddc.data.moves import impossible, moves_of, oddities
from bayesddc.data.panel import Rows
from bayesddc.errors import DataError, counted
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.likelihood.counts import Counts, require_space
from bayesddc.likelihood.record import Record, distinct_rows
from bayesddc.likelihood.steps import bridged, trellis_of
from bayesddc.likelihood.trellis import IMPOSSIBLE, Layout, Trellis
from bayesddc.model.language.term import Term
from bayesddc.model.primitives import Primitives
from bayesddc.model.states.latent import Population
from bayesddc.model.states.laws import Law
from bayesddc.solvers.long_run import LongRun


@dataclass(frozen=True, eq=False)
class Histories(Counts):
    """The cells are the histories, and then the ``shared`` moves of common states."""

    layout: Layout
    trellis: Trellis  # the histories' paths, and then the starts'
    start: Indices  # of each history
    history: Indices  # of each unit
    shared: Indices  # places in the logs
    odds: Term
    chain: LongRun | None
    step: Indices  # of each row, counted along its history's paths
    expected: Floats | None = None  # by pair, at some estimate

    @property
    def model(self) -> Primitives:
        """The model, which knows these units' traits."""
        return self.layout.model

    @property
    def choices(self) -> Floats:
        """The count of each pair, with each unit shared out among its types and hidden states."""
        return self._even if self.expected is None else self.expected

    @cached_property
    def _even(self) -> Floats:
        paths, work = self.trellis.forward(np.zeros(self.layout.edges[-1]))
        possible = (paths > IMPOSSIBLE / 2).reshape(-1, self.model.types)
        sizes = np.zeros(len(possible))
        sizes[: len(self.start)] = self.cells[: len(self.start)]
        weights = possible * (sizes / np.maximum(possible.sum(axis=1), 1))[:, None]
        return self.trellis.expected(work, weights.ravel())[: len(self.model.pairs)]


def completed(rows: Rows, model: Primitives) -> Rows:
    """The rows with some type and hidden values filled in, of those that allow their actions."""
    latent, market = model.latent, model.market
    if latent is None:
        return rows
    pairs = market.pair_at[latent.states].max(axis=(1, 2))[rows.state, rows.action]
    for k in np.flatnonzero(pairs < 0)[:1]:
        raise DataError(
            f"The action in {rows.at(k)} is '{rows.space.action_words(rows.action[k])}', which "
            f"[allowed] forbids where {rows.space.describe(rows.state[k]) or 'it is taken'}, "
            "whatever is unseen. Correct the data, or relax the rule."
        )
    return replace(rows, space=market.space, state=market.pairs.states[pairs])


def _moves(record: Record, model: Primitives) -> tuple[list[tuple[Law, Indices]], list[str]]:
    """The common states' free moves, and what is odd about any state's."""
    latent, market, rows = model.latent, model.market, record.rows
    assert latent is not None
    whole = completed(rows, model)
    before = record.order[np.flatnonzero(record.missed == 0)]
    after = record.order[np.flatnonzero(record.missed == 0) + 1]
    shared, notes = [], oddities(whole, market, before, after)
    for k in record.order[(record.missed >= 0) & market.ends[record.action]][: len(latent.names)]:
        raise DataError(
            f"The action in {rows.at(k)} is final, so no hidden state follows it, but the unit has "
            "later rows. Leave those out with 'keep'."
        )
    for law in model.laws.values():
        if law.name in latent.unobserved or law.reads & set(latent.unobserved):
            continue
        origin, reached, found = moves_of(whole, market, law, (before, after))
        free = not law.probabilities.constant
        notes += impossible(whole, law, origin[found < 0], reached[found < 0], free)
        shared += [(law, found)] * (free and law.common)
    if (gaps := int((record.missed > 0).sum())) and not bridged(model):
        notes.append(
            f"The histories have {counted(gaps, 'gap')}. The state after one is taken as given, as "
            "if it said nothing more of what is unseen. If choices move it, that is not quite so."
        )
    return shared, notes


def histories(rows: Rows, model: Primitives) -> Histories:
    """Gather a panel's histories, and refuse any that the model cannot have produced."""
    latent = model.latent
    assert latent is not None
    require_space(rows, model)
    for name in (name for name in latent.traits if name not in rows.measured):
        raise DataError(f"The panel was read without the trait '{name}'. Read it with this model.")
    chain = LongRun.of(model) if latent.long_run else None
    record = Record.of(replace(rows, measured={k: rows.measured[k] for k in latent.traits}), latent)
    shared, notes = _moves(record, model)
    heads = record.order[record.heads]
    matters = latent.long_run or latent.start is not None or latent.log_odds is not None
    picks, kind = distinct_rows(
        rows.state[heads] * matters, *(rows.measured[name][heads] for name in latent.traits)
    )
    traits = {name: rows.measured[name][heads[picks]] for name in latent.traits}
    firsts, weights = rows.state[heads[picks]], rows.weight[heads]
    odds = Term(np.empty(0))
    if latent.log_odds is not None:
        population = Population(firsts, traits, np.bincount(kind, weights))
        model = replace(model, latent=replace(latent, population=population))
        odds = latent.odds(firsts, traits)
        for k in np.flatnonzero(~np.isfinite(odds.offset))[:1]:
            line = rows.at(heads[picks[k // latent.count]])
            raise DataError(f"'log_odds' is {odds.offset[k]} for the unit in {line}. Guard it.")
    never = np.zeros(model.market.space.size, bool) if chain is None else ~chain.recurrent
    if latent.start is not None:
        never = ~latent.start.varies & (latent.start.offset == 0)
    layout = Layout(model, len(odds) // latent.count)
    trellis, units, history, step = trellis_of(layout, record, firsts, kind, never)
    _require_possible(trellis, layout, rows, heads[units], never)
    places = [layout.firsts[law.name] + found for law, found in shared]
    moved, times = np.unique(np.concatenate([heads[:0], *places]), return_counts=True)
    size = len(units) + len(moved)
    entries = (weights, history, np.arange(len(heads) + 1))
    return Histories(
        scipy.sparse.csr_array(entries, shape=(len(heads), size)),
        np.ones(len(heads)),
        np.append(np.zeros(len(units)), times),
        np.arange(size),
        0,
        (),
        tuple(notes),
        layout,
        trellis,
        kind[units],
        history,
        moved,
        odds,
        chain,
        step[np.argsort(record.order)],
    )


def _require_possible(
    trellis: Trellis, layout: Layout, rows: Rows, heads: Indices, never: Mask
) -> None:
    latent = layout.latent
    paths = trellis.forward(np.zeros(layout.edges[-1]))[0].reshape(-1, latent.count)[: len(heads)]
    if not len(wrong := np.sort(heads[~(paths.max(axis=1) > IMPOSSIBLE / 2)])):
        return
    assert rows.unit is not None
    unit = f"unit {rows.units[rows.unit[wrong[0]]]}, from {rows.at(wrong[0])}"
    if latent.long_run and never[latent.states[rows.state[wrong[0]]]].all():
        remedy = "Write initial = 'given' under [types]."
        if latent.names:
            remedy = (
                "Under each hidden state give the probability of each first value, as initial = "
                "[0.5, 0.5], and take out any 'initial' under [types]."
            )
        raise DataError(
            f"The first state of {unit} ({rows.space.describe(rows.state[wrong[0]])}) never occurs "
            "in the long run, so it cannot have come from that distribution. " + remedy
        )
    raise DataError(
        f"No type or path of hidden states allows the history of {unit}: the laws or [allowed] "
        f"rule out each one ({counted(len(wrong), 'kind')} of history in all). "
        "Correct the data, or relax the model."
    )
