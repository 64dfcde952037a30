"""The solver for a game. Its pattern and moves are the market's, and its pairs the players' own."""

import weakref
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
import scipy.sparse

from bayesddc.kernels import equilibrium, game, game_derivatives
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.kernels.ordering import plan_factors
from bayesddc.kernels.pattern import BACKWARD, SPARSE, pack
from bayesddc.limits import Limit
from bayesddc.model.language.term import Tensor, Term
from bayesddc.model.primitives import Branch, Primitives
from bayesddc.ops.game import BestResponse, Equilibrium
from bayesddc.solvers.base import NONE, SolutionGraph, Solved, Solver
from bayesddc.solvers.joint import joint_of

NOT_KNOWN = np.empty((0, 0))
LEAST_PROBABILITY = 1e-100
_MOST_BENT = 8  # parameters
_MOST_GUIDED = 400  # unknowns, beyond which a dense product costs more than the steps that it saves
_ROSTERS: weakref.WeakKeyDictionary[Primitives, game.Roster] = weakref.WeakKeyDictionary()


def _solve(*arguments: Floats) -> tuple[Floats, Floats]:
    return equilibrium.solve(*arguments, NONE, equilibrium.TOLERANCE)  # type: ignore[call-arg, arg-type]


def _firsts(*labels: Indices) -> Indices:
    """For each row, the first one with the same labels."""
    _, first, group = np.unique(labels, axis=1, return_index=True, return_inverse=True)
    return first[group]


