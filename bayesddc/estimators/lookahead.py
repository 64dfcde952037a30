"""Finite dependence: choice values from ρ periods ahead, with no linear system.

With only linear payoffs free, the choice values are a + Bθ, and the model becomes a static one.
Unlike Ψ, they move with the first stage's error. The score's variance is then J, and not the
information H, so B is bent about the maximum until the curvature is H J⁻¹ H (Chandler and Bate's
adjustment). Standard errors and the posterior both carry the first stage's error that way.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bayesddc.errors import InputError
from bayesddc.estimators.first_stages.frequencies import FirstStage
from bayesddc.kernels.jit import Floats, Mask
from bayesddc.likelihood.criterion import Criterion
from bayesddc.model.language.term import Term, stack
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.dependence import MOST_PERIODS, Dependence, dependences
from bayesddc.solvers.solver import Solver, solver_for

MOST_WIDENING, _MOST_SHIFT = 1.1, 0.1


def static(model: Primitives, offset: Floats, slope: Floats) -> Solver:
    """A solver for the same pairs and parameters, with these choice values and no future."""
    payoffs, nothing = Term(offset, scipy.sparse.csr_array(slope)), Term(np.empty(0))
    still = replace(model, moving=np.empty(0, int), laws={}, terminal=nothing, patience=None)
    return solver_for(replace(still, payoffs=payoffs))


class Shortcut(NamedTuple):
    """The adjusted pseudo-likelihood, and a point x near its top."""

    criterion: Criterion
    top: Floats


def dependence_of(solver: Solver, stage: FirstStage) -> tuple[Dependence, Mask]:
    """An action to look ahead along, and the states whose probabilities that needs."""
    model = solver.primitives
    if model.is_game:
        raise InputError(
            "'finite-dependence' assumes a single agent: until a player leaves for good, rivals' "
            "reactions keep its choice alive. Use 'ccp', which needs no such shortcut, or 'full'."
        )
    shares = model.latent.reads - model.payoffs.reads if model.latent else ()
    if model.measurements or not 0 < len(model.linear) == len(model.parameters.names) - len(shares):
        raise InputError(
            "'finite-dependence' assumes that only payoffs are free, that they are linear in the "
            "parameters, and that there are no measurements. Use 'ccp' or 'full'."
        )
    if not (found := dependences(solver, model.parameters.centre)):
        raise InputError(
            "'finite-dependence' assumes an action that, when repeated, erases today's choice. "
            f"None does so within {MOST_PERIODS} periods. Use 'ccp' or 'full'."
        )
    law = solver.transition_matrix(solver.known)[:, : model.space.size]
    for dependence in found:
        needed = np.zeros(model.space.size, bool)
        pairs = np.flatnonzero(model.state_totals(stage.counts))
        for _ in range(dependence.periods):
            reached = np.unique(law[pairs].indices)
            needed[reached], pairs = True, dependence.pairs[reached]
        if not len(
            zeros := dependence.pairs[needed & (stage.probabilities[dependence.pairs] == 0)]
        ):
            return dependence, needed
    raise InputError(
        "'finite-dependence' assumes that no probability is zero, but the first stage has one "
        f"{model.pairs.describe(zeros[0])}. Use the first stage 'auto', or the method 'full'."
    )


def as_precise(short: Shortcut, whole: Criterion) -> bool:
    """Whether the shortcut widens intervals, and moves estimates in their errors, under a tenth."""
    own, other = (criterion.derivatives(short.top, False) for criterion in (short.criterion, whole))
    spare = (MOST_WIDENING**2 * own.curvature - other.curvature) / np.sqrt(
        np.outer(other.weights, other.weights)
    )
    if not (np.isfinite(spare).all() and np.linalg.eigvalsh(spare).min() > -1e-10):
        return False
    unit = other.weights**-0.5
    inverses = [np.linalg.pinv(s.curvature * np.outer(unit, unit), 1e-10) for s in (own, other)]
    shift = inverses[0] @ (unit * own.gradient) - inverses[1] @ (unit * other.gradient)
    return bool((shift**2 <= _MOST_SHIFT**2 * np.diag(inverses[1]) + 1e-12).all())


def choice_values(
    solver: Solver, dependence: Dependence, probabilities: Floats
) -> tuple[Floats, Floats]:
    """a and B."""
    model, pairs = solver.primitives, dependence.pairs
    law = solver.transition_matrix(solver.known) * model.discount.offset[0]
    # Only states beyond reach can have no chance of the action.
    shortfalls = model.shocks.shortfalls(model.layout, probabilities)
    premium = model.scale.offset * np.nan_to_num(shortfalls[pairs], posinf=0)
    flow, values = model.payoffs.take(pairs) + Term(premium), Term.full(len(pairs), 0.0)
    for _ in range(dependence.periods):
        values = flow + stack([values, model.terminal]).premultiplied(law[pairs])
    choice = model.payoffs + stack([values, model.terminal]).premultiplied(law)
    return choice.offset, choice.jacobian(model.admissible.origin).T


def looking_ahead(
    criterion: Criterion, stage: FirstStage, maximise: Callable[[Criterion], Floats]
) -> tuple[Shortcut, Mask]:
    """The adjusted pseudo-likelihood, and the states in which it reads the first stage."""
    (dependence, needed), probabilities = (
        dependence_of(criterion.solver, stage),
        stage.probabilities,
    )
    solver, model, pairs = criterion.solver, criterion.solver.primitives, dependence.pairs
    law, scale = (
        solver.transition_matrix(solver.known) * model.discount.offset[0],
        model.scale.offset,
    )
    offset, slope = choice_values(solver, dependence, probabilities)
    plain = replace(criterion, solver=static(model, offset, slope))
    x, basis = maximise(plain), model.admissible.basis
    theta = model.admissible.theta(x)
    solved, totals = plain.solve(theta), model.state_totals(criterion.counts.choices)
    scores = basis.T @ plain.solver.jacobian(theta, solved)[0]
    expected = totals * np.exp(solved.log_p)

    # A later premium moves the expected score as a payoff would.
    pull = np.array([plain.solver.pullback(solved, row)[0] for row in scores * expected])
    by_probabilities, later = np.zeros_like(scores), law[:, : len(pairs)]
    reach = pull @ later
    for _ in range(dependence.periods):
        by_probabilities[:, pairs] += reach * scale
        reach = reach @ later[pairs]
    by_probabilities = model.shocks.shortfall_gradient(
        model.layout, probabilities, by_probabilities
    )
    both = scores - stage.influence(by_probabilities)
    both -= np.array([model.state_totals(row * np.exp(solved.log_p)) for row in both])
    information, variance = ((part * expected) @ part.T for part in (scores, both))
    bend, step = _bend(information, variance, scores @ criterion.counts.choices)
    bent = slope @ basis @ bend @ np.eye(len(theta))[model.admissible.kept]
    centre = model.admissible.theta(x + step)
    adjusted = static(model, offset + (slope - bent) @ centre, bent)
    return Shortcut(replace(criterion, solver=adjusted, ahead=dependence.periods), x), needed


def _bend(information: Floats, variance: Floats, gradient: Floats) -> tuple[Floats, Floats]:
    """C with CᵀHC = H J⁻¹ H that leaves flat directions alone, and Newton's step to the top."""
    unit = 1 / np.sqrt(np.maximum(np.diag(information), 1e-20 * information.max(initial=1e-200)))
    sizes, axes = np.linalg.eigh(information * np.outer(unit, unit))
    sizes, axes = sizes[sizes > 1e-12], axes[:, sizes > 1e-12]
    root, back = unit[:, None] * axes / np.sqrt(sizes), (axes * np.sqrt(sizes)).T / unit
    ratios, turn = np.linalg.eigh(root.T @ variance @ root)
    change = (turn * (np.maximum(ratios, 1e-12) ** -0.5 - 1)) @ turn.T
    return np.eye(len(unit)) + root @ change @ back, root @ (root.T @ gradient)
