"""A panel as distinct histories, for a model with types or hidden states.

A history's likelihood is the sum of its paths, over that of its *start*'s own paths. The second
makes the types' weights sum to one, given whatever of the first state is taken as given.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from bayesddc.data.counts import Counts, count, impossible, moves_of, oddities, require_space
from bayesddc.data.observed import observed
from bayesddc.data.panel import Rows
from bayesddc.data.trellis import IMPOSSIBLE, Layout, Sums, Tables, Trellis, joined
from bayesddc.errors import DataError, counted
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.limits import Limit
from bayesddc.model.latent import Latent, Population
from bayesddc.model.laws import Law, runs
from bayesddc.model.long_run import LongRun
from bayesddc.model.primitives import Primitives
from bayesddc.model.term import Term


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


def telling(model: Primitives) -> list[Law]:
    """The observed states' laws whose moves are evidence: those free, or moved by the unseen."""
    lacking = set(model.latent.lacking if model.latent else ())
    return [
        law
        for law in model.laws.values()
        if law.name not in lacking and (law.reads & lacking or not law.chances.constant)
    ]


def _distinct(*columns: Indices | Floats) -> tuple[Indices, Indices]:
    """One row for each distinct combination, and which of those each row is."""
    key = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, places = np.unique(column, return_inverse=True)
        key = np.unique(key * len(values) + places, return_inverse=True)[1]
    return np.unique(key, return_index=True, return_inverse=True)[1:]


@dataclass(frozen=True, eq=False)
class _Record:
    """The rows in order of unit and period, each with what is known of the next."""

    rows: Rows
    order: Indices
    heads: Indices  # where each unit begins
    missed: Indices  # periods before the unit's next row, or -1 after its last

    @classmethod
    def of(cls, rows: Rows, latent: Latent) -> "_Record":
        what = "Hidden states" if latent.names else "Types"
        if rows.unit is None:
            raise DataError(
                f"{what} show only in what one unit does over time, so the data need a 'unit' "
                "column. Name it under [data], or in read_panel."
            )
        timed = latent.names or latent.long_run or latent.log_odds is not None
        if rows.time is None and timed and len(rows.units) < len(rows.state):
            raise DataError(
                "This model needs to know which of a unit's rows comes first, so the data need a "
                "'time' column. Name it under [data], or in read_panel."
            )
        time = np.zeros(len(rows.state), int) if rows.time is None else rows.time
        order = np.lexsort((time, rows.unit))
        last = np.diff(rows.unit[order], append=-1) != 0
        missed = np.where(last, -1, np.diff(time[order], append=0) - 1)
        record = cls(rows, order, np.flatnonzero(np.roll(last, 1)), missed)
        for name, values in {"weight": rows.weight, **rows.measured}.items():
            record.require_steady(name, values)
        return record

    def require_steady(self, name: str, values: Floats) -> None:
        rows, heads = self.rows, self.order[self.heads]
        assert rows.unit is not None
        for k in np.flatnonzero(np.isnan(values))[:1]:
            raise DataError(f"The trait '{name}' has no value in {rows.at(k)}. Give it one.")
        for k in np.flatnonzero(values != values[heads[rows.unit]])[:1]:
            reason = (
                "A weight counts whole histories" if name == "weight" else "It is a unit's trait"
            )
            raise DataError(
                f"The {name} of unit {rows.units[rows.unit[k]]} changes between "
                f"{rows.at(heads[rows.unit[k]])} and {rows.at(k)}. {reason}, so give it one value "
                "in all of a unit's rows."
            )

    @cached_property
    def state(self) -> Indices:
        return self.rows.state[self.order]

    @cached_property
    def action(self) -> Indices:
        return self.rows.action[self.order]

    @cached_property
    def following(self) -> Indices:
        """The state in the very next period, or -1."""
        return np.where(self.missed == 0, np.roll(self.state, -1), -1)


