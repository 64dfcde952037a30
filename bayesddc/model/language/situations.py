"""The meaning of names in a list of states and actions."""

import ast
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import explicit_graph_inputs

from bayesddc.errors import InputError, suggestion
from bayesddc.kernels.jit import Indices
from bayesddc.model.language.evaluate import Entries, RowError, Scope
from bayesddc.model.language.expression import (
    FUNCTIONS,
    GAME_FUNCTIONS,
    Expression,
    Source,
    names_in,
    parse,
)
from bayesddc.model.language.term import THETA, Term, interpreted
from bayesddc.model.parameters.declared import Parameters
from bayesddc.model.schema import AlreadyReported
from bayesddc.model.states.grid import Cells, Grid, label
from bayesddc.model.states.space import Space


@dataclass(frozen=True)
class Situations:
    """A list of states, each with an action or with none, in which to evaluate the model."""

    space: Space
    parameters: Parameters
    states: Indices
    actions: Indices | None = None
    extra: Mapping[str, Cells] = field(default_factory=dict)  # names with a value in each row
    broken: frozenset[str] = frozenset()  # names whose own description has a mistake
    jumps: set[int] = field(default_factory=set)
    player: Indices | None = None  # in a game's market, the player whose names these are

    def __len__(self) -> int:
        return len(self.states)

    def take(self, rows: Indices) -> "Situations":
        """Some of the situations."""
        actions = None if self.actions is None else self.actions[rows]
        extra = {name: cells[rows] for name, cells in self.extra.items()}
        who = None if self.player is None else self.player[rows]
        return replace(self, states=self.states[rows], actions=actions, extra=extra, player=who)

    @cached_property
    def deciders(self) -> Indices | None:
        """The player in each situation, if there is one."""
        seated = self.space.players and not self.space.has_profiles
        return self.space.places("player", self.states) if seated else self.player

    @property
    def own_actions(self) -> Indices:
        """The action of the one who decides."""
        assert self.actions is not None
        if not self.space.has_profiles:
            return self.actions
        return self.space.action_of(self.actions, self._need_player("its action"))

    def _need_player(self, name: str) -> Indices:
        if self.deciders is None:
            raise InputError(
                f"No one player owns this state, so none gives {name} a meaning. Sum over the "
                "players with rivals(...), name one as in x[a], or set per_player = true."
            )
        return self.deciders

    def describe(self, row: int) -> str:
        """The words 'where x = 3 and the action is keep'."""
        parts = [self.space.describe(self.states[row])] if self.space.grids else []
        parts += [f"{name} = {label(cells[row])}" for name, cells in self.extra.items()]
        if self.player is not None:
            parts.append(f"the player is {self.space.players[self.player[row]]}")
        if self.actions is not None:
            verb = "actions are" if self.space.has_profiles else "action is"
            parts.append(f"the {verb} {self.space.action_words(self.actions[row])}")
        return "where " + " and ".join(parts) if parts else "in the only state"

    @cached_property
    def _in_full(self) -> "Situations | None":
        """In a symmetric game, the same with each rival spelled out."""
        space, states = self.space.in_full(self.states)
        return None if space is self.space else replace(self, space=space, states=states)

    def read(self, given: object, *also: str) -> Source:
        """Parse an expression, or accept a function, if every name in it is known here."""
        if self._in_full is not None:
            require_unnamed(source := self._in_full.read(given, *also), self._in_full.space)
            return source
        players = self.space.players
        source = (
            given if callable(given) else parse(given, GAME_FUNCTIONS if players else FUNCTIONS)
        )
        known = [*self.parameters.declared, *self.space.grids, *self.extra, *also, *self.broken]
        if self.actions is not None:
            known += [*self.space.actions, "action"]
        if players:
            known += ["player", *self.space.per_player, *players, *["rivals"] * callable(source)]
        for name in set(names_in(source)) - set(known):
            if name in (*self.space.actions, "action"):
                raise InputError(f"This cannot depend on the action '{name}'. Take it out.")
            if name == "t":
                raise InputError("'t' counts the periods of a finite horizon. Give a 'horizon'.")
        Expression("", parse(0).tree, names_in(source)).require(list(dict.fromkeys(known)))
        if self.broken & set(names_in(source)):
            raise AlreadyReported
        if not callable(source):
            self._check_words(source)
        return source

    def _check_words(self, expression: Expression) -> None:
        """Refuse a comparison with a word that a state, the player or the action can never be."""
        for node in (one for one in ast.walk(expression.tree) if isinstance(one, ast.Compare)):
            sides = [getattr(side, "value", side) for side in (node.left, *node.comparators)]
            names = [side.id for side in sides if isinstance(side, ast.Name)]
            for name, word in itertools.product(names, (s for s in sides if isinstance(s, str))):
                grid = self.space.player_states.grids.get(self.space.copies(name)[0])
                if grid and grid.locate(np.array([word], dtype=object))[0] < 0:
                    raise InputError(f"'{name}' is never '{word}'. {suggestion(word, grid.labels)}")
                if not grid and name in (*self.space.actions, "action"):
                    raise InputError(
                        f"'{name}' is a number, so it is never '{word}'. An action's own name is 1 "
                        "when it is taken."
                    )

    def term(self, source: Source) -> Term:
        """Numbers that may depend on free parameters, one for each situation."""
        if self._in_full is not None:
            return self._in_full.term(source)
        if callable(source):
            whole = self.call(source, (len(self),))
            self._require_elementwise(source, whole)
            return whole
        with self._located():
            return self._scope.term(source, np.arange(len(self)))

    def _require_elementwise(self, function: Callable[..., Any], whole: Term) -> None:
        """A function sees only the states that matter, so x / x.max() would be silently wrong."""
        if not set(names_in(function)) & {
            *self.space.grids,
            *self.space.per_player,
            "rivals",
            "action",
        }:
            return
        theta = self.parameters.centre
        for rows in filter(len, np.array_split(np.arange(len(self)), 3)):
            part = self.take(rows).call(function, (len(rows),))
            if not np.allclose(part.value(theta), whole.value(theta)[rows], atol=0, equal_nan=True):
                raise InputError(
                    "The function must work on each state alone, since it is given only some of "
                    "them. In place of a maximum, a mean or a position, write the number itself."
                )

    def cells(self, source: Source) -> Cells:
        """Numbers or text that no free parameter may change."""
        if self._in_full is not None:
            return self._in_full.cells(source)
        entries = self.parameters.entries
        if free := [n for n in names_in(source) if n in entries and not entries[n].term.constant]:
            raise InputError(
                f"This cannot depend on the free parameter '{free[0]}'. Fix its value, or let it "
                "move a probability or a payoff instead."
            )
        if callable(source):
            return self.term(source).offset
        with self._located():
            return self._scope.cells(source, np.arange(len(self)))

    def column(self, name: str, rows: Indices, turn: int = 0) -> Cells:
        """A state's value, or whether an action is taken, for the player ``turn`` places on."""
        space = self.space
        if name in self.extra:
            return self.extra[name][rows]
        if name in space.grids and not (name == "player" and space.players):
            return space.grids[name].cells[space.places(name, self.states[rows])]
        if not space.players:
            return self._action(name, self.own_actions[rows])
        if name not in ("player", *space.per_player, *space.actions, "action"):
            return np.full(len(rows), name, dtype=object)  # a player's name stands for itself
        # A state that no one owns sums over all players, whose turns count from 1.
        who = 0 * rows if self.deciders is None and turn else self._need_player(f"'{name}'")[rows]
        return self._of(name, (who + turn) % len(space.players), rows)

    def _action(self, name: str, actions: Indices) -> Cells:
        names = self.space.actions
        return (actions == names.index(name) if name in names else actions).astype(float)

    def _of(self, name: str, who: Indices, rows: Indices) -> Cells:
        space = self.space
        if name == "player":
            return np.array(space.players, dtype=object)[who]
        if name in space.per_player:
            return space.own_cells(name, self.states[rows], who)
        if self.actions is None or not space.has_profiles:
            raise InputError(f"This cannot depend on the action '{name}'. Take it out.")
        return self._action(name, space.action_of(self.actions[rows], who))

    def _of_player(self, name: str, labels: Cells, rows: Indices) -> Cells:
        players = self.space.players
        if name not in (*self.space.per_player, *self.space.actions, "action"):
            raise InputError(f"'{name}' is no vector, action or per-player state: take out [...].")
        for k in np.flatnonzero((who := Grid(players).locate(labels)) < 0)[:1]:
            word = label(labels[k])
            raise InputError(f"'{word}' is not a player. {suggestion(word, players)}")
        return self._of(name, who, rows)

    def _turns(self, turn: int) -> list[int]:
        """The places, counted from the one who decides, of the rivals of one ``turn`` on."""
        everyone = self.deciders is None and not turn
        return list(range(turn + 1, turn + len(self.space.players) + everyone))

    def _argument(self, name: str, turn: int = 0) -> Cells:
        cells = self.column(name, np.arange(len(self)), turn)
        whole = cells.dtype != object and name not in self.extra and (cells % 1 == 0).all()
        return cells.astype(np.int64) if whole else cells

    def call(self, function: Callable[..., Any], shape: tuple[int, ...]) -> Term:
        """A user's function, with its arguments by name, as a flat term.

        A function for a matrix is called for one situation at a time, and gets plain numbers.
        """
        arguments: dict[str, Any] = {}
        reads: frozenset[int] = frozenset()
        for name in names_in(function):
            if entries := self.parameters.entries.get(name):
                reads |= entries.term.reads
                vector = _Vector(name, entries)
                arguments[name] = vector if entries.grid else _plain(entries.term)[0]
            elif name == "rivals" and self.space.players:
                arguments[name] = _Rivals(self, len(shape) > 1)
            else:
                cells = self._argument(name)
                arguments[name] = cells[0] if len(shape) > 1 else cells
        with self._located(), np.errstate(all="ignore"):
            try:
                return _as_term(function(**arguments), shape, reads, self.parameters.centre)
            except InputError:
                raise
            except (TypeError, ValueError, LookupError, NotImplementedError) as error:
                raise InputError(
                    f"The function failed ({type(error).__name__}: {error}). It must return its "
                    "result for arrays of states. Use pt.where and pt.maximum from pytensor.tensor "
                    "in place of if, max, np.where and np.maximum."
                ) from None

    @property
    def _scope(self) -> Scope:
        return self._scope_of(0)

    def _scope_of(self, turn: int) -> Scope:
        return Scope(
            functools.partial(self.column, turn=turn),
            self.parameters.entries,
            jumps=self.jumps,
            rivals=lambda: [self._scope_of(other) for other in self._turns(turn)],
            of_player=self._of_player if self.space.players else None,
        )

    @contextmanager
    def _located(self) -> Iterator[None]:
        try:
            yield
        except RowError as error:
            raise InputError(f"{error} This happens {self.describe(error.row)}.") from None


