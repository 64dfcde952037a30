"""Each state's own law of motion: ``next`` with a step, a ``matrix``, or Tauchen's ``normal``.

A law is evaluated once for each *context*: a distinct combination of the states and the action
that it reads. It is held as sparse rows, one a context.
"""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
import scipy.special

from bayesddc.errors import InputError, listing
from bayesddc.kernels.bellman import LAW_TOLERANCE
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.limits import MOST_NUMBERED, Limit
from bayesddc.model.language.expression import OVER_PLAYERS, Source, is_number, names_in
from bayesddc.model.language.situations import Situations
from bayesddc.model.language.term import Term, apply, stack
from bayesddc.model.schema import Mistakes, NormalTable, StateTable, StepTable
from bayesddc.model.states.grid import Grid, label, read_grid
from bayesddc.model.states.space import Space


@dataclass(frozen=True, eq=False)
class Law:
    """Entry k is the chance of moving to the place ``target[k]`` from context ``origin[k]``."""

    name: str
    common: bool
    reads: frozenset[str]  # the names that the law uses
    context: Indices  # of each situation from which the state moves
    representatives: Situations  # one for each context
    origin: Indices  # in increasing order
    target: Indices  # increasing within a context
    probabilities: Term
    positive: Term | None = None  # what must stay above zero: a normal law's deviation

    @property
    def row(self) -> Indices:
        """Where each context's entries start, and where the last one's end."""
        return np.searchsorted(self.origin, np.arange(len(self.representatives) + 1))

    def find(self, contexts: Indices, targets: Indices) -> Indices:
        """The entry for each move, or -1 for a move that cannot happen."""
        width = len(self.representatives.space.grids[self.name])
        keys, wanted = self.origin * width + self.target, contexts * width + targets
        places = np.searchsorted(keys, wanted)
        return np.where(np.append(keys, -1)[places] == wanted, places, -1)

    def check(self, theta: Floats) -> None:
        """Refuse the law if at θ any context's chances are not probabilities that sum to one."""
        probabilities = self.probabilities.value(theta)
        grid = self.representatives.space.grids[self.name]
        for k in np.flatnonzero(~(probabilities >= -LAW_TOLERANCE))[:1]:
            raise InputError(
                f"The probability of moving to {grid.labels[self.target[k]]} is "
                f"{probabilities[k]:.6g} "
                f"{self.representatives.describe(self.origin[k])}. It must be between 0 and 1."
            )
        totals = np.bincount(self.origin, probabilities, len(self.representatives))
        for k in np.flatnonzero(~(np.abs(totals - 1) <= LAW_TOLERANCE))[:1]:
            remedy = 'Correct them: they are never rescaled. A fraction may be written as "1/3".'
            columns = np.bincount(self.target, probabilities, len(grid)) * len(grid) / len(totals)
            if np.allclose(columns, 1):
                remedy = "Its columns do, so it looks transposed: give a row for each value today."
            raise InputError(
                f"The probabilities sum to {totals[k]:.10g}, not 1, "
                f"{self.representatives.describe(k)}. {remedy}"
            )


type _Entries = tuple[Indices, Indices, Term]  # origins, targets and chances


def read_law(name: str, table: StateTable, moving: Situations, mistakes: Mistakes) -> Law:
    """Compile a state's law in the situations from which it moves."""
    grid, key = moving.space.grids[name], f"states.{name.partition('[')[0]}"
    kinds = [kind for kind in ("next", "matrix", "normal") if getattr(table, kind) is not None]
    if len(kinds) != 1:
        found = f"It has {' and '.join(kinds)}." if kinds else "It has none."
        raise InputError(f"A state needs exactly one law: next, matrix or normal. {found}")
    if table.step is not None and table.next is None:
        raise InputError("'step' belongs with 'next'. Take it out.")
    positive = None
    if table.next is not None:
        steps, probabilities = _read_step(table.step, moving, mistakes, key)
        rule = moving.read(table.next, *(["step"] if table.step else []))
        if table.step and "step" not in names_in(rule):
            raise InputError("'next' does not use 'step'. Use it there, or take the step out.")
        context, examples = _contexts(moving, names := _names([rule, *probabilities], moving))
        entries = _next(name, rule, steps, probabilities, examples)
    elif table.normal is not None:
        normal = mistakes.need(NormalTable, f"{key}.normal", table.normal)
        sources = [moving.read(normal.mean), moving.read(normal.sd)]
        context, examples = _contexts(moving, names := _names(sources, moving))
        mean, positive = (examples.term(source) for source in sources)
        entries = _tauchen(grid, mean, positive, examples)
    else:
        names, context, examples, entries = _matrix(name, table.matrix, moving)
    if table.common and len(context):
        _check_common(name, moving, context)
    merged = _merged(entries, len(grid))
    return Law(name, table.common, frozenset(names), context, examples, *merged, positive)


