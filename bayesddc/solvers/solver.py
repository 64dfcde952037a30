"""The solver for a model's primitives, which holds the laws as one joint transition matrix."""

import functools
import weakref
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from bayesddc.errors import ConvergenceError, InputError, ModelError
from bayesddc.kernels import bellman, derivatives
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.kernels.ordering import plan_factors
from bayesddc.kernels.pattern import BACKWARD, SPARSE, Pattern, pack, unpack
from bayesddc.limits import Limit, gigabytes
from bayesddc.model.language.term import Term
from bayesddc.model.primitives import Primitives
from bayesddc.model.shocks import surplus
from bayesddc.model.states.laws import concatenate_ranges

NONE = np.empty(0)
# LU is kept for few states, or few moves whose factors stay sparse. Otherwise laws are factored.
FEW_STATES, FEW_MOVES, _FEW_ENTRIES_A_STATE = 1000, 5_000_000, 100
FAILURES = {
    bellman.NOT_CONVERGED: "the fixed point did not converge",
    bellman.BAD_PAYOFF: "a payoff was not finite",
    bellman.BAD_LAW: "a law's probabilities were not valid",
    bellman.BAD_DISCOUNT: "the discount factor was out of range",
    bellman.BAD_SCALE: "the scale was not positive",
    bellman.FOLDED: "the equilibrium's branch folded on the way",
}


class Solved(NamedTuple):
    """A solve's inputs and results, in the order that ``derivatives`` takes them."""

    moves: Floats
    discount: float
    scale: Floats
    log_p: Floats
    work: Floats
    values: Floats
    numbers: Floats = NONE  # all of a game's primitives

    @property
    def failure(self) -> str | None:
        """Why the solve failed, if it did."""
        return FAILURES.get(int(self.work[0]))


class Joint(NamedTuple):
    """The chance of a joint move is ``known`` times one entry of each free law."""

    packed: Indices
    known: Floats
    factors: list[tuple[Term, Indices]]


