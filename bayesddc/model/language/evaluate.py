"""The value of an expression in each of a list of rows: states of a model, or rows of data.

A missing value is NaN, and stays missing through comparisons: ``NaN < 1`` is not false. Only
what cannot change the answer is forgiven, as in ``0 and NaN`` or the unused branch of ``where``.
"""

import ast
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import scipy.special

from bayesddc.errors import InputError, counted
from bayesddc.kernels.jit import Indices
from bayesddc.model.games.bertrand import bertrand_profits
from bayesddc.model.language.expression import Expression
from bayesddc.model.language.term import Term, apply, assemble
from bayesddc.model.states.grid import Cells, Grid, label

_SMOOTH = {
    "log": (np.log, pt.log),
    "exp": (np.exp, pt.exp),
    "sqrt": (np.sqrt, pt.sqrt),
    "abs": (np.abs, pt.abs),
    "logistic": (scipy.special.expit, pt.sigmoid),
}
_EXTREMES = {"min": (np.minimum, pt.minimum), "max": (np.maximum, pt.maximum)}
_COMPARISONS: dict[type, tuple[Any, Any]] = {
    ast.Eq: (np.equal, pt.eq),
    ast.NotEq: (np.not_equal, pt.neq),
    ast.Lt: (np.less, pt.lt),
    ast.LtE: (np.less_equal, pt.le),
    ast.Gt: (np.greater, pt.gt),
    ast.GtE: (np.greater_equal, pt.ge),
}
_LINEAR = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}


class RowError(InputError):
    """A mistake that shows in one row. The caller knows how to name that row."""

    def __init__(self, row: int, subject: str, complaint: str) -> None:
        super().__init__(f"{subject} {complaint}")
        self.row, self.subject, self.complaint = row, subject, complaint


@dataclass(frozen=True)
class Entries:
    """A parameter as expressions see it: one entry, or one for each label of a grid."""

    term: Term
    grid: Grid | None = None

    def at(self, name: str, labels: Sequence[Cells], rows: Indices) -> Term:
        """The entry for each label. A vector over several states takes one label of each."""
        if self.grid is None:
            raise InputError(f"'{name}' is a single number. Give it 'over' to make it a vector.")
        axes = self.grid.axes or (self.grid,)
        if len(labels) != len(axes):
            hint = ' For a vector over two states, write over = "a, b".' * (len(axes) == 1)
            raise InputError(
                f"'{name}' takes {counted(len(axes), 'label')}, not {len(labels)}.{hint}"
            )
        places = [axis.locate(cells) for axis, cells in zip(axes, labels, strict=True)]
        for k in np.flatnonzero(np.min(places, axis=0) < 0)[:1]:
            known = "; ".join(map(str, axes))
            entry = f"{name}[{', '.join(label(cells[k]) for cells in labels)}]"
            raise RowError(
                int(rows[k]), entry, f"does not exist: the labels of '{name}' are {known}."
            )
        return self.term.take(np.ravel_multi_index(places, [len(axis) for axis in axes]))