@dataclass(frozen=True, eq=False)
class GameSolver(Solver):
    """Follows the model's ``branch``, or else its ``origin``'s, or else finds any equilibrium."""

    @cached_property
    def roster(self) -> game.Roster:
        """Who chooses what."""
        model, market = self.primitives, self.primitives.market
        if market not in _ROSTERS:
            clock = market.pairs.states // market.space.strides["t"] if model.horizon else 0
            contexts = [market.contexts(law) for law in model.laws.values()]
            _ROSTERS[market] = game.Roster(
                len(model.space.players),
                self.pattern.relative and not model.ends.any(),
                model.starts,
                model.chosen.ravel(),
                _firsts(clock + 0 * market.actions, *contexts),
                model.rival_choices.packed if model.rival_choices else np.empty(0, int),
                ~model.ends[model.actions],
            )
        return _ROSTERS[market]

    @cached_property
    def whole(self) -> Indices:
        """The packed game."""
        return game.pack(self.roster, self.packed)

    @cached_property
    def terms(self) -> tuple[Term, Term, Term, Term]:
        """The payoffs, each player's discount factor, the scales and the terminal values."""
        model = self.primitives
        each = model.discount.take(np.arange(self.roster.players) % len(model.discount))
        return model.payoffs, each, model.scale, model.terminal

    def numbers(self, theta: Floats) -> Floats:
        """The primitives at θ, as the kernels take them."""
        payoffs, *rest = (term.value(theta) for term in self.terms)
        return np.concatenate([payoffs, self.transitions(theta), *rest])

    def solved(self, numbers: Floats, log_p: Floats, array: Floats) -> Solved:
        """A kernel's answer."""
        moves, discount, scale, values = game.outputs(self.whole, numbers, array)
        return Solved(moves, discount, scale, log_p, array, values, numbers)

    def solve(self, theta: Floats, start: Floats = NONE, policy: Floats = NONE) -> Solved:
        """An equilibrium at θ or, given a ``policy``, Ψ. The branch gives the start."""
        model, numbers = self.primitives, self.numbers(theta)
        if len(policy):
            found = _solve(self.whole, numbers, NONE, policy, NONE)
        elif branch := model.branch:
            if (index := branch.drawn.get(theta.tobytes())) is not None:
                return self.near(numbers, index.astype(float))
            guess = branch.index + (theta - branch.anchor) @ branch.slopes
            found = _solve(self.whole, numbers, branch.numbers, branch.index, guess)
        elif model.origin:
            return self._continued(theta, numbers)
        else:
            return self._any(numbers)
        return self.solved(numbers, *found)

    def graph(self, theta: Tensor, start: Tensor = NONE, policy: Floats = NONE) -> SolutionGraph:
        """log P as a graph in θ: on the model's branch or, given a policy, under Ψ."""
        payoffs, *rest = (term.tensor(theta) for term in self.terms)
        numbers = pt.concatenate([payoffs, self.transitions_graph(theta), *rest])
        if len(policy):
            respond = BestResponse(bool(self.factors))
            log_p = respond(self.whole, numbers, NONE, policy, NONE, NONE, NONE)[0]
            return SolutionGraph(log_p, None)
        branch = self.primitives.branch
        assert branch is not None
        guess = branch.index + pt.dot(np.ascontiguousarray(branch.slopes.T), theta - branch.anchor)
        if len(branch.anchor) <= _MOST_BENT:
            step = theta - branch.anchor
            guess += pt.dot(self._curvature(branch), pt.outer(step, step).ravel())
        guides = [NONE, NONE]
        if 16 < len(branch.index) - self.primitives.space.size <= _MOST_GUIDED:
            inverse = np.linalg.pinv(self.newton_matrix(self.require(branch.anchor)))
            guides = [inverse.ravel(), inverse.T.ravel()]
        op = Equilibrium(bool(self.factors))
        log_p = op(self.whole, numbers, branch.numbers, branch.index, guess, *guides)[0]
        return SolutionGraph(log_p, None)

    def _curvature(self, branch: Branch) -> Floats:
        """Half of the indices' second derivatives in θ, by differences, to bring a guess closer."""
        curvature = np.zeros((len(branch.anchor), *branch.slopes.shape))
        for k, unit in enumerate(np.eye(len(branch.anchor))):
            step = 1e-4 / max(np.abs(branch.slopes[k]).max(), 1.0)
            theta = branch.anchor + step * unit
            nearby = self.solve(theta)
            if not nearby.failure:
                jacobian = self.index_jacobian(theta, nearby, True)[0]
                curvature[k] = (jacobian - branch.slopes) / (2 * step)
        return np.nan_to_num(curvature).reshape(-1, len(branch.index)).T.copy()

    def newton_matrix(self, solved: Solved) -> Floats:
        """The transpose of I - J, over each state's later actions."""
        first = self.primitives.first_pair
        later = np.flatnonzero(first != np.arange(len(first)))
        units = np.zeros((len(later), len(first)))
        units[np.arange(len(later)), later] = 1.0
        return (units - self.react(solved, units).reshape(units.shape))[:, later]

    def near(self, numbers: Floats, index: Floats, known: Floats = NOT_KNOWN) -> Solved:
        """The equilibrium that Newton's method reaches from some indices, if it reaches one."""
        return self.solved(numbers, *equilibrium.search(self.whole, numbers, index, known))

    def follow(self, origin: Floats, index: Floats, numbers: Floats) -> Solved:
        """What an equilibrium at the numbers ``origin`` becomes at others."""
        return self.solved(numbers, *_solve(self.whole, numbers, origin, index, NONE))

    def random_index(self, random: np.random.Generator) -> Floats:
        """A start in which each player leans to some actions, and each state differs a little."""
        model, spread = self.primitives, random.choice([0.5, 1.5, 3.0], 2)
        leanings = random.normal(0, spread[0], (self.roster.players, len(model.space.actions)))
        index = leanings[model.pairs.states // self.pattern.states, model.actions]
        index += random.normal(0, spread[1] / 2, len(index))
        return (index - index[model.first_pair]) / model.shocks.logit_ratio

    def _any(self, numbers: Floats) -> Solved:
        """The equilibrium that grows out of a game with no stakes, or else any that is found."""
        idle, random = numbers.copy(), np.random.default_rng(0)
        given = game.views(self.whole, idle, NONE)[2]
        given.payoffs[:] = given.discount[:] = 0.0
        zero = np.zeros(len(self.primitives.pairs))
        solved = self.follow(idle, zero, numbers)
        for _ in range(50):
            if not solved.failure:
                break
            solved = self.near(numbers, self.random_index(random))
        return solved

    @cached_property
    def _route(self) -> tuple["GameSolver", "GameSolver", Indices, Indices, Indices]:
        """The baseline; the same with these states; its pair for each of these; and a game that
        has both one's moves and the other's, with their order in it.
        """
        assert self.primitives.origin is not None
        baseline, before = (game_solver(model) for model in self.primitives.origin)
        pairs = baseline.primitives.matching(self.primitives)
        if np.array_equal(before.whole, self.whole):
            return baseline, before, pairs, self.whole, np.empty(0, int)
        old, new = before.pattern, self.pattern
        order = np.argsort(np.concatenate([before.origins, self.origins]), kind="stable")
        both = new._replace(
            row=old.row.astype(int) + new.row,
            target=np.concatenate([old.target, new.target])[order].astype(int),
            first=new.first.astype(int),
            method=BACKWARD if new.method == BACKWARD else SPARSE,
        )
        both = (
            both if both.method == BACKWARD else plan_factors(both, 16 * Limit.MOVES.most) or both
        )
        roster = self.roster._replace(same=_firsts(before.roster.same, self.roster.same))
        return baseline, before, pairs, game.pack(roster, pack(both)), order

    def _ends(self, theta: Floats, numbers: Floats) -> tuple[Solved, Floats, Floats, Floats]:
        """The baseline's solution and its indices here, and the numbers at the route's two ends."""
        baseline, before, pairs, _, order = self._route
        solved, ends = baseline.solve(theta), [before.numbers(theta), numbers]
        plays, sizes = len(self.terms[0]), (len(before.known), len(self.known))
        for k in (0, 1) if len(order) else ():
            payoffs, own, rest = np.split(ends[k], [plays, plays + sizes[k]])
            moves = np.pad(own, (sizes[0], 0) if k else (0, sizes[1]))[order]
            ends[k] = np.concatenate([payoffs, moves, rest])
        return solved, baseline.indices(solved)[pairs], ends[0], ends[1]

    def _continued(self, theta: Floats, numbers: Floats) -> Solved:
        (solved, index, start, end), whole = self._ends(theta, numbers), self._route[3]
        if solved.failure:
            found = np.full(len(index), -np.inf), game.new_work(self.whole)
            found[1][game.STATUS] = solved.work[game.STATUS]
            return self.solved(numbers, *found)
        log_p, array = _solve(whole, end, start, index, NONE)
        if whole is self.whole:
            return self.solved(numbers, log_p, array)
        if not array[game.STATUS]:
            return self.near(numbers, game.views(whole, end, array)[3].image)
        own = game.new_work(self.whole)
        own[:5] = array[:5]
        return self.solved(numbers, log_p, own)

    def taylor(self, theta: Floats) -> Floats:
        """A changed game's P by one linear step from its origin (Aguirregabiria and Nevo, 39)."""
        (solved, index, start, end), whole = self._ends(theta, self.numbers(theta)), self._route[3]
        if solved.failure:
            return np.full(len(index), np.nan)
        log_p, array = _solve(whole, start, NONE, index, NONE)
        step = game_derivatives.in_numbers(whole, start, array, end - start)[0]
        step = game_derivatives.settled(whole, start, array, step)
        game_derivatives.to_logs(whole, start, array, step[None])
        return np.exp(log_p) * (1 + step)

    def indices(self, solved: Solved) -> Floats:
        """The contrasts of the best response, by pair."""
        return solved.work[5 : 5 + len(solved.log_p)].copy()

    def relative(self, solved: Solved) -> Floats:
        """Nothing, since a game's solves start from its branch."""
        return NONE

    def on(self, theta: Floats, solved: Solved) -> Primitives:
        """The model on the branch through an equilibrium."""
        slopes = np.nan_to_num(self.index_jacobian(theta, solved, True)[0])
        branch = Branch(theta.copy(), self.indices(solved), solved.numbers, slopes)
        return replace(self.primitives, branch=branch, origin=None)

    def index_jacobian(self, theta: Floats, solved: Solved, settle: bool) -> tuple[Floats, Floats]:
        """The slopes of the indices and of V in θ: with beliefs held, unless they ``settle``."""
        moves = (
            self.transition_jacobian(theta)
            if self.factors
            else np.zeros((len(theta), len(self.known)))
        )
        payoffs, *rest = (term.jacobian(theta) for term in self.terms)
        at = self.whole, solved.numbers, solved.work
        d_index = np.empty((len(theta), len(solved.log_p)))
        d_values = np.empty((len(theta), self.roster.players, self.pattern.states))
        for k, parts in enumerate(zip(payoffs, moves, *rest, strict=True)):
            d_index[k], values = game_derivatives.in_numbers(*at, np.concatenate(parts))
            if settle:
                d_index[k] = game_derivatives.settled(*at, d_index[k])
                values += game_derivatives.in_beliefs(*at, d_index[k])[1]
            d_values[k] = values.reshape(self.roster.players, -1)[:, : self.pattern.states]
        return d_index, d_values.reshape(len(theta), len(solved.values))

    def log_p_changes(self, solved: Solved, d_index: Floats) -> Floats:
        """Changes in the best response's indices, one a row, as changes in its log P."""
        slopes = np.array(d_index, order="C")
        game_derivatives.to_logs(self.whole, solved.numbers, solved.work, slopes)
        return slopes

    def jacobian(self, theta: Floats, solved: Solved) -> tuple[Floats, Floats]:
        """The derivatives of log P and of the values, a row for each entry of θ."""
        d_index, d_values = self.index_jacobian(theta, solved, bool(solved.work[game.SETTLED]))
        return self.log_p_changes(solved, d_index), d_values

    def pullback(self, solved: Solved, by_log_p: Floats, by_values: Floats = NONE) -> tuple:
        """A gradient in the payoffs, transitions, discount factors, scales and terminal values."""
        at = self.whole, solved.numbers, solved.work
        by_numbers = game_derivatives.gradient(*at, np.ascontiguousarray(by_log_p), NONE, True)
        return tuple(game.views(self.whole, by_numbers, NONE)[2])

    def level_gradient(self, theta: Floats, solved: Solved) -> Floats:
        """Zeros, since ``jacobian`` leaves nothing out."""
        return np.zeros(len(theta))

    def react(self, solved: Solved, d_index: Floats) -> Floats:
        """J times each row: how the best response's indices move with the beliefs'."""
        at = self.whole, solved.numbers, solved.work
        return np.array([game_derivatives.in_beliefs(*at, row.copy())[0] for row in d_index])

    def settle(self, solved: Solved, d_index: Floats) -> Floats:
        """(I - J)⁻¹ times a change in the indices."""
        return game_derivatives.settled(self.whole, solved.numbers, solved.work, d_index)

    def to_beliefs(self, solved: Solved, by_log_p: Floats) -> Floats:
        """Gradients in the best response's log P, one a row, as gradients in the beliefs'."""
        at = self.whole, solved.numbers, solved.work
        return np.array([game_derivatives.to_beliefs(*at, row.copy()) for row in by_log_p])

    def links(self) -> scipy.sparse.csr_array:
        """Which states can follow which, for each player."""
        return scipy.sparse.block_diag([self._market_links()] * self.roster.players, format="csr")

    def policy(self, probabilities: Floats) -> Floats:
        """The indices of some probabilities. One of zero becomes one that no sum can notice."""
        model = self.primitives
        return model.shocks.invert(model.layout, np.maximum(probabilities, LEAST_PROBABILITY))

    def expectation(self, probabilities: Floats) -> scipy.sparse.csr_array:
        """The matrix that takes numbers by play to their means by pair, over rivals' choices."""
        chosen = self.primitives.chosen
        each = probabilities[chosen]
        others = [np.delete(each, i, axis=1).prod(axis=1) for i in range(chosen.shape[1])]
        if rival_choices := self.primitives.rival_choices:
            others = list(
                rival_choices.outcome_probabilities(
                    np.log(np.maximum(probabilities, LEAST_PROBABILITY))[None]
                )
            )
        entries = (np.transpose(others).ravel(), (chosen.ravel(), np.arange(chosen.size)))
        return scipy.sparse.csr_array(entries, shape=(len(probabilities), chosen.size))

    def discounted(self, theta: Floats, probabilities: Floats) -> scipy.sparse.csr_array:
        """βF for each player, if the rivals choose by some probabilities."""
        law, n = self.transition_matrix(self.transitions(theta)).tocoo(), self.roster.players
        shape, who = self.pattern, np.arange(n)
        row, column = law.row[:, None].astype(int) * n + who, law.col[:, None].astype(int)
        later = n * shape.states + who * shape.terminals + column - shape.states
        column = np.where(column < shape.states, who * shape.states + column, later)
        data = law.data[:, None] * self.terms[1].value(theta)
        data = data * self.roster.stays[self.roster.choice[row]]
        size = (n * shape.pairs, n * (shape.states + shape.terminals))
        by_play = scipy.sparse.csr_array((data.ravel(), (row.ravel(), column.ravel())), size)
        return self.expectation(probabilities) @ by_play


def game_solver(model: Primitives) -> GameSolver:
    """The solver of a model that is known to be a game."""
    model.require_listed()
    assert model.is_game
    joint_of(model.market)  # a game that is too large is refused here
    return GameSolver(model)