def _names(sources: Iterable[Source], moving: Situations) -> set[str]:
    """The names that are read, with the players' copies of them, and 'rivals' for their actions."""
    space, found = moving.space, set[str]()
    for source in sources:
        names = set(names_in(source))
        if space.players and _reads_rivals(source, space):
            names |= {*space.per_player, "action"} if callable(source) else set()
            found |= {"rivals", *(copy for name in names for copy in space.copies(name))}
        elif moving.player is not None and len(moving):
            found |= {
                space.copies(name)[moving.player[0]] for name in names & set(space.per_player)
            }
        found |= names
    return found


def _reads_rivals(source: Source, space: Space) -> bool:
    """Whether it may read another player's state or action."""
    if callable(source):
        return "rivals" in names_in(source)
    return any(
        (isinstance(node, ast.Call) and getattr(node.func, "id", "") in OVER_PLAYERS)
        or getattr(getattr(node, "value", None), "id", "")
        in (*space.per_player, *space.actions, "action")
        for node in ast.walk(source.tree)
    )


def _contexts(moving: Situations, names: set[str]) -> tuple[Indices, Situations]:
    space, key = moving.space, np.zeros(len(moving), np.int64)
    for name in names & space.grids.keys():
        key += space.places(name, moving.states) * space.strides[name]
    if moving.actions is not None and names & {*space.actions, "action"} - space.grids.keys():
        own = moving.player is not None and "rivals" not in names
        taken, width = (
            (moving.own_actions, len(space.actions))
            if own
            else (moving.actions, space.profile_count)
        )
        if space.size * width > MOST_NUMBERED:
            key, taken = (np.unique(part, return_inverse=True)[1] for part in (key, taken))
            width = len(moving)
        key = key * width + taken
    _, first, context = np.unique(key, return_index=True, return_inverse=True)
    return context, moving.take(first)


def _merged(entries: _Entries, width: int) -> _Entries:
    """Sorted entries, with repeats added up and known zeros left out."""
    origin, target, probabilities = entries
    kept = np.flatnonzero(probabilities.varies | (probabilities.offset != 0))
    keys, into = np.unique(origin[kept] * width + target[kept], return_inverse=True)
    return keys // width, keys % width, probabilities.take(kept).summed(into, len(keys))


def _check_common(name: str, moving: Situations, context: Indices) -> None:
    state_and_context = np.unique(moving.states * (context.max() + 1) + context)
    if len(state_and_context) > len(np.unique(moving.states)):
        raise InputError(
            f"All units share '{name}', so no unit's action can move it. Take the action out of "
            "its law, or take out 'common'."
        )


def concatenate_ranges(starts: Indices, lengths: Indices) -> tuple[Indices, Indices]:
    """Some runs of places, end to end: the run that each belongs to, and the place."""
    rows = np.repeat(np.arange(len(lengths)), lengths)
    return rows, np.arange(len(rows)) + (starts - lengths.cumsum() + lengths)[rows]


def check_moves(count: int) -> None:
    """Refuse more transitions than the memory would hold."""
    Limit.MOVES.check(count, "That makes {} possible moves between states", "Use coarser grids")


def _read_step(
    step: Mapping[Any, Any] | None, moving: Situations, mistakes: Mistakes, key: str
) -> tuple[Grid, list[Source]]:
    if step is None:
        return read_grid([0]), [moving.read(1)]
    if step and all(is_number(value) for value in step):
        step = {"values": list(step), "probabilities": list(step.values())}
    table = mistakes.need(StepTable, f"{key}.step", step)
    steps = read_grid(table.values)
    return steps, read_probabilities(table.probabilities, steps, moving, "The step")


