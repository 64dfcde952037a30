"""First-stage choice probabilities P̂, by pair, for the pseudo-likelihoods."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaln

from bayesddc.errors import ConvergenceError, counted, listing
from bayesddc.estimators.first_stages.logit import RIDGE, Logit
from bayesddc.kernels.jit import Floats, Mask
from bayesddc.likelihood.criterion import Criterion
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.game import GameSolver
from bayesddc.solvers.solver import Solver

# Maximises a criterion from the last maximum, or from several starts if there is none yet.
type Maximiser = Callable[[Criterion, Floats | None], Floats]
_TARGET_ROUNDS = 3
_MOST_ROUNDS = 200
_FEWEST = 5  # choices of each action, below which a state is thin
NO_FIRST_STAGE = "The method 'full' needs no first stage."


@dataclass(frozen=True, eq=False)
class FirstStage:
    """P̂ = share × frequencies + (1 - share) × target, by pair.

    ``scores`` are the derivatives of the target's log in its own parameters, one a row.
    They are None where the first stage's error is found by running it again.
    """

    model: Primitives
    counts: Floats
    share: Floats
    target: Floats
    scores: Callable[[], Floats] | None
    filler: str  # the target, in words

    @cached_property
    def _totals(self) -> Floats:
        return self.model.state_totals(self.counts)

    @cached_property
    def _each(self) -> Floats:
        return self.share / np.where(self._totals > 0, self._totals, 1)

    @cached_property
    def probabilities(self) -> Floats:
        """P̂."""
        return self._each * self.counts + (1 - self.share) * self.target

    def influence(self, by_probabilities: Floats) -> Floats:
        """Gradients in P̂, one a row, as gradients in the counts with each state's total held."""
        assert self.scores is not None
        scores = self.scores()
        scores = scores / np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-300)
        information = (scores * self._totals * self.target) @ scores.T
        pull = by_probabilities * (1 - self.share) * self.target @ scores.T
        return by_probabilities * self._each + pull @ np.linalg.pinv(information, 1e-12) @ scores

    def extrapolation(self, needed: Mask, remedy: str) -> list[str]:
        """A warning if some of the ``needed`` states were never seen."""
        model = self.model
        unseen = np.flatnonzero(needed & (np.bincount(model.pairs.states, self.counts) == 0))
        examples = listing((f"({model.space.describe(state)})" for state in unseen[:3]), 3)
        note = (
            f"The first stage extrapolates, by {self.filler}, to {counted(len(unseen), 'state')} "
            f"that agents can reach but the data never show, such as {examples}. {remedy}"
        )
        return [note] if len(unseen) else []

    def unseen_in_reach(self, solver: Solver) -> list[str]:
        """The same for every state that can be reached from those seen."""
        seen = np.bincount(self.model.pairs.states, self.counts) > 0
        return self.extrapolation(solver.reached(seen), NO_FIRST_STAGE)

    def zeros(self) -> list[str]:
        """A warning if some action is given no chance."""
        never = np.unique(self.model.pairs.states[self.probabilities == 0])
        note = (
            f"In {counted(len(never), 'state')} some action is never seen, so raw frequencies give "
            "it no chance, which biases the estimates. The first stage 'auto' smooths them."
        )
        return [note] if len(never) else []


def thin(model: Primitives, counts: Floats) -> Mask:
    """By pair, whether its state has an action that is seldom or never chosen."""
    return model.state_totals((counts < _FEWEST).astype(float)) > 0


def shaken(
    model: Primitives, counts: Floats, target: Floats, random: np.random.Generator
) -> Floats:
    """Probabilities that the counts allow, from about twice their sampling error."""
    weights = random.gamma(counts / 4 + 0.5) * (counts / 4 + 2 * target) / (counts / 4 + 0.5)
    return np.maximum(weights, 1e-12) / model.state_totals(np.maximum(weights, 1e-12))


def model_free(kind: str, degree: int, model: Primitives, counts: Floats) -> FirstStage:
    """A first stage that never looks at the payoffs. For it, ``auto`` shrinks thin states."""
    target, scores = _logit(model, counts, degree)
    share = 1.0 * (model.state_totals(counts) > 0) * (kind == "frequency")
    if kind == "auto":
        # What tells a discount factor or a switching cost is often a small departure from a logit.
        share = np.where(thin(model, counts), frequency_share(model, counts, target), 1.0)
    return FirstStage(model, counts, share, target, scores, "a logit in the states")


