"""The admissible set: the priors' supports and the restrictions.

The entries of a Dirichlet parameter sum to one, so the set lives in the coordinates
x = θ[kept], which leave out the last entry of each:  θ = origin + basis · x.
"""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.optimize

from bayesddc.errors import InputError, listing
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.model.language.evaluate import Scope
from bayesddc.model.language.expression import FUNCTIONS, Expression, parse
from bayesddc.model.language.term import Term, stack
from bayesddc.model.parameters.declared import Parameters
from bayesddc.model.parameters.polytope import Polytope
from bayesddc.model.schema import AlreadyReported
from bayesddc.model.states.grid import Grid

_SHAPES = {"increasing": 1.0, "decreasing": -1.0}
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Restriction:
    """A restriction holds where every row of ``slack`` is at least zero."""

    text: str
    slack: Term


def read_restriction(text: str, parameters: Parameters, broken: frozenset[str]) -> Restriction:
    """Parse inequalities. A vector named without a label stands for each of its entries."""
    functions = {**FUNCTIONS, **dict.fromkeys(_SHAPES, (1, 1))}
    expression = _with_labels(parse(text, functions), {*parameters.declared, *broken})
    expression.require([*parameters.declared, *broken], "parameter")
    if broken & set(expression.names):
        raise AlreadyReported
    parts = [expression.tree]
    if isinstance(expression.tree, ast.BoolOp) and isinstance(expression.tree.op, ast.And):
        parts = expression.tree.values
    return Restriction(text, stack([s for part in parts for s in _slacks(part, parameters)]))


def quantity(given: object, parameters: Parameters) -> Term:
    """An expression in the parameters, with a row for each entry of any vector named bare."""
    expression = _with_labels(parse(given), set(parameters.declared))
    expression.require(parameters.declared, "parameter")
    scope, rows, _ = _over_entries(expression.tree, parameters)
    return scope.term(expression, rows)


def _with_labels(expression: Expression, known: set[str]) -> Expression:
    """With no state in sight, a bare word in brackets is a label, as results print it."""
    labels = set()
    for node in ast.walk(expression.tree):
        if isinstance(node, ast.Subscript):
            parts = list(node.slice.elts) if isinstance(node.slice, ast.Tuple) else [node.slice]
            for k, part in enumerate(parts):
                if isinstance(part, ast.Name) and part.id not in known:
                    labels.add(part.id)
                    parts[k] = ast.Constant(part.id)
            node.slice = ast.Tuple(parts)
    labels -= {node.id for node in ast.walk(expression.tree) if isinstance(node, ast.Name)}
    return replace(expression, names=tuple(n for n in expression.names if n not in labels))


def _over_entries(node: ast.expr, parameters: Parameters) -> tuple[Scope, Indices, Grid | None]:
    nodes = list(ast.walk(node))
    used = {n.value for n in nodes if isinstance(n, ast.Subscript)}
    used |= {n.func for n in nodes if isinstance(n, ast.Call)}
    bare = sorted({n.id for n in nodes if isinstance(n, ast.Name) and n not in used})
    grids = {name: grid for name in bare if (grid := parameters.entries[name].grid)}
    if len(sizes := {len(grid) for grid in grids.values()}) > 1:
        raise InputError(f"The vectors {listing(grids)} differ in length. Name their entries.")
    scope = Scope(lambda *_: np.empty(0), parameters.entries, whole=True)
    return scope, np.arange(max(sizes, default=1)), next(iter(grids.values()), None)


def _slacks(node: ast.expr, parameters: Parameters) -> list[Term]:
    scope, rows, grid = _over_entries(node, parameters)
    nodes = ast.walk(node)
    shapes = [n for n in nodes if isinstance(n, ast.Call) and n.func.id in _SHAPES]  # type: ignore[attr-defined]
    match node:
        case ast.Call(ast.Name(shape), [vector]) if shapes == [node] and grid:
            if grid.axes:
                raise InputError(f"A vector over several states has no one order for {shape}().")
            order = rows if grid.text else np.argsort(grid.cells)
            values = scope.term(vector, order)
            return [(values.take(rows[1:]) - values.take(rows[:-1])).scaled(_SHAPES[shape])]
        case ast.Compare(left, signs, rights) if not shapes:
            if any(isinstance(sign, ast.Eq | ast.NotEq) for sign in signs):
                raise InputError(
                    "A restriction is an inequality. For an equality, fix the parameter, or use "
                    "one parameter in both places."
                )
            sides = [scope.term(side, rows) for side in (left, *rights)]
            links = zip(signs, sides, sides[1:], strict=False)
            return [b - a if isinstance(s, ast.Lt | ast.LtE) else a - b for s, a, b in links]
    raise InputError(
        'Write inequalities, such as "0 <= a <= b", or "increasing(v)" or "decreasing(v)" for a '
        "vector v."
    )