def read_probabilities(given: Any, grid: Grid, where: Situations, owner: str) -> list[Source]:
    """A probability for each of a grid's values, from a list or a vector parameter's name."""
    if isinstance(given, str):
        where.read(given)
        vector = where.parameters.declared.get(given.strip())
        if vector is None or vector.grid is None:
            raise InputError(f"{owner}'s probabilities are a list, or a vector parameter's name.")
        # Labels that are the grid's own values are matched by value; any others go in order.
        labels = grid if set(grid.values) == set(vector.grid.values) else vector.grid
        given = [f"{given}[{word!r}]" for word in labels.values]
    if not isinstance(given, list) or len(given) != len(grid):
        raise InputError(f"{owner} has {len(grid)} values. Give a probability for each.")
    return [where.read(probability) for probability in given]


def _next(
    name: str, rule: Source, steps: Grid, probabilities: list[Source], examples: Situations
) -> _Entries:
    grid, pieces, origins, targets = examples.space.grids[name], [], [], []
    check_moves(len(examples) * len(steps))
    for step, source in zip(steps.cells, probabilities, strict=True):
        probability = examples.term(source)
        for k in np.flatnonzero(~probability.varies & (probability.offset < 0))[:1]:
            raise InputError(
                f"A step's probability is {probability.offset[k]:.6g}. It cannot be negative."
            )
        possible = np.flatnonzero(probability.varies | (probability.offset != 0))
        here = examples.take(possible)
        if "step" in names_in(rule):
            here = replace(here, extra={"step": np.full(len(here), step, steps.cells.dtype)})
        values = here.cells(rule)
        if grid.text and getattr(rule, "text", "").strip() == "action":
            values = np.array(here.space.actions, dtype=object)[values.astype(int)]
        places = grid.locate(values)
        for k in np.flatnonzero(places < 0)[:1]:
            remedy = "Widen them, or keep it there with min(...) and max(...)."
            remedy = "Give one of those, in quotes, or add this one." if grid.text else remedy
            raise InputError(
                f"'next' takes '{name}' to {label(values[k])} {here.describe(k)}, but its values "
                f"are {grid}. {remedy}"
            )
        pieces.append(probability.take(possible))
        origins.append(possible)
        targets.append(places)
    return np.concatenate(origins), np.concatenate(targets), stack(pieces)


def _tauchen(grid: Grid, mean: Term, deviation: Term, examples: Situations) -> _Entries:
    if grid.text or len(grid) < 2 or (np.diff(grid.cells) <= 0).any():
        raise InputError("A normal law needs two or more values, as numbers in increasing order.")
    for k in np.flatnonzero(~deviation.varies & ~(deviation.offset > 0))[:1]:
        raise InputError(
            f"'sd' is {deviation.offset[k]:.6g} {examples.describe(k)}. Make it positive."
        )
    for k in np.flatnonzero(~np.isfinite(mean.offset))[:1]:
        raise InputError(f"'mean' is {mean.offset[k]} {examples.describe(k)}. Make it finite.")
    check_moves(len(examples) * len(grid))
    origin, target = np.divmod(np.arange(len(examples) * len(grid)), len(grid))
    middles = (grid.cells[1:] + grid.cells[:-1]) / 2
    # The end cells hold the tails. Their outer edges are masked, since infinity has no gradient.
    low, high = np.append(0.0, middles)[target], np.append(middles, 0.0)[target]
    first, last = (1.0 * (target == end) for end in (0, len(grid) - 1))

    def rule(erfc: Any, where: Any) -> Any:
        def cell(mean: Any, sd: Any, low: Any, high: Any, first: Any, last: Any) -> Any:
            # Above the mean the upper tails are subtracted, so that small cells keep their digits.
            sign = where((last > 0) | ((first < 1) & (low > mean)), 1.0, -1.0)
            near, far = (erfc(sign * (edge - mean) / (sd * np.sqrt(2))) for edge in (low, high))
            return 0.5 * sign * ((1 - first) * near - (1 - last) * far)

        return cell

    known = (Term(array) for array in (low, high, first, last))
    rules = rule(scipy.special.erfc, np.where), rule(pt.erfc, pt.switch)
    return origin, target, apply(*rules, mean.take(origin), deviation.take(origin), *known)


