"""What every solver offers, and what they share: the joint moves and where those can lead."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
import scipy.sparse.csgraph

from bayesddc.errors import ConvergenceError
from bayesddc.kernels import bellman
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.kernels.pattern import Pattern, unpack
from bayesddc.model.language.term import Tensor, Term
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.joint import Joint, joint_of

NONE = np.empty(0)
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

    transitions: Floats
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


class SolutionGraph(NamedTuple):
    """A solution as PyTensor graphs in θ."""

    log_p: Tensor  # by pair
    values: Tensor  # V by state or, in a game, by player state


@dataclass(frozen=True, eq=False)
class Solver(ABC):
    """From θ to choice probabilities, values and their derivatives. ``solver_for`` makes one."""

    primitives: Primitives

    @functools.cached_property
    def _joint(self) -> Joint:
        return joint_of(self.primitives.market)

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

    def __reduce__(self) -> Any:
        # Another process works out the pattern for itself.
        return type(self), (self.primitives,)

    @functools.cached_property
    def motion(self) -> "Solver":
        """A solver whose moves are probabilities, with no type's patience in them."""
        model = self.primitives
        return self if model.patience is None else type(self)(model.undiscounted)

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

    def transitions_graph(self, theta: Tensor) -> Tensor:
        """The probability of each joint move, as a graph in θ."""
        transitions = pt.constant(self.known)
        for probabilities, entries in self.factors:
            transitions = transitions * probabilities.tensor(theta)[entries]
        return transitions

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

    @abstractmethod
    def solve(self, theta: Floats, start: Floats = NONE, policy: Floats = NONE) -> Solved:
        """The fixed point at θ or, given a ``policy``, the best response to it.

        ``start`` is a guess at the ``relative`` values. A failure is flagged, and not raised.
        """

    @abstractmethod
    def graph(self, theta: Tensor, start: Tensor = NONE, policy: Floats = NONE) -> SolutionGraph:
        """What ``solve`` finds, as graphs in θ with implicit gradients."""

    def require(self, theta: Floats, policy: Floats = NONE) -> Solved:
        """A solve that must succeed."""
        solved = self.solve(theta, policy=policy)
        if solved.failure:
            raise ConvergenceError(f"The model could not be solved: {solved.failure}.")
        return solved

    @abstractmethod
    def relative(self, solved: Solved) -> Floats:
        """The values in the form that a later solve can start from."""

    @abstractmethod
    def indices(self, solved: Solved) -> Floats:
        """By pair: the best response's value less that of its state's first, over the scale."""

    def expectation(self, probabilities: Floats) -> scipy.sparse.csr_array:
        """The matrix that takes the payoffs to their means by pair, over any rivals' choices."""
        return scipy.sparse.eye_array(len(probabilities), format="csr")

    def discounted(self, theta: Floats, probabilities: Floats) -> scipy.sparse.csr_array:
        """βF, if any rivals choose by some probabilities."""
        return (
            self.transition_matrix(self.transitions(theta))
            * self.primitives.discount.value(theta)[0]
        )

    @abstractmethod
    def jacobian(self, theta: Floats, solved: Solved) -> tuple[Floats, Floats]:
        """The derivatives of log P and of the relative values, a row for each entry of θ."""

    @abstractmethod
    def pullback(self, solved: Solved, by_log_p: Floats, by_values: Floats = NONE) -> tuple:
        """A gradient in the payoffs, transitions, discount factor, scales and terminal values."""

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
        return self._market_links()

    def _market_links(self) -> scipy.sparse.csr_array:
        shape, n = self.pattern, self.pattern.states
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
        links = self._market_links()
        count, group = scipy.sparse.csgraph.connected_components(links, connection="strong")
        origin, target = (group[ends] for ends in links.nonzero())
        closed = np.setdiff1d(np.arange(count), origin[origin != target])
        return np.split(
            (inside := np.flatnonzero(np.isin(group, closed)))[
                np.argsort(group[inside], kind="stable")
            ],
            np.cumsum(np.bincount(group)[closed])[:-1],
        )

    def to_beliefs(self, solved: Solved, by_log_p: Floats) -> Floats:
        """Gradients in Ψ's log P, one a row, as gradients in the beliefs' log P.

        For a single agent they vanish at the truth.
        """
        return np.zeros_like(by_log_p)

    def policy(self, probabilities: Floats) -> Floats:
        """Choice probabilities by pair, followed by each state's mean shock, as Ψ takes them."""
        model = self.primitives
        expected_shock = model.shocks.expected_shock(model.layout, probabilities)
        return np.concatenate([probabilities, expected_shock])