def first_stage(kind: str, degree: int, criterion: Criterion, maximise: Maximiser) -> FirstStage:
    """P̂ for a pseudo-likelihood. ``auto`` shrinks towards the model's own best response."""
    model, counts = criterion.solver.primitives, criterion.counts.choices
    stage = model_free(
        "logit" if kind == "auto" and not model.is_game else kind, degree, model, counts
    )
    if kind != "auto":
        return stage
    target, x, _ = _rounds(criterion, stage.probabilities, maximise, _TARGET_ROUNDS)

    def scores() -> Floats:
        theta, given = model.admissible.theta(x), criterion.given(target)
        solver, solved = given.solver, given.solve(theta)
        if isinstance(solver, GameSolver):  # the rounds move the rivals too
            slopes = solver.log_p_changes(solved, solver.index_jacobian(theta, solved, True)[0])
            return np.nan_to_num(model.admissible.basis.T @ slopes)
        return model.admissible.basis.T @ solver.jacobian(theta, solved)[0]

    share = frequency_share(model, counts, target)
    if model.is_game:  # the rounds may lead away from an unstable equilibrium, so data come first
        share = np.where(thin(model, counts), share, 1.0)
    return FirstStage(model, counts, share, target, scores, "the model's own best response")


def iterate(
    criterion: Criterion, probabilities: Floats, maximise: Maximiser, steps: int | None
) -> Floats:
    """The P̂ for the last of ``steps`` maximisations, or else the fixed point of the iteration."""
    probabilities, _, settled = _rounds(
        criterion, probabilities, maximise, steps - 1 if steps else _MOST_ROUNDS
    )
    if not steps and not settled:
        raise ConvergenceError(
            f"The pseudo-likelihood iteration did not settle in {_MOST_ROUNDS} rounds. Use the "
            "method 'full', or give a number of steps."
        )
    return probabilities


def _rounds(
    criterion: Criterion, probabilities: Floats, maximise: Maximiser, rounds: int
) -> tuple[Floats, Any, bool]:
    x = None
    for _ in range(rounds):
        given = criterion.given(probabilities)
        x = maximise(given, x)
        before, probabilities = probabilities, np.exp(given.solve(given.admissible.theta(x)).log_p)
        if np.abs(probabilities - before).max() < 1e-7:
            return probabilities, x, True
    return probabilities, x, False


def frequency_share(model: Primitives, counts: Floats, target: Floats) -> Floats:
    """The frequencies' share, under the prior Dirichlet(κ · target) that fits the counts best."""
    totals = np.bincount(model.pairs.states, counts)
    totals, seen = totals[totals > 0], counts > 0
    means = np.maximum(target[seen], 1e-300)
    strengths = np.logspace(-1, 3 + np.log10(max(totals.max(), 1)), 80)
    evidence = [betaln(k, totals).sum() - betaln(k * means, counts[seen]).sum() for k in strengths]
    own = model.state_totals(counts)
    return own / (own + strengths[np.argmax(evidence)])


def _logit(model: Primitives, counts: Floats, degree: int) -> tuple[Floats, Callable[[], Floats]]:
    """A multinomial logit on a polynomial in the states, and its scores."""
    table, allowed = model.by_state(counts), model.pair_at >= 0
    totals, everywhere = table.sum(axis=1), np.arange(model.space.size)
    columns = []
    for cells in model.space.view(everywhere).values():
        words = list(dict.fromkeys(cells))[1:] if cells.dtype == object else None
        columns += [cells] if words is None else [1.0 * (cells == word) for word in words]
    standard = []
    for column in columns:
        if np.ptp(column[totals > 0]):
            gap = column - np.average(column, weights=totals)
            standard.append(gap / np.sqrt(np.average(gap**2, weights=totals)))
    terms = itertools.chain.from_iterable(
        itertools.combinations_with_replacement(standard, power) for power in range(degree + 1)
    )
    features = np.column_stack([np.prod([np.ones(len(totals)), *term], axis=0) for term in terms])
    seen = totals > 0
    coefficients = Logit(features[seen], allowed[seen], table[seen], RIDGE).maximum()
    probabilities = np.exp(Logit(features, allowed, table, RIDGE).log_probabilities(coefficients))

    def scores() -> Floats:
        states = model.pairs.states
        surprises = np.eye(probabilities.shape[1])[model.actions] - probabilities[states]
        return (features[states, :, None] * surprises[:, None]).reshape(len(states), -1).T

    return probabilities[allowed], scores
