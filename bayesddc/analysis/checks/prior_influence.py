"""From a posterior to how much of it is the prior's doing."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.analysis.checks import weights as w
from bayesddc.analysis.checks.sample import Sample
from bayesddc.analysis.checks.sensitivity import THRESHOLD, Sensitivity
from bayesddc.analysis.checks.variants import Variants, default_priors
from bayesddc.errors import BayesDDCError, InputError, listing
from bayesddc.inference.prior_draws import improper, prior_draws
from bayesddc.kernels.jit import Floats

_PRIOR_DRAWS, _SOLVED_PRIOR_DRAWS = 2000, 300


def sensitivity(
    variants: Variants,
    priors: Mapping[str, Mapping[str, Any]],
    sweep: Mapping[str, Sequence[float]],
) -> Sensitivity:
    """Run every part."""
    base, notes = variants.base, variants.notes
    _check(base, priors, sweep)
    if skipped := improper(base.admissible.parameters):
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
    bounded, ends = base.bounds(notes)
    joint = sum(base.log_priors.values())
    table = table.assign(
        identified=~bounded,
        contraction=_contraction(base, variants.seed, notes),
        prior=_scaled(base, joint),
        likelihood=_scaled(base, base.log_likelihood),
    )
    table["prior_matters"] = bounded | (table["prior"] >= THRESHOLD)

    tried = {k: variants.under(k, v) for k, v in (default_priors(base) | dict(priors)).items()}
    anew = {k: about for k, (about, _) in tried.items() if about["how"] == "refitted"}
    values = [(name, value) for name, each in sweep.items() for value in each]
    refits = variants.fitted(
        [(f"the alternative '{k}'", about["priors"], False) for k, about in anew.items()]
        + [(f"{name} = {value:g}", {name: value}, True) for name, value in values]
    )
    for (name, about), refit in zip(anew.items(), refits, strict=False):
        tried[name] = about | ({"how": "skipped"} if refit.moments is None else {}), refit.moments
    results = {name: moments for name, (_, moments) in tried.items() if moments is not None}
    means = pd.DataFrame({"": table["mean"]}).join(
        [moments["mean"].rename(k) for k, moments in enumerate(results.values())]
    )
    table["mean_lower"] = np.where(bounded, ends[:, 0], means.min(axis=1))
    table["mean_upper"] = np.where(bounded, ends[:, 1], means.max(axis=1))

    swept = {
        key: refit.moments.assign(log_likelihood=refit.log_likelihood)
        for key, refit in zip(values, refits[len(anew) :], strict=True)
        if refit.moments is not None
    }
    return Sensitivity(
        table,
        tuple(base.owners),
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
    for name, changes in priors.items():
        try:
            base.check(changes)
        except InputError as error:
            raise InputError(f"The alternative '{name}': {error}") from None
    for name, value in ((name, value) for name, values in sweep.items() for value in values):
        try:
            base.check({name: value})
        except InputError as error:
            raise InputError(f"The sweep's {name} = {value:g}: {error}") from None


def _scaled(base: Sample, log_density: Any) -> Floats:
    return np.concatenate([w.power_scaling(*part) for part in base.parts(log_density)])


def _contraction(base: Sample, seed: int, notes: list[str]) -> Floats:
    """One less the squared ratio of the central 68% intervals, which any proper prior has."""
    try:
        theta = prior_draws(base.admissible, _PRIOR_DRAWS, seed)
    except BayesDDCError as error:
        notes.append(f"There is no contraction to report. {error}")
        return np.full(len(base.names), np.nan)
    values = base.outcomes_at(theta[:_SOLVED_PRIOR_DRAWS])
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
