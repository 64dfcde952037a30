"""From a posterior to how much of it is the prior's doing."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.analysis.checks import weights as w
from bayesddc.analysis.checks.sensitivity import THRESHOLD, Sensitivity
from bayesddc.analysis.checks.variants import Sample, Variants, changed_model, default_priors
from bayesddc.analysis.geometry import Geometry
from bayesddc.analysis.outcomes import over
from bayesddc.analysis.quantities import of_parameters
from bayesddc.analysis.sets.estimated import EstimatedSet, successes
from bayesddc.errors import BayesDDCError, InputError, listing
from bayesddc.estimation.arviz_data import Played
from bayesddc.estimation.prior_draws import improper, prior_draws
from bayesddc.kernels.jit import Floats, Mask

_PRIOR_DRAWS, _SOLVED_PRIOR_DRAWS, _SET_DRAWS = 2000, 300, 400


def sensitivity(
    variants: Variants,
    geometry: Geometry,
    estimated: Callable[[], EstimatedSet],
    priors: Mapping[str, Mapping[str, Any]],
    sweep: Mapping[str, Sequence[float]],
) -> Sensitivity:
    """Run every part. ``estimated`` is called only if something is not identified."""
    base, notes = variants.base, variants.notes
    _check(base, priors, sweep)
    if skipped := improper(base.pointwise.likelihood.model.parameters):
        notes.append(
            f"The prior of {listing(skipped)} is improper, so it has no power-scaling, contraction "
            "or default alternatives. Give 'priors' to try proper ones."
        )
    if base.folded:
        notes.append(
            f"The counterfactual {listing(base.folded)} is left out where the data's equilibrium "
            "folds on the way in some draws."
        )
    table = base.moments(variants.prob)[["mean", "sd"]]
    bounded, ends = _bounds(base, geometry, estimated, notes)
    joint = sum(base.log_priors.values())
    table = table.assign(
        identified=~bounded,
        contraction=_contraction(base, variants.seed, notes),
        prior=_scaled(base, joint),
        likelihood=_scaled(base, base.log_likelihood),
    )
    table["prior_matters"] = bounded | (table["prior"] >= THRESHOLD)

    tried = {k: variants.under(k, v) for k, v in (default_priors(base) | dict(priors)).items()}
    results = {name: moments for name, (_, moments) in tried.items() if moments is not None}
    means = pd.DataFrame({"": table["mean"]}).join(
        [moments["mean"].rename(k) for k, moments in enumerate(results.values())]
    )
    table["mean_lower"] = np.where(bounded, ends[:, 0], means.min(axis=1))
    table["mean_upper"] = np.where(bounded, ends[:, 1], means.max(axis=1))

    swept = {}
    for name, value in ((name, value) for name, values in sweep.items() for value in values):
        if found := variants.fitted(f"{name} = {value:g}", {name: value}):
            moments = found.moments(variants.prob)
            swept[name, value] = moments.assign(log_likelihood=found.log_likelihood.mean())
    owners = [one.name for one in base.outcomes for _ in range(len(one.labels))]
    return Sensitivity(
        table,
        tuple(owners),
        {name: about for name, (about, _) in tried.items()},
        {"fitted": base.moments(variants.prob), **results},
        swept,
        base,
        variants.prob,
        tuple(dict.fromkeys(notes)),
    )


def _check(
    base: Sample, priors: Mapping[str, Mapping[str, Any]], sweep: Mapping[str, Sequence[float]]
) -> None:
    """Refuse a change that makes no model, before any work."""
    extra = base.free.keys() - base.model._primitives.parameters.declared.keys()
    for name, changes in priors.items():
        try:
            changed_model(base.model, {k: v for k, v in changes.items() if k not in extra})
        except InputError as error:
            raise InputError(f"The alternative '{name}': {error}") from None
    for name, value in ((name, value) for name, values in sweep.items() for value in values):
        try:
            changed_model(base.model, {name: value})._primitives.parameters.require_free()
        except InputError as error:
            raise InputError(f"The sweep's {name} = {value:g}: {error}") from None


def _scaled(base: Sample, log_density: Any) -> Floats:
    return np.concatenate([w.power_scaling(*part) for part in base.parts(log_density)])


def _contraction(base: Sample, seed: int, notes: list[str]) -> Floats:
    """One less the squared ratio of the central 68% intervals, which any proper prior has."""
    try:
        theta = prior_draws(base.pointwise.likelihood.model.admissible, _PRIOR_DRAWS, seed)
    except BayesDDCError as error:
        notes.append(f"There is no contraction to report. {error}")
        return np.full(len(base.names), np.nan)
    own = np.ascontiguousarray(theta[:_SOLVED_PRIOR_DRAWS, : len(base.model.free_parameters)])
    values = np.hstack(
        [own[:, :0], *over(base.outcomes, Played.of(own, base.played.models[0]), lenient=True)]
    )
    values = values[np.isfinite(values).all(axis=1)]
    ratios = []
    for prior, (posterior, _) in zip((theta, values), base.parts(), strict=False):
        if len(prior) < _SOLVED_PRIOR_DRAWS / 3:
            prior = np.full((1, prior.shape[1]), np.nan)
        before, after = (
            np.ptp(np.quantile(draws.reshape(-1, prior.shape[1]), [0.16, 0.84], axis=0), axis=0)
            for draws in (prior, posterior)
        )
        ratios.append(after / np.where(before > 1e-12 * np.abs(prior).max(axis=0), before, np.nan))
    return 1 - np.concatenate(ratios) ** 2


def _bounds(
    base: Sample, geometry: Geometry, estimated: Callable[[], EstimatedSet], notes: list[str]
) -> tuple[Mask, Floats]:
    """Which quantities are only bounded, and the posterior means of their bounds."""
    bounded, ends = np.zeros(len(base.names), bool), np.full((len(base.names), 2), np.nan)
    if not geometry.flat:
        return bounded, ends
    model, n = base.model._primitives, len(base.model.free_parameters)
    quantities = sum((one.quantities for one in base.outcomes), of_parameters(model.parameters))
    rows = np.delete(np.arange(len(base.names)), np.s_[n : base.theta.shape[2]])
    bounded[rows] = ~geometry.identified(quantities)
    flat = base.theta.reshape(-1, base.theta.shape[2])
    draws = flat[:: max(len(flat) // _SET_DRAWS, 1), model.admissible.kept]
    try:
        found = estimated()
        extremes = found.extremes(quantities, [base.names[k] for k in rows])
        followed, failures = successes(found.follow(extremes, quantities, draws))
    except BayesDDCError as error:
        notes.append(f"There is no range of means for what is only bounded. {error}")
        return bounded, ends
    ends[rows] = followed.mean(axis=0)
    notes += [
        note.replace("bootstrap", "posterior").replace("region", "range") for note in failures
    ]
    return bounded, ends
