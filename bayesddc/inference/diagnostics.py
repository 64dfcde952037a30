"""Whether chains have mixed, another try where they have not, and the warnings that remain."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from bayesddc.errors import counted, listing
from bayesddc.inference.samplers import nuts
from bayesddc.inference.samplers.coordinates import Coordinates
from bayesddc.inference.samplers.stretch import Stretch
from bayesddc.inference.samplers.tails import Tail
from bayesddc.kernels.bellman import FOLDED
from bayesddc.kernels.jit import Floats
from bayesddc.model.parameters.admissible import Admissible
from bayesddc.model.parameters.polytope import Polytope
from bayesddc.solvers.solver import FAILURES

MOST_R_HAT = 1.01
LEAST_EFFECTIVE = 400
RETRIES = 2
PARTIAL = "This fit is partial: the sampler was interrupted"


def diagnostics(theta: Floats, names: tuple[str, ...]) -> pd.DataFrame:
    """R-hat and the effective numbers of draws, for each entry of θ."""
    axes = {"chain_axis": 0, "draw_axis": 1}
    # A single chain is compared with itself, by halves.
    halves = (
        theta if len(theta) > 1 else theta[0, : theta.shape[1] // 2 * 2].reshape(2, -1, len(names))
    )
    with np.errstate(all="ignore"):
        columns = {
            "r_hat": array_stats.rhat(halves, **axes),
            "ess_bulk": array_stats.ess(theta, method="bulk", **axes),
            "ess_tail": array_stats.ess(theta, method="tail", prob=(0.05, 0.95), **axes),
        }
    return pd.DataFrame(columns, index=pd.Index(names, name="parameter"))


def mixed(table: pd.DataFrame) -> bool:
    """Whether some ``diagnostics`` are good enough."""
    effective = table[["ess_bulk", "ess_tail"]].min(axis=None, skipna=False)
    return bool(table["r_hat"].max(skipna=False) <= MOST_R_HAT and effective >= LEAST_EFFECTIVE)


def persist(
    once: Callable[[Coordinates, nuts.Settings], nuts.Run],
    admissible: Admissible,
    polytope: Polytope,
    judged: Callable[[Floats], Floats],
    moments: tuple[Floats, Floats],
    settings: nuts.Settings,
    extend: bool,
    tails: Sequence[Tail],
) -> nuts.Run:
    """Sample, and repeat a poor run with more care; for longer too, if ``extend``.

    ``judged`` takes the points in the polytope to the numbers whose chains must mix. Coordinates
    with long ``tails`` are sampled on a scale that shortens them, where there is one.
    """
    n = polytope.rows.shape[1]
    run: nuts.Run | None = None
    if stretch := Stretch.of(polytope, (tail.place for tail in tails)):
        moments = stretch.moments(*moments)
        settings = replace(settings, target_accept=max(settings.target_accept, 0.95))
    for attempt in range(RETRIES + 1):
        try:
            earlier, run = run, once(Coordinates.stretched(stretch, polytope, *moments), settings)
        except KeyboardInterrupt:
            if run is None or not settings.keep:
                raise
            return replace(run, partial=True)
        if run.partial:
            longer = earlier and earlier.points.size > run.points.size
            return replace(earlier, partial=True) if earlier and longer else run
        numbers = judged(x := run.points[..., :n])
        table = diagnostics(numbers, tuple(map(str, range(numbers.shape[2]))))
        effective = table[["ess_bulk", "ess_tail"]].min(axis=None, skipna=False)
        slow = not mixed(table) and (
            extend or not effective > 0.05 * settings.draws * settings.chains
        )
        # Smaller steps do not help against a wall. A stretch fails only where a step ran wild.
        walled = admissible.nonlinear or (run.failures and not stretch)
        rough = run.statistics["diverging"].any() and not walled
        missed = [(tail.place, far) for tail in tails if (far := tail.missed(x)) is not None]
        run, slow = replace(run, missed=tuple(missed)), slow or (extend and bool(missed))
        if attempt == RETRIES or not (slow or rough):
            break
        flat = (stretch.inverse(x) if stretch else x).reshape(-1, n)
        if effective > 10 * n and np.ptp(flat, axis=0).all() and run.types is None:
            moments = flat.mean(axis=0), np.atleast_2d(np.cov(flat.T))
        settings = replace(
            settings,
            draws=settings.draws * (2 if slow and extend else 1),
            tune=2 * settings.tune,
            target_accept=max(
                settings.target_accept, (0.99 if attempt or stretch else 0.95) if rough else 0.9
            ),
        )
    assert run is not None
    return run


def sampler_notes(admissible: Admissible, run: nuts.Run, table: pd.DataFrame) -> list[str]:
    """Warnings of poor mixing, divergences and failed solves."""
    total = run.statistics["diverging"].size
    notes = [f"{PARTIAL}, with {counted(total, 'draw')} in all. Fit again before you publish."]
    notes *= run.partial
    if len(run.points) == 1:
        notes.append("One chain cannot show whether the sampler has settled. Run two or more.")
    elif len(apart := table.index[~(table["r_hat"] <= MOST_R_HAT)]):
        notes.append(
            f"The chains disagree on {listing(apart)} (R-hat up to {table['r_hat'].max():.3f}, "
            f"where {MOST_R_HAT} is the most to accept). Take more draws before using these "
            "numbers."
        )
    effective = table[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
    if len(few := table.index[~(effective >= LEAST_EFFECTIVE)]):
        notes.append(
            f"There are too few effective draws of {listing(few)} (as few as "
            f"{effective.min():.0f}, where {LEAST_EFFECTIVE} are needed). Take more draws."
        )
    failures, diverged = dict(run.failures), run.statistics["diverging"]
    if folds := failures.pop(FOLDED, 0):
        diverged = diverged & (run.statistics["failed_solves"] == 0)
        notes.append(
            f"The sampler met a fold, where a branch of equilibria ends, {counted(folds, 'time')}. "
            "With no equilibrium near the data there, those points were given no probability."
        )
    if divergences := int(diverged.sum()):
        remedy = (
            "so part of the posterior may be missed. Raise target_accept, or tighten the priors."
        )
        if admissible.nonlinear:
            remedy = "perhaps only on meeting a non-linear restriction. A linear one avoids that."
        notes.append(f"The sampler diverged in {divergences:,} of {total:,} draws, {remedy}")
    for place, value in run.missed:
        name = admissible.parameters.names[admissible.kept[place]]
        notes.append(
            f"The posterior of {name} seems to have a long tail, near {value:.3g}, that no draw "
            "reached, so its interval may be too narrow. Take more draws, or fix it at values "
            "there and compare the fits."
        )
    if failures:
        reasons = "; ".join(f"{FAILURES[k]}, {counted(n, 'time')}" for k, n in failures.items())
        notes.append(
            f"The model could not be solved at some points that the sampler tried ({reasons}). "
            "They were given no probability. Narrow the priors to where the model is valid."
        )
    return notes