@dataclass(frozen=True)
class Scope:
    """What names mean. ``column(name, rows)`` gives the cells of a name that is no parameter."""

    column: Callable[[str, Indices], Cells | Term]
    parameters: Mapping[str, Entries] = field(default_factory=dict)
    earlier: Callable[[], Indices] | None = None  # each row's predecessor, or -1, for lag()
    jumps: set[int] = field(default_factory=set)  # gathers the entries of θ that cause a jump
    whole: bool = False  # whether a vector's bare name stands for its entries, one a row
    rivals: Callable[[], Sequence["Scope"]] | None = None  # what names mean to each of them
    of_player: Callable[[str, Cells, Indices], Cells] | None = None  # for was[a], if it is a game
    functions: Mapping[str, Callable[["Scope", list[ast.expr], Indices], Cells]] = field(
        default_factory=dict
    )  # that only data have

    def cells(self, expression: Expression, rows: Indices) -> Cells:
        """Numbers or text that no free parameter may change."""
        with np.errstate(all="ignore"):
            return _known(self._value(expression.tree, rows))

    def term(self, expression: Expression | ast.expr, rows: Indices) -> Term:
        """Numbers that may depend on free parameters."""
        with np.errstate(all="ignore"):
            tree = expression.tree if isinstance(expression, Expression) else expression
            return self._number(tree, rows)

    def _number(self, node: ast.expr, rows: Indices) -> Term:
        value = self._value(node, rows)
        if isinstance(value, Term):
            return value
        numbers = np.asarray(pd.to_numeric(value, errors="coerce"), dtype=float)
        for k in np.flatnonzero(np.isnan(numbers) & ~pd.isna(value))[:1]:
            complaint = f"is the text {value[k]!r}, where a number is needed."
            raise RowError(int(rows[k]), ast.unparse(node), complaint)
        return Term(numbers)

    def _value(self, node: ast.expr, rows: Indices) -> Term | Cells:
        match node:
            case ast.Constant(str(text)):
                return np.full(len(rows), text, dtype=object)
            case ast.Constant(float(number)):
                return Term.full(len(rows), number)
            case ast.Name(name):
                return self._name(name, rows)
            case ast.Subscript(ast.Name(name), index):
                parts = index.elts if isinstance(index, ast.Tuple) else [index]
                if name not in self.parameters and (self.of_player is None or len(parts) > 1):
                    raise InputError(f"'{name}' is not a vector parameter, so it takes no [label].")
                labels = [_known(self._value(part, rows)) for part in parts]
                if name in self.parameters or self.of_player is None:
                    return self.parameters[name].at(name, labels, rows)
                cells = self.of_player(name, labels[0], rows)
                return cells if cells.dtype == object else Term(cells)
            case ast.UnaryOp(ast.Not(), operand):
                return Term.full(len(rows), 1.0) - self._truth(operand, rows)
            case ast.UnaryOp(sign, operand):
                return self._number(operand, rows).scaled(-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, sign, right):
                return self._arithmetic(sign, self._number(left, rows), self._number(right, rows))
            case ast.BoolOp(connective, parts):
                return self._connect(isinstance(connective, ast.And), parts, rows)
            case ast.Compare(left, signs, rights):
                links = zip(signs, [left, *rights], rights, strict=False)
                return functools.reduce(_both, (self._compare(*link, rows) for link in links))
            case ast.Call(ast.Name(name), arguments):
                return self._call(name, arguments, rows)
        raise AssertionError(f"The whitelist let through {ast.dump(node)}")

    def _name(self, name: str, rows: Indices) -> Term | Cells:
        if name not in self.parameters:
            cells = self.column(name, rows)
            return cells if isinstance(cells, Term) or cells.dtype == object else Term(cells)
        entries = self.parameters[name]
        if entries.grid is not None and self.whole:
            return entries.term.take(rows)
        if entries.grid is not None:
            first = (repr(axis.values[0]) for axis in entries.grid.axes or [entries.grid])
            example = f"{name}[{', '.join(first)}]"
            raise InputError(f"'{name}' is a vector. Index it by a state, or as in {example}.")
        return entries.term.take(np.zeros(len(rows), int))

    def _stepwise(self, numeric: Any, symbolic: Any, *terms: Term) -> Term:
        self.jumps.update(*(term.reads for term in terms))
        return apply(numeric, symbolic, *terms)

    def _arithmetic(self, sign: ast.operator, left: Term, right: Term) -> Term:
        match sign:
            case ast.Div() if right.constant and not left.constant:
                return left.scaled(1 / right.offset)
            case ast.Div():
                return apply(np.divide, pt.true_div, left, right)
            case ast.Pow():
                return apply(np.power, pt.pow if right.constant else _power, left, right)
            case ast.FloorDiv():
                return self._stepwise(np.floor_divide, lambda a, b: pt.floor(a / b), left, right)
            case ast.Mod():
                return self._stepwise(np.mod, pt.mod, left, right)
        return _LINEAR[type(sign)](left, right)

    def _truth(self, node: ast.expr, rows: Indices) -> Term:
        return self._stepwise(
            lambda a: np.abs(np.sign(a)), lambda a: pt.neq(a, 0), self._number(node, rows)
        )

    def _connect(self, every: bool, parts: list[ast.expr], rows: Indices) -> Term:
        """'and' or 'or'. A later part is not looked at in rows that an earlier one settles."""
        ones = Term.full(len(rows), 1.0)
        result = ones
        for part in parts:
            unsettled = np.flatnonzero(result.varies | (result.offset != 0))
            truth = self._truth(part, rows[unsettled])
            truth = truth if every else ones.take(unsettled) - truth
            result = _both(result, truth.summed(unsettled, len(rows)))
        return result if every else ones - result

    def _compare(self, sign: ast.cmpop, left: ast.expr, right: ast.expr, rows: Indices) -> Term:
        numeric, symbolic = _COMPARISONS[type(sign)]
        if isinstance(sign, ast.Eq | ast.NotEq):
            sides = [self._value(side, rows) for side in (left, right)]
            if not any(isinstance(side, Term) for side in sides) or any(
                isinstance(side, ast.Constant) and isinstance(side.value, str)
                for side in (left, right)
            ):
                one, other = (_known(side) for side in sides)
                same = [label(a) == label(b) for a, b in zip(one, other, strict=True)]
                answer = numeric(np.array(same, dtype=bool), True)
                return Term(np.where(pd.isna(one) | pd.isna(other), np.nan, answer))
        return self._stepwise(
            lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, numeric(a, b)),
            symbolic,
            self._number(left, rows),
            self._number(right, rows),
        )

    def _call(self, name: str, arguments: list[ast.expr], rows: Indices) -> Term | Cells:
        if name in self.functions:
            return Term(self.functions[name](self, arguments, rows))
        if name == "where":
            return self._where(*arguments, rows=rows)
        if name == "rivals":
            assert self.rivals is not None
            each = (scope._number(arguments[0], rows) for scope in self.rivals())
            return sum(each, Term.full(len(rows), 0.0))
        if name == "bertrand":
            assert self.rivals is not None
            self.column("player", rows)  # it raises where no one player decides
            indices = [_known(one._number(arguments[0], rows)) for one in (self, *self.rivals())]
            return Term(bertrand_profits(np.column_stack(indices)))
        if name == "lag":
            assert self.earlier is not None
            before = self.earlier()[rows]
            known = np.flatnonzero(before >= 0)
            return _merge([(known, self._value(arguments[0], before[known]))], len(rows))
        terms = [self._number(argument, rows) for argument in arguments]
        if name == "floor":
            return self._stepwise(np.floor, pt.floor, *terms)
        if name in _EXTREMES:
            return functools.reduce(functools.partial(apply, *_EXTREMES[name]), terms)
        return apply(*_SMOOTH[name], *terms)

    def _where(self, *arguments: ast.expr, rows: Indices) -> Term | Cells:
        test, then, otherwise = arguments
        truth = self._truth(test, rows)
        if not truth.constant:
            branches = (self._number(branch, rows) for branch in (then, otherwise))
            return apply(np.where, pt.switch, truth, *branches)
        pieces = []
        for answer, branch in ((1, then), (0, otherwise)):
            chosen = np.flatnonzero(truth.offset == answer)
            pieces.append((chosen, self._value(branch, rows[chosen])))
        return _merge(pieces, len(rows))


def _power(base: Any, exponent: Any) -> Any:
    """A power whose derivative in the exponent is 0, and not NaN, where the base is 0."""
    zero = pt.eq(base, 0)
    at_zero = pt.switch(exponent < 0, np.inf, pt.eq(exponent, 0))
    return pt.switch(zero, at_zero, pt.switch(zero, 1.0, base) ** exponent)


def _both(one: Term, other: Term) -> Term:
    return apply(lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b), pt.mul, one, other)


def _known(value: Term | Cells) -> Cells:
    if not isinstance(value, Term):
        return value
    if not value.constant:
        raise InputError("A free parameter cannot be used here. Fix its value, or take it out.")
    return value.offset


def _merge(pieces: list[tuple[Indices, Term | Cells]], size: int) -> Term | Cells:
    """Values for all rows from values for some; the others are missing."""
    if all(isinstance(value, Term) for _, value in pieces):
        missing = np.full(size, np.nan)
        for rows, _ in pieces:
            missing[rows] = 0.0
        return Term(missing) + assemble(pieces, size)  # type: ignore[arg-type]
    cells = np.full(size, None, dtype=object)
    for rows, value in pieces:
        cells[rows] = _known(value)
    return cells