@dataclass(frozen=True, eq=False)
class Solver:
    """Solves by sparse or dense LU. ``solver_for`` makes one."""

    primitives: Primitives

    @functools.cached_property
    def _joint(self) -> Joint:
        if (market := self.primitives.market) not in _JOINTS:
            _JOINTS[market] = _formed(market, None)
        return _JOINTS[market]

    @property
    def packed(self) -> Indices:
        """The pattern, as the kernels take it."""
        return self._joint.packed

    @property
    def known(self) -> Floats:
        """The part of each move's chance that θ does not change."""
        return self._joint.known

    @property
    def factors(self) -> list[tuple[Term, Indices]]:
        """Each free law's chances, with its entry in each move."""
        return self._joint.factors

    @property
    def market(self) -> "Solver":
        """The solver whose pairs and states are the pattern's."""
        return Solver(self.primitives.market)

    def __reduce__(self) -> Any:
        # Another process works out the pattern for itself.
        return solver_for, (self.primitives,)

    @functools.cached_property
    def motion(self) -> "Solver":
        """A solver whose moves are probabilities, with no type's patience in them."""
        market = self.primitives.market
        return self if market.patience is None else solver_for(market.undiscounted)

    @functools.cached_property
    def pattern(self) -> Pattern:
        """The pairs' moves."""
        return unpack(self.packed)

    @functools.cached_property
    def origins(self) -> Indices:
        """The pair from which each move is made."""
        return np.repeat(np.arange(self.pattern.pairs), np.diff(self.pattern.row))

    def transitions(self, theta: Floats) -> Floats:
        """The chance of each joint move."""
        moves = self.known
        for probabilities, entries in self.factors:
            moves = moves * probabilities.value(theta)[entries]
        return moves

    def transition_jacobian(self, theta: Floats) -> Floats:
        """Their derivatives, a row for each entry of θ; or no row, if every law is known."""
        slopes = np.zeros((len(theta) if self.factors else 0, len(self.known)))
        parts = [probabilities.value(theta)[entries] for probabilities, entries in self.factors]
        for k, (probabilities, entries) in enumerate(self.factors):
            others = functools.reduce(np.multiply, parts[:k] + parts[k + 1 :], self.known)
            slopes += probabilities.jacobian(theta)[:, entries] * others
        return slopes

    def transition_matrix(self, moves: Floats) -> scipy.sparse.csr_array:
        """F: a row for each pair, and a column for each state and then each terminal state."""
        shape = self.pattern
        entries = (moves, shape.target.astype(np.int32), shape.row.astype(np.int32))
        size = (shape.pairs, shape.states + shape.terminals)
        return scipy.sparse.csr_array(entries, shape=size, copy=True)

    def law(self, theta: Floats | None = None) -> Any:
        """F, for products alone. Without θ, every possible move has the weight 1."""
        return self.transition_matrix(
            np.ones(len(self.known)) if theta is None else self.motion.transitions(theta)
        )

    def solve(self, theta: Floats, start: Floats = NONE, policy: Floats = NONE) -> Solved:
        """The fixed point at θ or, given a ``policy``, the best response to it."""
        model, moves = self.primitives, self.transitions(theta)
        discount, scale = float(model.discount.value(theta)[0]), model.scale.value(theta)
        payoffs, terminal = model.payoffs.value(theta), model.terminal.value(theta)
        log_p, values, work = bellman.solve(
            self.packed, payoffs, moves, discount, scale, terminal, start, policy
        )
        return Solved(moves, discount, scale, log_p, work, values)

    def require(self, theta: Floats, policy: Floats = NONE) -> Solved:
        """A solve that must succeed."""
        solved = self.solve(theta, policy=policy)
        if solved.failure:
            raise ConvergenceError(f"The model could not be solved: {solved.failure}.")
        return solved

    def relative(self, solved: Solved) -> Floats:
        """The values in the form that a later solve can start from."""
        return bellman.split(self.pattern, solved.work).relative[: len(solved.values)]

    def indices(self, solved: Solved) -> Floats:
        """The contrasts of the best response, by pair: see ``shocks``."""
        gaps = bellman.split(self.pattern, solved.work).gaps
        return gaps - gaps[self.primitives.first_pair]

    def expectation(self, probabilities: Floats) -> scipy.sparse.csr_array:
        """The matrix that takes the payoffs to their means by pair, over any rivals' choices."""
        return scipy.sparse.eye_array(len(probabilities), format="csr")

    def discounted(self, theta: Floats, probabilities: Floats) -> scipy.sparse.csr_array:
        """βF, if any rivals choose by some probabilities."""
        return (
            self.transition_matrix(self.transitions(theta))
            * self.primitives.discount.value(theta)[0]
        )

    def jacobian(self, theta: Floats, solved: Solved) -> tuple[Floats, Floats]:
        """The derivatives of log P and of the relative values, a row for each entry of θ."""
        model, d_moves = self.primitives, self.transition_jacobian(theta)
        d_payoffs, *rest = (
            term.jacobian(theta)
            for term in (model.payoffs, model.discount, model.scale, model.terminal)
        )
        d_log_p, d_values = derivatives.jacobian(
            self.packed, *solved[:5], d_payoffs, d_moves, *rest
        )
        return d_log_p, d_values[:, : len(solved.values)]

    def pullback(self, solved: Solved, by_log_p: Floats, by_values: Floats = NONE) -> tuple:
        """A gradient in the payoffs, moves, discount factor, scales and terminal values."""
        by_log_p = np.ascontiguousarray(by_log_p)
        return derivatives.gradient(self.packed, *solved[:5], by_log_p, by_values, True)

    def level_gradient(self, theta: Floats, solved: Solved) -> Floats:
        """The derivative of the level that the relative values leave out, in each entry of θ."""
        if not self.primitives.endless or self.primitives.patience is not None:
            return np.zeros(len(theta))
        model, first = self.primitives, np.eye(1, len(solved.values))[0]
        by_payoffs, by_moves, by_discount, by_scale, _ = self.pullback(solved, NONE, first)
        return (
            model.payoffs.jacobian(theta) @ by_payoffs
            + model.discount.jacobian(theta)[:, 0] * by_discount
            + model.scale.jacobian(theta) @ by_scale
            + self.through_moves(theta, by_moves)
        )

    def through_moves(self, theta: Floats, by_moves: Floats) -> Floats:
        """Carry a gradient in a solve's ``moves`` back to θ."""
        return self.transition_jacobian(theta) @ by_moves if self.factors else np.zeros(len(theta))

    def links(self) -> scipy.sparse.csr_array:
        """Which states can follow which, leaving out what comes after the last period."""
        shape, n = self.pattern, self.primitives.space.size
        entries = (np.ones(len(shape.target)), shape.target, shape.row[shape.first])
        return scipy.sparse.csr_array(entries, shape=(n, n + shape.terminals))[:, :n]

    def reached(self, states: Mask) -> Mask:
        """The given states, and all that can follow them."""
        links, reached = self.links(), states.copy()
        frontier = np.flatnonzero(states)
        while len(frontier):
            targets = np.unique(links[frontier].indices)
            frontier = targets[~reached[targets]]
            reached[frontier] = True
        return reached

    def recurrent(self) -> list[Indices]:
        """The market's closed classes: the sets of states that are never left, once reached."""
        links = self.market.links()
        count, group = scipy.sparse.csgraph.connected_components(links, connection="strong")
        origin, target = (group[ends] for ends in links.nonzero())
        closed = np.setdiff1d(np.arange(count), origin[origin != target])
        return np.split(
            (inside := np.flatnonzero(np.isin(group, closed)))[
                np.argsort(group[inside], kind="stable")
            ],
            np.cumsum(np.bincount(group)[closed])[:-1],
        )

    def policy(self, probabilities: Floats) -> Floats:
        """Choice probabilities by pair, followed by each state's mean shock, as Ψ takes them."""
        return np.concatenate([probabilities, surplus(self.primitives, probabilities)])


