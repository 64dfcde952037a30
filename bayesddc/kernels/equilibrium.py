"""Equilibria z = Ψ(z) of a game, by Newton's method, which reaches unstable ones too.

A *branch* is what one equilibrium becomes as the primitives move along a straight line. A step on
it counts only if Newton's corrections shrink quickly, and the tangent at its end points back to its
start. Otherwise the step is halved, and where steps become tiny the branch has folded.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesddc.kernels.bellman import FOLDED, NOT_CONVERGED, SOLVED, STATUS, STEPS
from bayesddc.kernels.game import (
    AT_EQUILIBRIUM,
    REACHED,
    GameLayout,
    Work,
    check,
    fill,
    new_work,
    respond,
    views,
)
from bayesddc.kernels.game_derivatives import direct, new_basis, resolve
from bayesddc.kernels.jit import Floats, Indices, apart, inner, kernel
from bayesddc.kernels.pattern import Pattern, Problem

TOLERANCE = 1e-11
_ROUNDING = 256 * 2.0**-52
_SHRINKS, _MOST_ERROR, _LONGEST, _NOISE = 0.3, 0.15, 1.5, 1e-4
_LEAST_CHANGE, _LEAST_SHARE, _MOST_TRIES = 3e-3, 1e-4, 400


class _Tools(NamedTuple):
    """For Newton's method: GMRES's room and its guide, and the residual that counts as none."""

    basis: Floats
    guide: Floats
    tolerance: float


@inner
def _length(step: Floats, z: Floats) -> float:
    """A step's size. One in an index that is far from zero counts for less."""
    length = 0.0
    for p in range(len(z)):
        size = abs(step[p]) / (1 + 0.25 * abs(z[p]))
        length = max(length, size) if size == size else np.inf
    return length


@apart
def _newton_step(
    shape: Pattern,
    layout: GameLayout,
    problem: Problem,
    work: Work,
    tools: _Tools,
    z: Floats,
    step: Floats,
) -> bool:
    """Fill in Newton's step from z, unless z is an equilibrium already, which it returns."""
    respond(shape, layout, problem, work, z)
    work.header[STEPS] += 1
    size, least = 0.0, np.inf
    for value in work.values:
        size = max(size, abs(value))
    for level in work.level:
        size = max(size, abs(level))
    for scale in problem.scale:
        least = min(least, scale)
    for p in range(len(z)):
        step[p] = work.image[p] - z[p]
    error, enough = _length(step, z), tools.tolerance + _ROUNDING * size / least
    if error <= enough < np.inf:
        return True
    tolerance = max(min(0.01, 0.1 * error), 0.3 * enough / error)
    resolve(shape, layout, problem, work, tools.basis, tools.guide, step, tolerance, len(z) < 0)
    return False


@kernel
def _advance(
    packed: Indices,
    numbers: Floats,
    change: Floats,
    array: Floats,
    old: Floats,
    z: Floats,
    tools: _Tools,
) -> bool:
    """Correct the guess z, if it is on the branch that was at ``old`` before a ``change``."""
    shape, layout, problem, work = views(packed, numbers, array)
    predicted = _length(z - old, z)
    limit = min(_SHRINKS * predicted, _MOST_ERROR) if predicted else _LONGEST
    step = np.empty(len(z))
    for _ in range(12):
        if _newton_step(shape, layout, problem, work, tools, z, step):
            moved, along = z - old, views(packed, change, array).problem
            allowed = min(_SHRINKS * _length(moved, z), _MOST_ERROR) + _NOISE
            # A rough tangent mostly does, but not where I - J is nearly singular.
            for tolerance in (0.03, 1e-6):
                direct(shape, layout, problem, work, along, step, np.empty(len(work.values)))
                resolve(
                    shape,
                    layout,
                    problem,
                    work,
                    tools.basis,
                    tools.guide,
                    step,
                    tolerance,
                    len(z) < 0,
                )
                if _length(moved - step, z) <= allowed:
                    return True
            return False
        length = _length(step, z)
        if not length <= limit + _NOISE:
            return False
        limit = min(_SHRINKS * length, _MOST_ERROR)
        for p in range(len(z)):
            z[p] += step[p]
    return False


@inner
def _span(problem: Problem, change: Problem) -> float:
    """About how far a change in the primitives moves the indices, before anyone reacts."""
    least, span = np.inf, 0.0
    for scale in problem.scale:
        least = min(least, scale)
    for part in (change.payoffs, change.scale, change.terminal):
        for value in part:
            span = max(span, abs(value) / least)
    for part in (change.transitions, change.discount):
        for value in part:
            span = max(span, 10 * abs(value))
    return span


@kernel
def _finish(packed: Indices, numbers: Floats, array: Floats, status: int) -> tuple[Floats, Floats]:
    shape, layout, _, work = views(packed, numbers, array)
    if status == SOLVED and not _length(work.image, work.image) < np.inf:
        status = NOT_CONVERGED
    work.header[STATUS] = status
    if status != SOLVED:
        return np.full(len(work.image), -np.inf), array
    fill(shape, layout, work.image, work.response, np.empty(len(work.surplus)))
    return work.response.log_p.copy(), array


