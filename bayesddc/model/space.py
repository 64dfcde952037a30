"""The joint state space, and the meaning of names in a list of states and actions."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import explicit_graph_inputs

from bayesddc.errors import InputError
from bayesddc.kernels.jit import Indices
from bayesddc.model.evaluate import Entries, RowError, Scope
from bayesddc.model.expression import Expression, parse
from bayesddc.model.grid import Cells, Grid, label
from bayesddc.model.parameters import Parameters
from bayesddc.model.schema import AlreadyReported
from bayesddc.model.term import THETA, Term, interpreted

type Source = Expression | Callable[..., Any]


@dataclass(frozen=True)
class Space:
    """Every combination of the states' values, the last state changing fastest.

    With a finite horizon the first state is ``t``.
    """

    grids: Mapping[str, Grid]
    actions: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values of each state."""
        return tuple(len(grid) for grid in self.grids.values())

    @property
    def size(self) -> int:
        """The number of joint states."""
        return math.prod(self.shape)

    @cached_property
    def strides(self) -> dict[str, int]:
        """How far the joint state's number moves with a step in each state."""
        return {name: math.prod(self.shape[k + 1 :]) for k, name in enumerate(self.grids)}

    def places(self, name: str, states: Indices) -> Indices:
        """One state's place on its grid, in each joint state."""
        return states // self.strides[name] % len(self.grids[name])

    def frame(self, states: Indices) -> pd.DataFrame:
        """The values in each joint state, a column for each state."""
        columns = {
            name: np.array(grid.values)[self.places(name, states)]
            for name, grid in self.grids.items()
        }
        return pd.DataFrame(columns, index=range(len(states)))

    def describe(self, state: int) -> str:
        """A joint state, for a message."""
        places = {name: self.places(name, np.array([state]))[0] for name in self.grids}
        return ", ".join(f"{name} = {self.grids[name].labels[k]}" for name, k in places.items())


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

    def __len__(self) -> int:
        return len(self.states)

    def take(self, rows: Indices) -> "Situations":
        """Some of the situations."""
        actions = None if self.actions is None else self.actions[rows]
        extra = {name: cells[rows] for name, cells in self.extra.items()}
        return replace(self, states=self.states[rows], actions=actions, extra=extra)

    def describe(self, row: int) -> str:
        """The words 'where x = 3 and the action is keep'."""
        parts = [self.space.describe(self.states[row])] if self.space.grids else []
        parts += [f"{name} = {label(cells[row])}" for name, cells in self.extra.items()]
        if self.actions is not None:
            parts.append(f"the action is {self.space.actions[self.actions[row]]}")
        return "where " + " and ".join(parts) if parts else "in the only state"

    def read(self, given: object, *also: str) -> Source:
        """Parse an expression, or accept a function, if every name in it is known here."""
        source = given if callable(given) else parse(given)
        known = [*self.parameters.declared, *self.space.grids, *self.extra, *also, *self.broken]
        if self.actions is not None:
            known += self.space.actions
        for name in set(names_in(source)) - set(known):
            if name in self.space.actions:
                raise InputError(f"This cannot depend on the action '{name}'. Take it out.")
            if name == "t":
                raise InputError("'t' counts the periods of a finite horizon. Give a 'horizon'.")
        Expression("", parse(0).tree, names_in(source)).require(list(dict.fromkeys(known)))
        if self.broken & set(names_in(source)):
            raise AlreadyReported
        return source

    def term(self, source: Source) -> Term:
        """Numbers that may depend on free parameters, one for each situation."""
        if callable(source):
            whole = self.call(source, (len(self),))
            self._require_elementwise(source, whole)
            return whole
        with self._located():
            return self._scope.term(source, np.arange(len(self)))

    def _require_elementwise(self, function: Callable[..., Any], whole: Term) -> None:
        """A function sees only the states that matter, so x / x.max() would be silently wrong."""
        if not set(names_in(function)) & self.space.grids.keys():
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

    def column(self, name: str, rows: Indices) -> Cells:
        """The value of a state, or whether an action is taken."""
        if name in self.extra:
            return self.extra[name][rows]
        if name in self.space.grids:
            return self.space.grids[name].cells[self.space.places(name, self.states[rows])]
        assert self.actions is not None
        return (self.actions[rows] == self.space.actions.index(name)).astype(float)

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
            else:
                cells = self.column(name, np.arange(len(self)))
                if cells.dtype != object and (cells % 1 == 0).all():
                    cells = cells.astype(np.int64) if name not in self.extra else cells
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
        return Scope(self.column, self.parameters.entries, jumps=self.jumps)

    @contextmanager
    def _located(self) -> Iterator[None]:
        try:
            yield
        except RowError as error:
            raise InputError(f"{error} This happens {self.describe(error.row)}.") from None


def names_in(source: Source) -> tuple[str, ...]:
    """The names that an expression reads, or the arguments that a function needs."""
    if not callable(source):
        return source.names
    arguments = inspect.signature(source).parameters.values()
    return tuple(
        argument.name
        for argument in arguments
        if argument.default is argument.empty
        and argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
    )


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