def _seen(layout: Layout, record: _Record, picks: Indices) -> tuple[Indices, Sums]:
    """For some rows, by type and hidden value: the market's pair, and what the row shows."""
    latent, market = layout.latent, layout.model.market
    pairs = market.pair_at[latent.states[record.state[picks]], record.action[picks, None, None]]
    following = np.repeat(record.following[picks], pairs[0].size)
    total = layout.choices(pairs := pairs.ravel())
    for law in (one for one in telling(layout.model) if not one.common):
        contexts = market.contexts(law)[pairs]
        moved = (pairs >= 0) & (following >= 0) & (contexts >= 0)
        found = np.where(moved, law.find(contexts, latent.shown.places(law.name, following)), -1)
        total = total.plus(layout.entries(law, found))
        total.offset[moved & (found < 0)] += IMPOSSIBLE
    return pairs, total


def _opening(layout: Layout, kinds: Indices, states: Indices) -> Sums:
    """The log of the weight with which some kinds of start begin in some states."""
    latent, edges = layout.latent, layout.edges
    types = latent.parts[1][states]
    never = ~latent.weights.varies & (latent.weights.offset == 0)
    total = layout.picked(edges[1] + types, IMPOSSIBLE * never[types])
    if latent.log_odds is not None:
        total = total.plus(layout.picked(edges[3] + kinds * latent.count + types))
    return total.plus(layout.picked(edges[2] + states)) if edges[3] > edges[2] else total


def _openings(layout: Layout, firsts: Indices, never: Mask, whole: bool) -> Tables:
    """A table for each kind of start and type: into its first state or, if ``whole``, summed.

    Under ``ergodic`` the sum is over every first state with the same common states.
    """
    latent, shown = layout.latent, layout.latent.shown
    kinds, (_, count, hidden) = np.arange(len(firsts)), latent.states.shape
    common = [law.name for law in layout.model.laws.values() if law.common]
    if whole and (latent.initial == "given" or (latent.initial == "ergodic" and not common)):
        sums = _opening(layout, np.repeat(kinds, count), latent.states[firsts, :, 0].ravel())
        kept = np.ones(layout.edges[-1])
        kept[layout.edges[2] : layout.edges[3]] = 0  # the starts sum to one
        sums, owner = Sums((sums.matrix * kept).tocsr(), sums.offset), np.arange(len(sums.offset))
        return Tables(sums, owner, 0 * owner, 0 * owner, len(owner), 1)
    if whole and latent.initial == "ergodic":
        every = np.arange(shown.size)
        same = [shown.places(k, firsts)[:, None] == shown.places(k, every) for k in common]
        kinds, firsts = np.nonzero(np.all(same, axis=0))
    states = latent.states[firsts].ravel()
    sums = _opening(layout, np.repeat(kinds, count * hidden), states)
    sums.offset[never[states]] += IMPOSSIBLE
    owner = np.repeat(kinds, count * hidden) * count + latent.parts[1][states]
    target = latent.parts[2][states] * (not whole)
    return Tables(sums, owner, 0 * owner, target, (kinds[-1] + 1) * count, 1 if whole else hidden)


