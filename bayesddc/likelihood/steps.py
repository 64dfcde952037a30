"""From each unit's rows to its steps through the trellis.

A *step* names one of the filter's tables: an opening, what one row shows, or a period in a gap.
Rows that show the same share a table, and units that take the same steps share a history.
"""

import numpy as np
import scipy.sparse

from bayesddc.errors import DataError
from bayesddc.kernels.jit import Indices, Mask
from bayesddc.likelihood.record import Record, distinct_rows
from bayesddc.likelihood.trellis import IMPOSSIBLE, Layout, Sums, Tables, Trellis, joined
from bayesddc.limits import Limit
from bayesddc.model.primitives import Primitives
from bayesddc.model.states.laws import Law, concatenate_ranges


def telling(model: Primitives) -> list[Law]:
    """The observed states' laws whose moves are evidence: those free, or moved by the unseen."""
    lacking = set(model.latent.unobserved if model.latent else ())
    return [
        law
        for law in model.laws.values()
        if law.name not in lacking and (law.reads & lacking or not law.probabilities.constant)
    ]


def bridged(model: Primitives) -> bool:
    """Whether hidden states move with something that a gap hides too."""
    assert model.latent is not None
    space, shown = model.market.space, model.latent.observed_space
    seen = {*shown.grids, *shown.per_player, *space.actions, "action"}
    return any(model.laws[name].reads & seen for name in model.latent.names)


def _seen(layout: Layout, record: Record, picks: Indices) -> tuple[Indices, Sums]:
    """For some rows, by type and hidden value: the market's pair, and what the row shows."""
    latent, market = layout.latent, layout.model.market
    pairs = market.pair_at[latent.states[record.state[picks]], record.action[picks, None, None]]
    following = np.repeat(record.following[picks], pairs[0].size)
    total = layout.choices(pairs := pairs.ravel())
    for law in (one for one in telling(layout.model) if not one.common):
        contexts = market.contexts(law)[pairs]
        moved = (pairs >= 0) & (following >= 0) & (contexts >= 0)
        found = np.where(
            moved, law.find(contexts, latent.observed_space.places(law.name, following)), -1
        )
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
    latent, shown = layout.latent, layout.latent.observed_space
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


def _row_tables(layout: Layout, record: Record, picks: Indices, way: str) -> Tables:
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
        pairs = market.moving[distinct_rows(types[states], hidden[states])[0]]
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


def _filtered(
    layout: Layout, record: Record, opening: Tables, kind: Indices, told: Indices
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
            picks, symbol = distinct_rows(record.state[rows], record.action[rows], told[rows])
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


def trellis_of(
    layout: Layout, record: Record, firsts: Indices, kind: Indices, never: Mask
) -> tuple[Trellis, Indices, Indices, Indices]:
    """The paths; a unit with each history; each unit's history; and each row's step."""
    latent, count = layout.latent, layout.latent.count
    opening, totals = (_openings(layout, firsts, never, whole) for whole in (False, True))
    told = 0 * record.state
    for law in (one for one in telling(layout.model) if not one.common):
        told += (
            latent.observed_space.places(law.name, record.following)
            * latent.observed_space.strides[law.name]
        )
    told = np.where(record.following < 0, -1, told) * bool(telling(layout.model))
    if latent.names:
        parts, steps, starts, step = _filtered(layout, record, opening, kind, told)
        units, history = _alike(steps, starts, ordered=True)
        starts, lengths = starts[units], np.diff(starts, append=len(steps))[units]
    else:
        picks, symbol = distinct_rows(record.state, record.action, told)
        symbols = np.insert(symbol + len(firsts), record.heads, kind)
        heads = record.heads + np.arange(len(kind))
        units, history = _alike(symbols, heads, ordered=False)
        lengths = np.diff(heads, append=len(symbols))[units]
        owners, own_rows = concatenate_ranges(heads[units], lengths)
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
    taken = steps[concatenate_ranges(np.repeat(starts, count), sizes)[1]] * count + types
    last = sum(part.tables for part in parts) + np.arange(totals.tables)
    start = np.cumsum([0, *sizes, *np.ones(totals.tables, int)])
    return Trellis.of([*parts, totals], start, np.append(taken, last)), units, history, step
