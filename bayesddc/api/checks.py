"""Verbs that check a model or several fits: ``prior_predictive``, ``compare`` and ``calibrate``."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from bayesddc.analysis.checks.calibration import (
    COLUMNS,
    Calibration,
    Replication,
    Study,
    calibration,
    hopeless,
)
from bayesddc.analysis.checks.comparison import Comparison, Contender, comparison
from bayesddc.analysis.checks.predictive import Predictive, predictive
from bayesddc.analysis.checks.replicas import PanelShape
from bayesddc.analysis.simulation.panels import first_states
from bayesddc.analysis.simulation.unseen import traits_of
from bayesddc.analysis.solutions.solution import playing
from bayesddc.api.arguments import check_prob, named, seed_or_new
from bayesddc.api.checkpoint import Checkpoint, fingerprint
from bayesddc.api.files import Place
from bayesddc.api.posterior import Fit
from bayesddc.api.verbs import Data, at_values, panel_for, primitives_of, span_of
from bayesddc.data.panel import Panel
from bayesddc.display.progress import progress_bar
from bayesddc.errors import InputError, check_count, listing, warn
from bayesddc.estimators.method import Method, require_admissible, with_tolerance
from bayesddc.inference.arviz_data import Played
from bayesddc.inference.prior_draws import require_proper, solvable_draws
from bayesddc.inference.relabel import Labels
from bayesddc.likelihood.tally import tally
from bayesddc.model.model import Model
from bayesddc.model.primitives import Primitives
from bayesddc.workers.seam import Executor, on_executor, spread

_UNORDERED = (
    "Without 'order_by' a fit may label the types otherwise than the truth does, so their own "
    "parameters can fail for that alone."
)


def prior_predictive(
    model: Model,
    panel: Data = None,
    *,
    panels: int = 400,
    prob: float = 0.95,
    seed: int | None = None,
) -> Predictive:
    """Panels in the shape of yours, simulated from the priors within the restrictions.

    Examples
    --------
    >>> import bayesddc as bd
    >>> bd.prior_predictive(bd.example("exporter"), seed=1).fits
    True
    """
    check_prob(prob)
    check_count("panels", panels, 100)
    require_proper((primitives := primitives_of(model)).parameters, "A prior predictive check")
    require_admissible(primitives)
    seed, rows = seed_or_new(seed), panel_for(model, panel)._rows
    tally(rows, primitives)
    theta, notes = solvable_draws(primitives, panels, seed)
    result = predictive(rows, Played.of(theta, primitives), "prior", prob, seed, notes)
    warn(result.warnings)
    return result


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> Comparison:
    """Rank fits of one panel by leaving out a unit at a time or, without units, an observation.

    Raises
    ------
    InputError
        For fits of different data, or a pseudo-likelihood among likelihoods.

    Examples
    --------
    >>> import bayesddc as bd
    >>> model = bd.example("exporter")
    >>> models = {"sunk": model, "free entry": model.with_parameters(sunk=0)}
    >>> bd.compare({k: bd.fit(m, seed=1, progress=False) for k, m in models.items()}).best
    'sunk'
    """
    if len(given := named(fits, (Fit,), "fit")) < 2:
        raise InputError("A comparison needs two or more fits. For one, use its loo().")
    result = comparison({name: Contender(f.panel, f._pointwise) for name, f in given.items()})
    warn(result.warnings)
    return result


@on_executor
def calibrate(
    model: Model,
    panel: Data = None,
    *,
    at: Mapping[str, Any] | None = None,
    truth: Model | None = None,
    units: int | None = None,
    periods: int | None = None,
    initial: Mapping[str, Any] | None = None,
    equilibrium: int | None = None,
    replications: int = 200,
    method: str = "full",
    first_stage: str = "auto",
    degree: int | None = None,
    steps: int | None = None,
    tolerance: float | str | None = None,
    update: str | None = None,
    weighting: str | None = None,
    paths: int | None = None,
    draws: int = 600,
    prob: float = 0.95,
    seed: int | None = None,
    progress: bool = True,
    checkpoint: Place | None = None,
    executor: Executor = None,
) -> Calibration:
    """Fit many simulated panels, and measure the bias, the spread and the coverage.

    By default the parameters are drawn from the priors, which is simulation-based calibration.

    Parameters
    ----------
    panel
        Data whose shape and size the simulated panels copy.
    at
        True values for all free parameters, which makes it a Monte Carlo study.
    truth
        Another model from which to simulate, to see what a wrong specification does.
    units, periods, initial
        In place of data: a balanced panel, as in ``simulate``.
    equilibrium
        In a game, with ``at``: which one is played. Under the priors it is drawn at random.
    checkpoint
        A folder that keeps each finished replication. The same call then resumes from them.
    draws
        For each of two chains. The other options are those of ``fit``.

    Examples
    --------
    >>> import bayesddc as bd
    >>> model = bd.example("exporter")
    >>> at = bd.maximize(model).estimates
    >>> bd.calibrate(model, at=at, replications=5, seed=1, progress=False).kind
    'fixed'
    """
    chosen, source = (
        Method(method, first_stage, degree, steps, tolerance, update, weighting, paths=paths),
        truth or model,
    )
    check_prob(prob)
    check_count("replications", replications, 2)
    check_count("draws", draws, 100)
    primitives_of(model).parameters.require_free()
    if seed is None and checkpoint is not None:
        seed = Checkpoint.seed_in(checkpoint)
    seed, names = seed_or_new(seed), model.free_parameters
    if primitives_of(source).observed_space != model._primitives.observed_space:
        raise InputError("'truth' must have the same states and actions as the model.")
    if truth and at is None and not source.free_parameters:
        at = {}
    made = source._primitives if at is None else at_values(source, at)._primitives
    if absent := set(names) - made.parameters.all_values(made.parameters.centre).keys():
        raise InputError(
            f"'truth' has no {listing(sorted(absent))}, so there is nothing to recover."
        )
    if at is None and equilibrium is not None:
        raise InputError("'equilibrium' numbers those at given values. Give 'at' too.")
    made, played = (made, []) if at is None else playing(made, equilibrium)
    if panel is not None or (units is None and periods is None and initial is None):
        panel = panel_for(model, panel)
    shape = _shape(made, model, panel, units, periods, initial)
    if at is None:
        require_proper(made.parameters, "Calibration without 'at'")
        require_admissible(made)
        thetas, notes = solvable_draws(made, replications, seed)
    else:
        thetas, notes = np.empty((replications, 0)), played
    if Labels.of(model._primitives).swaps and not model._description["types"].get("order_by"):
        notes = [*notes, _UNORDERED]
    study = Study(with_tolerance(model, chosen)._primitives, chosen, shape, draws, prob, seed)
    truths = [np.array([made.parameters.all_values(one)[name] for name in names]) for one in thetas]
    folder, done = None, dict[int, Replication]()
    if checkpoint is not None:
        settings = {
            "model": fingerprint(model),
            "truth": fingerprint(source if at is None else source.with_parameters(at)),
            "data": panel and [panel.checksum, len(panel), panel.observations, panel.dropped],
            "shape": [units, periods, None if initial is None else dict(initial.items())],
            "replications": replications if at is None else None,  # the priors' draws depend on it
            "method": asdict(chosen),
        }
        more = {"equilibrium": equilibrium, "draws": draws, "prob": prob, "seed": seed}
        folder = Checkpoint.of(checkpoint, settings | more)
        done = folder.finished(replications, (len(names), len(COLUMNS)))
    left = [(k, thetas[k], truths[k]) for k in range(replications) if k not in done]
    with (
        progress_bar("Replications", len(left), progress) as bar,
        contextlib.closing(spread(study, left, len(left))) as results,
    ):
        while not hopeless(done) and (found := next(results, None)):
            done[number := left[found[0]][0]] = found[1]
            if folder:
                folder.keep(number, found[1])
            bar.update()
    result = calibration(study, done, names, "prior" if at is None else "fixed", notes)
    warn(result.warnings)
    return result


def _shape(
    made: Primitives,
    model: Model,
    panel: Panel | None,
    units: int | None,
    periods: int | None,
    initial: Mapping[str, Any] | None,
) -> Callable[[np.random.Generator], PanelShape]:
    if panel is not None and units is None and periods is None and initial is None:
        tally(rows := panel._rows, model._primitives)
        shape = PanelShape.of(made, rows)
        if shape.weight.max() > 1 + 1e-9:
            raise InputError(
                "The weights stand for too many histories to simulate. Give 'units' and 'periods'."
            )
        return lambda random: shape
    if panel is not None:
        raise InputError(
            "'units', 'periods' and 'initial' stand in for data. Give one or the other."
        )
    size, length, starts = span_of(made, 100 if units is None else units, periods, initial)
    first_states(made, size, starts, np.random.default_rng(0))
    traits = traits_of(made, size, starts)
    return lambda random: PanelShape.balanced(
        made, first_states(made, size, starts, random), length, traits
    )