@kernel
def solve(
    packed: Indices,
    numbers: Floats,
    origin: Floats,
    index: Floats,
    guess: Floats,
    guide: Floats,
    tolerance: float,
) -> tuple[Floats, Floats]:
    """Return log P by choice, and the work array, whose first entry is the status.

    With no ``origin`` this is Ψ(index). Otherwise ``index`` is an equilibrium at the numbers
    ``origin``, and its branch is followed. ``guess`` is the tangent's prediction, or empty. For
    ``guide``, see ``resolve``.
    """
    array = new_work(packed)
    shape, layout, problem, work = views(packed, numbers, array)
    status = check(shape, problem)
    if status == SOLVED and not len(origin):
        respond(shape, layout, problem, work, index)
    elif status == SOLVED:
        work.header[AT_EQUILIBRIUM], change = 1.0, numbers - origin
        tools = _Tools(new_basis(len(index)), guide, tolerance)
        if len(guess) and _advance(packed, numbers, change, array, index, guess.copy(), tools):
            return _finish(packed, numbers, array, status)
        status, z, reached, share = FOLDED, index.copy(), 0.0, 0.5 if len(guess) else 1.0
        span = _span(problem, views(packed, change, array).problem)
        for _ in range(_MOST_TRIES):
            last, trial = reached + share >= 1, z.copy()
            share = 1 - reached if last else share
            at = numbers.copy() if last else origin + (reached + share) * change
            if _advance(packed, at, share * change, array, z, trial, tools):
                z, reached, share = trial, reached + share, 1.5 * share
                if last:
                    status = SOLVED
                    break
            elif share < _LEAST_SHARE or (
                share < (1 - reached) / 32 and share * span < _LEAST_CHANGE
            ):
                break
            else:
                share /= 2
        work.header[REACHED] = reached
    return _finish(packed, numbers, array, status)


@kernel
def search(packed: Indices, numbers: Floats, start: Floats, known: Floats) -> tuple[Floats, Floats]:
    """Any equilibrium, from a start. It is driven away from the rows of ``known``.

    This is deflation (Farrell, Birkisson and Funke, 2015): the residual is multiplied by
    1 + 1 / |z - k|² for each known k, which only rescales Newton's step.
    """
    array, z = new_work(packed), start.copy()
    shape, layout, problem, work = views(packed, numbers, array)
    status, work.header[AT_EQUILIBRIUM] = check(shape, problem), 1.0
    if status != SOLVED:
        return _finish(packed, numbers, array, status)
    tools, step = _Tools(new_basis(len(z)), z[:0], TOLERANCE), np.empty(len(z))
    for _ in range(40):
        if _newton_step(shape, layout, problem, work, tools, z, step):
            return _finish(packed, numbers, array, status)
        repulsion = 0.0
        for k in range(len(known)):
            square = along = 0.0
            for p in range(len(z)):
                square += (z[p] - known[k, p]) ** 2
                along += (z[p] - known[k, p]) * step[p]
            repulsion += 2 * along / (square * (1 + square))
        factor = 1 / (1 + repulsion)
        length = abs(factor) * _length(step, z)
        if not math.isfinite(length):
            break
        for p in range(len(z)):
            z[p] += factor * min(1.0, _LONGEST / length) * step[p]
    return _finish(packed, numbers, array, status + NOT_CONVERGED)


@kernel
def search_each(packed: Indices, numbers: Floats, starts: Floats) -> tuple[Floats, Floats, int]:
    """From each row of ``starts``: the indices and log P of a new equilibrium, or else NaN.

    The last result is the status of the primitives.
    """
    array, size = new_work(packed), starts.shape[1]
    shape, layout, problem, work = views(packed, numbers, array)
    found, log_p = np.full(starts.shape, np.nan), np.full(starts.shape, np.nan)
    tools, step = _Tools(new_basis(size), np.empty(0), 1e-9), np.empty(size)
    status = check(shape, problem)
    for k in range(len(starts) if status == SOLVED else 0):
        z = starts[k].copy()
        for _ in range(16):
            repeats = False
            for other in range(k):
                for p in range(size):
                    step[p] = z[p] - found[other, p]
                repeats |= _length(step, z) < 3 * _NOISE
            if repeats:
                break
            if _newton_step(shape, layout, problem, work, tools, z, step):
                fill(shape, layout, work.image, work.response, work.surplus)
                for p in range(size):
                    found[k, p], log_p[k, p] = work.image[p], work.response.log_p[p]
                break
            length = _length(step, z)
            if not math.isfinite(length):
                break
            for p in range(size):
                z[p] += min(1.0, _LONGEST / 2 / length) * step[p]
    return found, log_p, status
