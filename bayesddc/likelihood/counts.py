"""A panel collapsed to counts, so that a likelihood's cost does not depend on its rows.

A *cell* is something that can be observed: first each pair of a state and an allowed action,
then each entry of each law that holds free parameters, and then the cells of ``measured``. The
log-likelihood is the sum over cells of the count times the log-probability.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from bayesddc.data.moves import (
    all_possible,
    consecutive_rows,
    impossible,
    impossible_for_any,
    moves_of,
    oddities,
)
from bayesddc.data.panel import Rows, downcast
from bayesddc.errors import DataError, InputError, counted
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.likelihood.measured import Measured
from bayesddc.model.primitives import Primitives
from bayesddc.model.states.laws import Law


@dataclass(frozen=True, eq=False)
class Counts:
    """Counts by cell, and their split into the groups that cross-validation leaves out.

    A group is a unit or, where there are none, one observation; then row g of ``groups`` stands
    for ``repeats[g]`` identical groups. Moves of common states belong to no group.
    """

    groups: scipy.sparse.csr_array
    repeats: Floats
    common: Floats
    block: Indices  # cells with the same block are the outcomes of one state or one context
    pairs: int
    measured: tuple[Measured, ...]
    warnings: tuple[str, ...]

    @property
    def discrete(self) -> int:
        """How many cells are choices or moves."""
        return len(self.block) - sum(len(part.block) for part in self.measured)

    @cached_property
    def cells(self) -> Floats:
        """The count of each cell."""
        return self.repeats @ self.groups + self.common

    @property
    def choices(self) -> Floats:
        """The count of each pair."""
        return self.cells[: self.pairs]

    def redraw(self, random: np.random.Generator, unit_weights: Floats | None) -> Floats:
        """Counts by cell under the Bayesian bootstrap."""
        weights = bootstrap_weights(random, self.repeats, unit_weights)
        return self._by_cell @ weights + random.gamma(self.common)

    @cached_property
    def _by_cell(self) -> scipy.sparse.csr_array:
        return self.groups.T.tocsr()

    def exposure(self, cells: Floats) -> Floats:
        """For each cell, the total of its block."""
        return np.bincount(self.block, cells)[self.block]


class Ledger:
    """Counts in the making. It numbers the cells, and notes the rows that count in each."""

    def __init__(self, rows: Rows, model: Primitives, pair: Indices, weight: Floats) -> None:
        """Begin with the choices: a pair and a weight for each player in each row."""
        chooser = np.repeat(downcast(np.arange(len(rows.state))), max(len(rows.space.players), 1))
        self._rows, self._pairs = rows, len(model.pairs)
        self._blocks = [model.pairs.states]
        self._entries = [(chooser, pair, weight)]
        self._common = [np.empty(0, int)]
        self._measured: list[Measured] = []

    @property
    def _size(self) -> int:
        return sum(map(len, self._blocks))

    def add_moves(self, law: Law, origin: Indices, reached: Indices, found: Indices) -> None:
        """A free law's cells, with its moves as ``moves_of`` gives them."""
        cells = self._size + found
        if law.common:
            self._common.append(cells)
        else:
            self._entries.append((reached, cells, self._rows.weight[[origin, reached]].min(axis=0)))
        self._blocks.append(self._blocks[-1][-1] + 1 + law.origin)

    def add_measured(self, taken: Indices, part: Measured, cells: Indices) -> None:
        """A measurement's cells, as ``Measured.of`` gives them. They come after every law's."""
        self._entries.append((taken, self._size + cells, self._rows.weight[taken]))
        self._blocks.append(max(block.max() for block in self._blocks) + 1 + part.block)
        self._measured.append(part)

    def counts(self, warnings: list[str], by_cell: bool = False) -> Counts:
        """The totals. With ``by_cell`` each choice, move or measurement is a group of its own."""
        block, entries = np.concatenate(self._blocks), self._entries
        # Choices alone, which may be many millions, are not copied.
        row, cell, weight = (
            map(np.concatenate, zip(*entries, strict=True)) if entries[1:] else entries[0]
        )
        if by_cell:
            totals = np.bincount(cell, weight, len(block))
            groups = scipy.sparse.eye_array(len(block), format="csr")[np.flatnonzero(totals)]
            repeats = totals[totals > 0]
        else:
            groups, repeats = _grouped(self._rows, (row, cell, weight), len(block))
        common = np.bincount(np.concatenate(self._common), minlength=len(block)).astype(float)
        measured = tuple(self._measured)
        return Counts(groups, repeats, common, block, self._pairs, measured, tuple(warnings))