def require_unnamed(source: Source, space: Space) -> None:
    """Refuse, for a symmetric game, whatever names a player."""
    nodes = () if callable(source) else ast.walk(source.tree)
    indexed = {getattr(node.value, "id", "") for node in nodes if isinstance(node, ast.Subscript)}
    if "player" in names_in(source) or indexed & {*space.per_player, *space.actions, "action"}:
        raise InputError(
            "In a symmetric game all players are alike, so nothing can name one. Use rivals(...), "
            "or take out 'symmetric'."
        )


@dataclass(frozen=True)
class _Rivals:
    """In a user's function, ``rivals.was`` has a column for each rival, in the players' order."""

    _where: Situations
    _single: bool

    def __getattr__(self, name: str) -> Cells:
        where, space = self._where, self._where.space
        if name not in (known := ["player", *space.per_player, *space.actions, "action"]):
            raise InputError(f"Rivals have no '{name}'. {suggestion(name, known)}")
        turns, who = where._turns(0), where.deciders
        table = np.reshape(
            [where._argument(name, turn) for turn in turns], (len(turns), len(where))
        )
        player_states = ((np.zeros(1, int) if who is None else who)[:, None] + turns) % len(
            space.players
        )
        table = np.take_along_axis(table.T, player_states.argsort(axis=1), axis=1)
        return table[0] if self._single else table