@dataclass(frozen=True, eq=False)
class Admissible:
    """The values of θ that the model allows."""

    parameters: Parameters
    restrictions: Sequence[Restriction]

    @cached_property
    def kept(self) -> Indices:
        """The entries of θ that are coordinates."""
        last = [places[-1] for p, places in self.parameters if p.prior and p.prior.simplex]
        return np.setdiff1d(np.arange(len(self.parameters.names)), last)

    @cached_property
    def _map(self) -> tuple[Floats, Floats]:
        origin, basis = np.zeros(len(self.parameters.names)), np.eye(len(self.parameters.names))
        for parameter, places in self.parameters:
            if parameter.prior and parameter.prior.simplex:
                origin[places[-1]], basis[places[-1], places[:-1]] = 1.0, -1.0
        return origin, basis[:, self.kept]

    @property
    def origin(self) -> Floats:
        """θ at x = 0."""
        return self._map[0]

    @property
    def basis(self) -> Floats:
        """The change in θ for a change in each coordinate, one a column."""
        return self._map[1]

    def theta(self, x: Floats) -> Floats:
        """θ at the coordinates x."""
        return self.origin + self.basis @ x

    def theta_of(self, points: Floats) -> Floats:
        """The same for many, whose last axis is x."""
        return self.origin + points @ self.basis.T

    @cached_property
    def _linear(self) -> tuple[Polytope, list[str]]:
        names, unit = self.parameters.names, np.eye(len(self.parameters.names))
        rows, bounds, texts = [], [], []
        for sign, ends in ((-1, self.parameters.lower), (1, self.parameters.upper)):
            for k in np.flatnonzero(np.isfinite(ends)):
                rows.append(sign * unit[k])
                bounds.append(sign * ends[k])
                texts.append(f"{names[k]} {'<=' if sign > 0 else '>='} {ends[k]:g} (its prior)")
        for restriction in self.restrictions:
            slack = restriction.slack
            for k in np.flatnonzero(slack.varies & ~slack.nonlinear_rows):
                rows.append(-slack.take(np.array([k])).jacobian(self.origin)[:, 0])
                bounds.append(slack.offset[k])
                texts.append(restriction.text)
        in_theta = Polytope(np.reshape(rows, (len(rows), len(names))), np.array(bounds, float))
        polytope = in_theta.mapped(self.origin, self.basis)
        useful = np.flatnonzero(polytope.rows.any(axis=1) | (polytope.bounds < -_ROUNDING))
        return Polytope(polytope.rows[useful], polytope.bounds[useful]), [texts[k] for k in useful]

    @property
    def polytope(self) -> Polytope:
        """The supports and the linear restrictions, in the coordinates x."""
        return self._linear[0]

    @cached_property
    def nonlinear(self) -> list[Restriction]:
        """The non-linear rows of the restrictions."""
        return [
            Restriction(restriction.text, restriction.slack.take(rows))
            for restriction in self.restrictions
            if len(rows := np.flatnonzero(restriction.slack.nonlinear_rows))
        ]

    @property
    def violated(self) -> list[str]:
        """The restrictions that fixed values already break."""
        return [
            restriction.text
            for restriction in self.restrictions
            if not (restriction.slack.offset[~restriction.slack.varies] >= -_ROUNDING).all()
        ]

    def nonlinear_slack(self, x: Floats) -> Floats:
        """How far each non-linear row is from binding."""
        return np.concatenate([[], *(r.slack.value(self.theta(x)) for r in self.nonlinear)])

    def linearised(self, x: Floats) -> Polytope:
        """The steps from x that are allowed, to first order. Non-linear rows come last."""
        if not self.nonlinear:
            return Polytope(self.polytope.rows, self.polytope.slack(x))
        curved = [-r.slack.jacobian(self.theta(x)).T @ self.basis for r in self.nonlinear]
        slack = np.concatenate([self.polytope.slack(x), self.nonlinear_slack(x)])
        return Polytope(np.vstack([self.polytope.rows, *curved]), slack)

    def sources(self, rows: Mask) -> tuple[str, ...]:
        """The restrictions, or ends of supports, behind some rows of ``linearised``."""
        texts = self._linear[1] + [r.text for r in self.nonlinear for _ in range(len(r.slack))]
        return tuple(dict.fromkeys(texts[k] for k in np.flatnonzero(rows)))

    def holds(self, x: Floats) -> bool:
        """Whether x is strictly inside."""
        return bool((self.polytope.slack(x) > 0).all() and (self.nonlinear_slack(x) > 0).all())

    @cached_property
    def supports(self) -> tuple[Floats, Floats]:
        """The lower and the upper end of each coordinate's prior."""
        return self.parameters.lower[self.kept], self.parameters.upper[self.kept]

    @cached_property
    def spread(self) -> Floats:
        """The priors' width in each coordinate."""
        return self.parameters.spread[self.kept]

    @cached_property
    def _deep(self) -> Floats:
        """A point strictly inside the polytope."""
        limiting = np.empty(0, int)
        centre = self.parameters.centre[self.kept]
        if (self.polytope.slack(centre) > 0.01 * np.abs(self.polytope.rows) @ self.spread).all():
            return centre
        for scale in (self.spread, np.ones(len(self.kept)), np.full(len(self.kept), 1e-6)):
            z, rows = self.polytope.mapped(0 * scale, np.diag(scale)).deepest()
            x, limiting = scale * z, limiting if len(limiting) else rows
            rounding = 1e-12 * (np.abs(self.polytope.rows) @ np.abs(x))
            if (self.polytope.slack(x) > rounding).all():
                return x
        culprits = listing(dict.fromkeys(f"'{self._linear[1][k]}'" for k in limiting))
        raise InputError(
            f"These leave no room between them: {culprits}. Take one out, or, where they force an "
            "equality, fix the parameter or use one parameter in both places."
        )

    def inside(self, x: Floats, margin: float = 0.05) -> Floats:
        """The nearest point to x that is comfortably inside the polytope."""
        polytope = self.polytope
        room = np.minimum(np.abs(polytope.rows) @ self.spread, polytope.slack(self._deep))
        inner = Polytope(polytope.rows, polytope.bounds - margin * room)
        x = x + self.spread * inner.mapped(x, np.diag(self.spread)).nearest(np.zeros(len(x)))
        return x if (polytope.slack(x) > 0).all() else self._deep

    @cached_property
    def probes(self) -> Floats:
        """Admissible points x, one a row: first a central one, then draws from the priors."""
        draws = [self.parameters.centre, *self.parameters.draws[: 60 if len(self.kept) else 0]]
        points = [self.inside(theta[self.kept]) for theta in draws]
        if not any(map(self.holds, points)):
            points = [self._meet_nonlinear(x) for x in points[:10]]
        if not (points := list(filter(self.holds, points))):
            culprits = listing(f"'{restriction.text}'" for restriction in self.nonlinear)
            raise InputError(
                f"No value was found that meets {culprits} and the other restrictions. Check them, "
                "or centre the priors where they hold."
            )
        return np.array(points)

    def _meet_nonlinear(self, start: Floats) -> Floats:
        def slack(z: Floats) -> Floats:
            x = start + self.spread * z[1:]
            rows = np.concatenate([self.polytope.slack(x), self.nonlinear_slack(x)])
            return np.nan_to_num(rows, nan=-1e6) - z[0]

        found = scipy.optimize.minimize(
            lambda z: -z[0],
            np.zeros(len(start) + 1),
            method="SLSQP",
            bounds=[(None, 0.1)] + [(None, None)] * len(start),
            constraints={"type": "ineq", "fun": slack},
        )
        return start + self.spread * found.x[1:]

    def below_zero(self, term: Term) -> int | None:
        """A row of a term that admissible parameters can make negative, if one is found.

        The answer is exact for linear rows. The others are tried at the probes.
        """
        if term.nonlinear is not None or self.nonlinear:
            for x in self.probes:
                for row in np.flatnonzero(term.value(self.theta(x)) < -_ROUNDING)[:1]:
                    return int(row)
        rows = np.flatnonzero(term.varies & ~term.nonlinear_rows)
        if self.nonlinear or not len(rows):
            return None
        linear = term.take(rows)
        table = np.column_stack([linear.value(self.origin), linear.jacobian(self.origin).T])
        for line, k in zip(*np.unique(table, axis=0, return_index=True), strict=True):
            slope = line[1:]
            ends = np.where(slope > 0, self.parameters.lower, self.parameters.upper)
            at_corner = slope[slope != 0] @ (ends - self.origin)[slope != 0]
            if line[0] + at_corner < -_ROUNDING and (
                line[0] + self.polytope.lowest(slope @ self.basis)[0] < -_ROUNDING
            ):
                return int(rows[k])
        return None