def _matrix(
    name: str, given: Any, moving: Situations
) -> tuple[set[str], Indices, Situations, _Entries]:
    """One matrix, or a table of them by action."""
    space = moving.space
    assert moving.actions is not None
    groups = [(given, np.arange(len(moving)))]
    if isinstance(given, Mapping):
        needed = [space.actions[action] for action in np.unique(moving.own_actions)]
        if not set(needed) <= given.keys() <= set(space.actions):
            raise InputError(f"Matrices by action need one for each of: {listing(needed)}.")
        groups = [
            (given[word], np.flatnonzero(moving.own_actions == space.actions.index(word)))
            for word in needed
        ]
    read = [(_read_matrix(matrix, len(space.grids[name]), moving), rows) for matrix, rows in groups]
    names = {name, *(space.actions if len(groups) > 1 else ())}
    for (_, sources), _ in read:
        names |= _names(sources.values(), moving)
    context, examples = _contexts(moving, names)
    place = space.places(name, examples.states)
    parts: list[_Entries] = []
    for (numbers, sources), rows in read:
        contexts = np.unique(context[rows])
        known = numbers[place[contexts]].tocoo()
        parts.append((contexts[known.row], known.col, Term(known.data.astype(float))))
        for cell, source in sources.items():
            if cell is None:
                parts += _from_function(name, source, examples, contexts)
            elif len(here := contexts[place[contexts] == cell[0]]):
                parts.append((here, np.full(len(here), cell[1]), examples.take(here).term(source)))
    origin, target = (np.concatenate([part[k] for part in parts] or [context]) for k in (0, 1))
    return names, context, examples, (origin.astype(np.int64), target, stack([p[2] for p in parts]))


def _read_matrix(
    given: Any, n: int, moving: Situations
) -> tuple[scipy.sparse.csr_array, dict[tuple[int, int] | None, Source]]:
    """The entries that are numbers, and the others by cell. A function has the cell None."""
    if callable(given):
        return scipy.sparse.csr_array((n, n)), {None: moving.read(given)}
    sources: dict[tuple[int, int] | None, Source] = {}
    wrong = f"The matrix must have {n} rows of {n} entries: one for each of the state's values."
    if isinstance(given, list):
        if any(not isinstance(row, list) or len(row) != n for row in given):
            raise InputError(wrong)
        for i, j in np.ndindex(len(given), n):
            if not is_number(given[i][j]):
                try:
                    sources[i, j] = moving.read(given[i][j])
                except InputError as error:
                    raise InputError(f"Row {i + 1}, column {j + 1}: {error}") from None
        given = np.array([[entry if is_number(entry) else 0 for entry in row] for row in given])
    if getattr(given, "shape", None) != (n, n):
        raise InputError(wrong)
    return scipy.sparse.csr_array(given, dtype=float), sources


def _from_function(
    name: str, function: Any, examples: Situations, contexts: Indices
) -> list[_Entries]:
    if name.partition("[")[0] in names_in(function):
        raise InputError(f"The function returns every row, so it cannot take '{name}' itself.")
    n = len(examples.space.grids[name])
    parts: list[_Entries] = []
    check_moves(n * n)
    group, calls = _contexts(examples.take(contexts), _names([function], examples))
    for k in range(len(calls)):
        whole = calls.take(np.array([k])).call(function, (n, n))
        # An entry that is zero at every probe is left out. Should it ever be positive, its row
        # no longer sums to one and the solver says so.
        probes = examples.parameters.draws[:20]
        used = np.any([whole.value(theta) != 0 for theta in probes], axis=0).reshape(n, n)
        here = contexts[group == k]
        place = examples.space.places(name, examples.states[here])
        rows, columns = np.nonzero(used[place])
        parts.append((here[rows], columns, whole.take(place[rows] * n + columns)))
    return parts