@dataclass(frozen=True)
class _Vector:
    """A vector parameter in a user's function. It is indexed by label, as in an expression."""

    name: str
    entries: Entries

    def __getitem__(self, labels: Any) -> Any:
        if isinstance(labels, slice):
            return _plain(self.entries.term)[labels]
        several = isinstance(labels, tuple) and self.entries.grid and self.entries.grid.axes
        parts = [np.asarray(part, dtype=object) for part in (labels if several else [labels])]
        cells = np.broadcast_arrays(*map(np.atleast_1d, parts))
        found = _plain(self.entries.at(self.name, cells, np.zeros(len(cells[0]), int)))
        return found if any(part.ndim for part in parts) else found[0]

    def __iter__(self) -> Iterator[Any]:
        whole = _plain(self.entries.term)
        return (whole[k] for k in range(len(self.entries.term)))


def _plain(term: Term) -> Any:
    return term.offset if term.constant else term.tensor()


def _as_term(result: Any, shape: tuple[int, ...], reads: frozenset[int], centre: Any) -> Term:
    if scipy.sparse.issparse(result):
        result = result.toarray()
    graph = result if isinstance(result, Variable) else pt.as_tensor(result)
    inputs = set(explicit_graph_inputs(graph))
    if inputs - {THETA}:
        raise InputError("The function may use only its own arguments, and no outside variable.")
    with np.errstate(all="ignore"):
        value = np.asarray(interpreted([THETA], graph)(centre), dtype=float)
    if value.shape not in ([shape] if len(shape) > 1 else [shape, ()]):
        raise InputError(f"The function returns the shape {value.shape}, where {shape} is needed.")
    if not inputs:
        return Term(np.broadcast_to(value, shape).flatten())
    flat = pt.broadcast_to(graph, shape).astype("float64").ravel()
    return Term.of_graph(flat, math.prod(shape), reads)
