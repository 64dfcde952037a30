"""What the descriptions of both kinds of demand share."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from pydantic import Field

from bayesddc.data.table import Table as Rows
from bayesddc.errors import InputError, ModelError, listing, suggestion
from bayesddc.kernels.jit import Indices
from bayesddc.model.described import Described
from bayesddc.model.description import Description
from bayesddc.model.language.evaluate import Scope
from bayesddc.model.language.expression import Expression, parse
from bayesddc.model.language.term import Term
from bayesddc.model.parameters.admissible import Admissible, read_restriction
from bayesddc.model.parameters.declared import Parameters, read_parameter
from bayesddc.model.schema import FORMAT_VERSION, FileTable, Mistakes, Table
from bayesddc.model.states.grid import Cells, Grid

if TYPE_CHECKING:
    from bayesddc.demand.problem import Problem

type Data = pd.DataFrame | str | Path | None


class DemandTable(Table):
    """The keys of either kind."""

    format_version: int = Field(FORMAT_VERSION, ge=1)
    kind: str
    title: str = ""
    discount: Any
    restrictions: list[str] = []
    parameters: dict[str, Any] = {}
    payoffs: dict[str, Any]
    data: dict[str, Any] = {}


class SourceTable(FileTable):
    """The keys of ``[data]`` for either kind."""

    keep: str | None = None
    columns: dict[str, Any] = {}


class DemandModel(Described):
    """A model of demand. A name that is neither a parameter nor built in is a column."""

    _KIND: ClassVar[str]
    _TABLE: ClassVar[type[DemandTable]]
    _PAYOFFS: ClassVar[tuple[str, ...]]
    _METHODS: ClassVar[tuple[str, ...]]

    _keys: Any
    _source: Any
    _grids: dict[str, Grid]  # over which a parameter can be a vector, without the data
    _expressions: dict[str, Expression]  # by their keys
    _restrictions: list[str]
    _own: Parameters

    def __setstate__(self, state: tuple[Description, Path | None]) -> None:
        description, mistakes = {"kind": self._KIND} | state[0], Mistakes()
        keys, _ = mistakes.read(self._TABLE, "", description)
        if keys.format_version > FORMAT_VERSION:
            raise ModelError("format_version: This file is from a later bayesddc. Upgrade.")
        if description["kind"] != self._KIND:
            mistakes.add("kind", f"It must be '{self._KIND}' here.")
        mistakes.check()
        own = vars(self)
        own.update(_description=description, _folder=state[1], _keys=keys, _expressions={})
        own.update(_grids={}, _restrictions=list(keys.restrictions))
        for name in keys.payoffs.keys() - set(self._PAYOFFS):
            mistakes.add(f"payoffs.{name}", f"Unknown payoff. {suggestion(name, self._PAYOFFS)}")
        for name in self._PAYOFFS:
            self._parse(f"payoffs.{name}", keys.payoffs.get(name, 0), mistakes)
        self._parse("discount", keys.discount, mistakes)
        if isinstance(keys.discount, int | float) and not 0 <= keys.discount < 1:
            mistakes.add("discount", f"It is {keys.discount}. Give one from 0 up to, but below, 1.")
        self._check(mistakes)
        mistakes.check()
        own["_own"] = self._admissible(None).parameters

    def _parse(self, key: str, given: Any, mistakes: Mistakes) -> None:
        with mistakes.at(key):
            self._expressions[key] = parse(given)

    @abstractmethod
    def _check(self, mistakes: Mistakes) -> None:
        """Read the keys of one kind."""

    @abstractmethod
    def _problem(self, rows: Rows, method: str | None) -> "Problem":
        """The model with its data, ready to be estimated."""

    def _method(self, method: str | None, default: str) -> str:
        if method not in (None, *self._METHODS):
            hint = suggestion(str(method), self._METHODS)
            raise InputError(f"'{method}' is not a method for {self._KIND} goods. {hint}")
        return method or default

    def _reserve(self, names: set[str], mistakes: Mistakes) -> None:
        for name in names & self._keys.parameters.keys():
            mistakes.add(f"parameters.{name}", "That name has a meaning already. Choose another.")

    @property
    def _parameters(self) -> Parameters:
        return self._own

    def _over(self, given: Any) -> list[str]:
        over = given.get("over") if isinstance(given, Mapping) else None
        names = [name.strip() for name in over.split(",")] if isinstance(over, str) else []
        return [name for name in names if name not in self._grids]

    @property
    def _indexing(self) -> list[str]:
        """The columns over whose values some parameter is a vector."""
        return sorted({n for given in self._keys.parameters.values() for n in self._over(given)})

    def _admissible(self, columns: Mapping[str, Grid] | None) -> Admissible:
        """The parameters and restrictions. Without the data, a column has its name as one label."""
        mistakes, declared, restrictions = Mistakes(), {}, []
        grids = self._grids | dict(columns or {name: Grid((name,)) for name in self._indexing})
        for name, given in self._keys.parameters.items():
            if columns is None and self._over(given):
                given = {key: value for key, value in given.items() if key != "fixed"}
                given |= {"value": 0} if isinstance(given.get("value"), list | dict) else {}
            with mistakes.at(f"parameters.{name}"):
                if name in ("chain", "draw", "price_law"):
                    raise InputError("That name has a meaning already. Choose another.")
                declared[name] = read_parameter(name, given, grids, mistakes)
        mistakes.check()
        parameters = Parameters(declared)
        for text in self._restrictions if columns is not None or not self._indexing else ():
            with mistakes.at(f"restrictions, '{text}'"):
                restrictions.append(read_restriction(text, parameters, frozenset()))
        admissible = Admissible(parameters, restrictions)
        with mistakes.at("restrictions"):
            if not len(admissible.probes) or admissible.violated:
                raise InputError(f"The fixed values break {listing(admissible.violated)}.")
        mistakes.check()
        return admissible

    def _reads(self, *keys: str) -> list[str]:
        """The names in some expressions, by the starts of their keys, that are no parameters."""
        own = [one for key, one in self._expressions.items() if key.startswith(keys)]
        names = dict.fromkeys(name for one in own for name in one.names)
        return [name for name in names if name not in self._keys.parameters]

    def _term(
        self, key: str, parameters: Parameters, size: int, cells: Callable[[str], Cells | Term]
    ) -> Term:
        """An expression in so many rows, from the value of each name in all of them."""

        def column(name: str, rows: Indices) -> Cells | Term:
            found = cells(name)
            return found.take(rows) if isinstance(found, Term) else found[rows]

        scope = Scope(column, parameters.entries)
        try:
            term = scope.term(self._expressions[key], np.arange(size))
        except InputError as error:
            raise ModelError(f"{key}: {error}") from None
        if scope.jumps:
            raise ModelError(
                f"{key}: It jumps as {parameters.named(scope.jumps)} moves, which leaves the "
                "sampler no gradient. Fix that parameter, or use logistic(...)."
            )
        if not np.isfinite(term.value(parameters.centre)).all() and term.nonlinear is None:
            raise ModelError(f"{key}: It is not finite everywhere, as with log(0) or 1 / 0.")
        return term

    def _fixed(self, parameters: Mapping[str, Any] | None) -> Any:
        """The model at some values, or an error that names what is left free."""
        model = self.with_parameters(parameters)
        if free := model.free_parameters:
            raise InputError(f"There is no value for {listing(free)}. Give each free one a value.")
        return model