_JOINTS: weakref.WeakKeyDictionary[Primitives, Joint] = weakref.WeakKeyDictionary()
_FACTORED: weakref.WeakKeyDictionary[Primitives, bool] = weakref.WeakKeyDictionary()


def solver_for(primitives: Primitives) -> Solver:
    """The solver that suits a model. The choice, and the pattern, are worked out once."""
    from bayesddc.solvers.factored.solver import FactoredSolver
    from bayesddc.solvers.game import GameSolver

    primitives.require_listed()
    if (market := primitives.market) not in _FACTORED:
        _FACTORED[market] = _better_factored(market)
    kind = FactoredSolver if _FACTORED[market] else GameSolver if primitives.is_game else Solver
    return kind(primitives)


def _better_factored(model: Primitives) -> bool:
    """If it is not, this plans the joint matrix's factors."""
    n, most = model.space.size, 4 * Limit.MOVES.most
    able = len(model.laws) > 1 and model.patience is None and not model.space.players
    if able and n > FEW_STATES and len(model.moving):
        if _count_moves(model) > min(FEW_MOVES, Limit.MOVES.most):
            return True
        _JOINTS[model] = _formed(model, min(most, _FEW_ENTRIES_A_STATE * n))
    else:
        _JOINTS[model], able = _formed(model, most), False
    shape = unpack(_JOINTS[model].packed)
    if not (unplanned := shape.method == SPARSE and not len(shape.order)) or able:
        return unplanned
    raise ModelError(
        f"states: Solving for these {n:,} states needs more than {most:,} numbers, or "
        f"{gigabytes(12 * most)}. {_way_out(model)}, or raise {Limit.MOVES.variable}."
    )


def _way_out(model: Primitives) -> str:
    if model.space.players:
        return "Use fewer players, coarser grids, symmetric = true or enumerate = false"
    if model.patience is not None:
        return "Give all types one discount factor, so that the laws can stay factored"
    if len(model.laws) == 1:
        return "Split the state into several that move independently, or use a coarser grid"
    return "The methods 'full', 'ccp' and 'npl' need no joint matrix. Use those, or coarser grids"


def _count_moves(model: Primitives) -> int:
    lengths = (np.diff(law.row)[law.context] for law in model.laws.values())
    return int(functools.reduce(np.multiply, lengths, np.ones(len(model.moving))).sum())


def _formed(model: Primitives, most_entries: int | None) -> Joint:
    """The joint moves, with their factors planned if those have at most some entries."""
    space, n, count = model.space, model.space.size, _count_moves(model)
    fact = f"That makes {{}} possible moves between states, which need {gigabytes(60 * count)}"
    try:
        Limit.MOVES.check(count, fact, _way_out(model))
    except InputError as error:
        raise ModelError(f"states: {error}") from None
    lengths = [np.diff(law.row)[law.context] for law in model.laws.values()]
    source = np.arange(len(model.moving))
    target, known = np.zeros(len(source), np.int64), np.ones(len(source))
    factors: list[tuple[Term, Indices]] = []
    if model.horizon:
        target += (space.places("t", model.pairs.states[model.moving]) + 1) * space.strides["t"]
    for law, length in zip(model.laws.values(), lengths, strict=True):
        old, entries = concatenate_ranges(law.row[law.context[source]], length[source])
        source, known = source[old], known[old]
        target = target[old] + law.target[entries] * space.strides[law.name]
        factors = [(probabilities, earlier[old]) for probabilities, earlier in factors]
        if law.probabilities.constant:
            known = known * law.probabilities.offset[entries]
        else:
            factors.append((law.probabilities, entries))
    if model.patience is not None:
        types = space.places("type", model.pairs.states[model.moving[source]])
        if model.patience.constant:
            known = known * model.patience.offset[types]
        else:
            factors.append((model.patience, types))
    empty = np.empty(0, np.int64)
    shape = Pattern(
        states=n,
        pairs=len(model.pairs),
        terminals=len(model.terminal),
        method=BACKWARD if model.horizon or not len(model.moving) else SPARSE,
        probit=model.probit,
        relative=model.endless and model.patience is None,
        discounted=model.patience is not None,
        first=model.starts,
        row=np.searchsorted(model.moving[source], np.arange(len(model.pairs) + 1)),
        target=target,
        order=empty,
        start=np.zeros(1, np.int64),
        diagonal=empty,
        column=empty,
    )
    planned = most_entries and shape.method != BACKWARD and plan_factors(shape, most_entries)
    return Joint(pack(planned or shape), known, factors)