def _row_tables(layout: Layout, record: _Record, picks: Indices, way: str) -> Tables:
    """A table for each of some rows and each type: to the end, the hidden states or all states."""
    (pairs, sums), hidden = _seen(layout, record, picks), layout.latent.states.shape[2]
    rows, target, width = np.arange(len(pairs)), 0 * pairs, 1
    if way != "end":
        rows, target, moves, width = _onward(layout, pairs, way)
        sums = sums.take(rows).plus(moves)
    return Tables(sums, rows // hidden, rows % hidden, target, len(pairs) // hidden, width)


def _onward(layout: Layout, pairs: Indices, way: str) -> tuple[Indices, Indices, Sums, int]:
    latent, market = layout.latent, layout.model.market
    laws = [law for law in market.laws.values() if way == "all" or law.name in latent.names]
    rows, reached, moves = layout.moves(pairs, laws)
    if way != "all":
        return rows, latent.parts[2][reached], moves, latent.states.shape[2]
    if market.horizon:
        period = market.space.places("t", market.pairs.states[pairs[rows]]) + 1
        reached += period % market.horizon * market.space.strides["t"]
        moves.offset[period == market.horizon] += IMPOSSIBLE
    return rows, reached, moves, market.space.size


def _gap_tables(layout: Layout, arrivals: Indices, way: str) -> list[Tables]:
    """By type: a period that is not seen, and then the arrival in each of some shown states."""
    latent, market = layout.latent, layout.model.market
    _, types, hidden = latent.parts
    if way != "all":  # any pair with these hidden values will do
        states = market.pairs.states[market.moving]
        pairs = market.moving[_distinct(types[states], hidden[states])[0]]
        rows, target, sums, width = _onward(layout, pairs, way)
        states = market.pairs.states[pairs[rows]]
        return [Tables(sums, types[states], hidden[states], target, latent.count, width)]
    rows, target, moves, width = _onward(layout, np.arange(len(market.pairs)), way)
    states, ends = market.pairs.states[rows], latent.states[arrivals].ravel()
    size, nothing = latent.states.shape[2], layout.picked(0 * ends - 1)
    return [
        Tables(
            layout.choices(rows).plus(moves), types[states], states, target, latent.count, width
        ),
        Tables(nothing, np.arange(len(ends)) // size, ends, hidden[ends], len(ends) // size, size),
    ]


def bridged(model: Primitives) -> bool:
    """Whether hidden states move with something that a gap hides too."""
    assert model.latent is not None
    space, shown = model.market.space, model.latent.shown
    seen = {*shown.grids, *shown.own, *space.actions, "action"}
    return any(model.laws[name].reads & seen for name in model.latent.names)


def _filtered(
    layout: Layout, record: _Record, opening: Tables, kind: Indices, told: Indices
) -> tuple[list[Tables], Indices, Indices, Indices]:
    """The tables; each unit's steps, end to end, and where they start; and each row's step."""
    count, across, missed = layout.latent.count, bridged(layout.model), record.missed
    gap = (missed > 0) & across
    lengths = 1 + np.maximum(missed, 0) + gap
    lengths[record.heads] += 1
    if lengths.sum() * count > Limit.MOVES.most:
        raise DataError(
            f"With the periods in their gaps, the histories have {lengths.sum():,} steps, which is "
            "too many. Check that 'time' counts periods, one by one."
        )
    ends = lengths.cumsum()
    own = ends - np.maximum(missed, 0) - gap - 1
    parts, steps = [opening], np.full(ends[-1], -1)
    steps[own[record.heads] - 1] = kind
    for way, some in {"end": missed < 0, "hidden": (missed >= 0) & ~gap, "all": gap}.items():
        if len(rows := np.flatnonzero(some)):
            picks, symbol = _distinct(record.state[rows], record.action[rows], told[rows])
            steps[own[rows]] = sum(part.tables for part in parts) // count + symbol
            parts.append(_row_tables(layout, record, rows[picks], way))
    if (missed > 0).any():
        arrivals, which = np.unique(np.roll(record.state, -1)[gap], return_inverse=True)
        steps[steps < 0] = (idle := sum(part.tables for part in parts) // count)
        steps[ends[gap] - 1] = idle + 1 + which
        parts += _gap_tables(layout, arrivals, "all" if across else "hidden")
    starts = own[record.heads] - 1
    return parts, steps, starts, own - np.repeat(starts, np.diff(record.heads, append=len(own)))


def _alike(symbols: Indices, starts: Indices, ordered: bool) -> tuple[Indices, Indices]:
    """The distinct runs of symbols, by a random hash of 64 bits."""
    random = np.random.default_rng(0)
    marks = random.integers(2**64, size=symbols.max() + 1, dtype=np.uint64)[symbols]
    if ordered:
        place = np.arange(len(symbols)) - np.repeat(starts, np.diff(starts, append=len(symbols)))
        marks *= random.integers(2**64, size=place.max() + 1, dtype=np.uint64)[place] | np.uint64(1)
    return np.unique(np.add.reduceat(marks, starts), return_index=True, return_inverse=True)[1:]


def _trellis(
    layout: Layout, record: _Record, firsts: Indices, kind: Indices, never: Mask
) -> tuple[Trellis, Indices, Indices, Indices]:
    """The paths; a unit with each history; each unit's history; and each row's step."""
    latent, count = layout.latent, layout.latent.count
    opening, totals = (_openings(layout, firsts, never, whole) for whole in (False, True))
    told = 0 * record.state
    for law in (one for one in telling(layout.model) if not one.common):
        told += latent.shown.places(law.name, record.following) * latent.shown.strides[law.name]
    told = np.where(record.following < 0, -1, told) * bool(telling(layout.model))
    if latent.names:
        parts, steps, starts, step = _filtered(layout, record, opening, kind, told)
        units, history = _alike(steps, starts, ordered=True)
        starts, lengths = starts[units], np.diff(starts, append=len(steps))[units]
    else:
        picks, symbol = _distinct(record.state, record.action, told)
        symbols = np.insert(symbol + len(firsts), record.heads, kind)
        heads = record.heads + np.arange(len(kind))
        units, history = _alike(symbols, heads, ordered=False)
        lengths = np.diff(heads, append=len(symbols))[units]
        owners, own_rows = runs(heads[units], lengths)
        places = owners, symbols[own_rows]
        shape = len(units), len(firsts) + len(picks)
        counts = scipy.sparse.csr_array((np.ones(lengths.sum()), places), shape=shape)
        each = scipy.sparse.kron(counts, scipy.sparse.eye_array(count), format="csr")
        sums = joined([opening.sums, _seen(layout, record, picks)[1]]).mixed(each)
        step, owner = 0 * symbol, np.arange(len(sums.offset))
        if len(totals.owner) == totals.tables:
            return Trellis(joined([sums, totals.sums]), None), units, history, step
        parts = [Tables(sums, owner, 0 * owner, 0 * owner, len(owner), 1)]
        starts = steps = np.arange(len(units))
        lengths = np.ones(len(units), int)
    sizes = np.repeat(lengths, count)
    types = np.repeat(np.tile(np.arange(count), len(units)), sizes)
    taken = steps[runs(np.repeat(starts, count), sizes)[1]] * count + types
    last = sum(part.tables for part in parts) + np.arange(totals.tables)
    start = np.cumsum([0, *sizes, *np.ones(totals.tables, int)])
    return Trellis.of([*parts, totals], start, np.append(taken, last)), units, history, step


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


def _moves(record: _Record, model: Primitives) -> tuple[list[tuple[Law, Indices]], list[str]]:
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
        if law.name in latent.lacking or law.reads & set(latent.lacking):
            continue
        origin, reached, found = moves_of(whole, market, law, (before, after))
        free = not law.chances.constant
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
    record = _Record.of(
        replace(rows, measured={k: rows.measured[k] for k in latent.traits}), latent
    )
    shared, notes = _moves(record, model)
    heads = record.order[record.heads]
    matters = latent.long_run or latent.start is not None or latent.log_odds is not None
    picks, kind = _distinct(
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
    trellis, units, history, step = _trellis(layout, record, firsts, kind, never)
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


def tally(rows: Rows, model: Primitives) -> Counts:
    """A panel's counts or, if the model has something unseen, its histories."""
    if not model.listed:
        return observed(rows, model).counts
    return histories(rows, model) if model.latent else count(rows, model)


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
        raise DataError(
            f"The first state of {unit} ({rows.space.describe(rows.state[wrong[0]])}) never occurs "
            "in the long run, so it cannot have come from that distribution. Use initial = "
            "'given', with 'initial' probabilities for any hidden state."
        )
    raise DataError(
        f"No type or path of hidden states allows the history of {unit}: the laws or [allowed] "
        f"rule out each one ({counted(len(wrong), 'kind')} of history in all). "
        "Correct the data, or relax the model."
    )
