"""First-stage choice probabilities P̂, by pair, for the pseudo-likelihoods."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.special import betaln

from bayesddc.errors import ConvergenceError, counted, listing
from bayesddc.estimation.criterion import Criterion
from bayesddc.estimation.logit import Logit
from bayesddc.kernels.jit import Floats, Mask
from bayesddc.model.primitives import Primitives
from bayesddc.model.solver import Solver

# Maximises a criterion from the last maximum, or from several starts if there is none yet.
type Maximiser = Callable[[Criterion, Floats | None], Floats]
_TARGET_ROUNDS = 3
_MOST_ROUNDS = 200
_RIDGE = 1e-2  # a Normal(0, 10) prior on standardised coefficients, in case choices separate


def first_stage(
    kind: str, degree: int, criterion: Criterion, maximise: Maximiser
) -> tuple[Floats, list[str]]:
    """P̂, and what the user should know about it."""
    model, counts = criterion.solver.primitives, criterion.counts.choices
    totals = model.state_totals(counts)
    chances = _logit(model, counts, degree)
    filler = "a logit in the states"
    if kind == "frequency":
        chances = np.divide(counts, totals, out=chances, where=totals > 0)
    elif kind == "auto":
        target, _ = _rounds(criterion, chances, maximise, _TARGET_ROUNDS)
        strength = _prior_strength(model, counts, target)
        chances = (counts + strength * target) / (totals + strength)
        filler = "the model's own best response"
    notes = []
    seen = np.bincount(model.pairs.states, counts) > 0
    if len(unseen := np.flatnonzero(reachable(criterion.solver, seen) & ~seen)):
        examples = listing((f"({model.space.describe(state)})" for state in unseen[:3]), 3)
        notes.append(
            f"The first stage extrapolates, by {filler}, to {counted(len(unseen), 'state')} that "
            f"agents can reach but the data never show, such as {examples}. The method 'full' "
            "needs no first stage."
        )
    if kind == "frequency" and (never := np.unique(model.pairs.states[chances == 0])).size:
        notes.append(
            f"In {counted(len(never), 'state')} some action is never seen, so raw frequencies give "
            "it no chance, which biases the estimates. The first stage 'auto' smooths them."
        )
    return chances, notes


def iterate(
    criterion: Criterion, chances: Floats, maximise: Maximiser, steps: int | None
) -> Floats:
    """The P̂ for the last of ``steps`` maximisations, or else the fixed point of the iteration."""
    chances, settled = _rounds(criterion, chances, maximise, steps - 1 if steps else _MOST_ROUNDS)
    if not steps and not settled:
        raise ConvergenceError(
            f"The pseudo-likelihood iteration did not settle in {_MOST_ROUNDS} rounds. Use the "
            "method 'full', or give a number of steps."
        )
    return chances


def _rounds(
    criterion: Criterion, chances: Floats, maximise: Maximiser, rounds: int
) -> tuple[Floats, bool]:
    x = None
    for _ in range(rounds):
        given = criterion.given(chances)
        x = maximise(given, x)
        before, chances = chances, np.exp(given.solve(given.admissible.theta(x)).log_p)
        if np.abs(chances - before).max() < 1e-7:
            return chances, True
    return chances, False


def reachable(solver: Solver, states: Mask) -> Mask:
    """The given states, and all that can follow them."""
    links, reached = solver.links(), states.copy()
    frontier = np.flatnonzero(states)
    while len(frontier):
        targets = np.unique(links[frontier].indices)
        frontier = targets[~reached[targets]]
        reached[frontier] = True
    return reached


def _prior_strength(model: Primitives, counts: Floats, target: Floats) -> float:
    """The κ under which Dirichlet(κ · target) makes the counts most likely."""
    totals = np.bincount(model.pairs.states, counts)
    totals, seen = totals[totals > 0], counts > 0
    means = np.maximum(target[seen], 1e-300)
    strengths = np.logspace(-1, 3 + np.log10(max(totals.max(), 1)), 80)
    evidence = [betaln(k, totals).sum() - betaln(k * means, counts[seen]).sum() for k in strengths]
    return float(strengths[np.argmax(evidence)])


def _logit(model: Primitives, counts: Floats, degree: int) -> Floats:
    """A multinomial logit on a polynomial in the states."""
    table, allowed = model.by_state(counts), model.pair_at >= 0
    totals, everywhere = table.sum(axis=1), np.arange(model.space.size)
    columns = []
    for name, grid in model.space.grids.items():
        places = model.space.places(name, everywhere)
        columns += (
            [1.0 * (places == k) for k in range(1, len(grid))]
            if grid.text
            else [grid.cells[places]]
        )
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
    coefficients = Logit(features[seen], allowed[seen], table[seen], _RIDGE).maximum()
    return np.exp(Logit(features, allowed, table, _RIDGE).log_chances(coefficients))[allowed]