def _grouped(
    rows: Rows, entries: tuple[Indices, Indices, Floats], cells: int
) -> tuple[scipy.sparse.csr_array, Floats]:
    """Rows, cells and weights as counts by unit; or else by distinct row, with their repeats."""
    row, cell, weight = entries
    if rows.unit is not None:
        shape, repeats = (len(rows.units), cells), np.ones(len(rows.units))
        return scipy.sparse.csr_array((weight, (downcast(rows.unit)[row], cell)), shape), repeats
    first, group = rows.distinct()
    kept = first[group[row]] == row
    listed = (np.ones(kept.sum()), (group[row[kept]], cell[kept]))
    return scipy.sparse.csr_array(listed, (len(first), cells)), np.bincount(group, rows.weight)


def bootstrap_weights(
    random: np.random.Generator, repeats: Floats, unit_weights: Floats | None
) -> Floats:
    """One draw of the Bayesian bootstrap: a factor for each unit or, without units, new counts.

    A unit is reweighted whole. Whatever stands for w observations gets a Gamma(w) weight.
    """
    if unit_weights is None:
        return random.gamma(repeats)
    return random.gamma(unit_weights) / unit_weights


def require_frequencies(model: Primitives, what: str) -> None:
    """Refuse, for what needs each state's choice frequencies, a model whose states are unseen."""
    if model.latent:
        raise InputError(
            f"{what} starts from the choice frequencies in each state, and with types or hidden "
            "states the data do not show those. Use the methods 'full', 'npl' or 'ccp', with "
            "identify and bounds."
        )


def require_space(rows: Rows, model: Primitives) -> None:
    """Refuse a panel that was read for another model's states."""
    if rows.space != model.observed_space or list(rows.space.grids) != list(
        model.observed_space.grids
    ):
        raise DataError("The panel was read for other states or actions. Read it with this model.")


def count(rows: Rows, model: Primitives) -> Counts:
    """Count a panel's choices and moves, and refuse any that the model cannot have produced."""
    require_frequencies(model, "This")
    require_space(rows, model)
    market, each = model.market, seated(rows, model)
    pair = downcast(model.pair_at)[each.state, each.action]
    require_allowed(each, pair)
    before, after = consecutive_rows(rows)
    warnings = oddities(rows, market, before, after)

    ledger = Ledger(rows, model, pair, each.weight)
    for law in model.laws.values():
        free = not law.probabilities.constant
        if not free and model.rival_choices:
            warnings += impossible_for_any(rows, each, market, law, (before, after))
            continue
        if not free and all_possible(rows, market, law, before, after):
            continue
        origin, reached, found = moves_of(rows, market, law, (before, after))
        warnings += impossible(rows, law, origin[found < 0], reached[found < 0], free)
        if free:
            ledger.add_moves(law, origin, reached, found)
            warnings += unmoved(law, found)
    for measurement in model.measurements.values():
        taken, part, cells = Measured.of(measurement, rows, pair)
        if len(taken):
            ledger.add_measured(taken, part, cells)
        else:
            warnings.append(f"The data hold no value of the measurement '{measurement.name}'.")
    return ledger.counts(warnings, by_cell=rows.unit is None and not model.is_game)


def unmoved(law: Law, found: Indices) -> list[str]:
    """A warning if no move of a free law was found."""
    needed = "'time'" if law.common else "'unit' and 'time'"
    note = (
        f"The law of '{law.name}' has free parameters, but no move of it is observed, so only the "
        f"choices inform them. Moves need {needed}, with periods one apart."
    )
    return [] if len(found) else [note]


def seated(rows: Rows, model: Primitives) -> Rows:
    """A row for each player's choice, in the model's own states."""
    if not model.rival_choices:
        return rows.by_player()
    seen = model.rival_choices.symmetric_states.seen(rows.state).ravel()
    return replace(rows.by_player(), space=model.space, state=seen)


def require_allowed(each: Rows, pair: Indices) -> None:
    """Refuse choices that have no pair."""
    if len(wrong := np.flatnonzero(pair < 0)):
        action = each.space.actions[each.action[wrong[0]]]
        raise DataError(
            f"The action in {each.at(wrong[0])} is '{action}', which [allowed] forbids where "
            f"{each.space.describe(each.state[wrong[0]])} ({counted(len(wrong), 'such row')} in "
            "all). Correct the data, or relax the rule."
        )
