"""From a posterior to how much of it is the prior's doing."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.analysis.checks.sample import Sample
from bayesddc.analysis.checks.sensitivity import THRESHOLD, Sensitivity
from bayesddc.analysis.checks.variants import Request, Variants, default_priors
from bayesddc.analysis.checks.weights import power_scaling
from bayesddc.errors import BayesDDCError, InputError, Note, listing
from bayesddc.inference.prior_draws import improper, prior_draws
from bayesddc.kernels.jit import Floats

_PRIOR_DRAWS = 2000
_SOLVED_PRIOR_DRAWS = 300  # of those, the ones at which the counterfactuals are solved


def sensitivity(
    variants: Variants,
    priors: Mapping[str, Mapping[str, Any]],
    sweep: Mapping[str, Sequence[float]],
) -> Sensitivity:
    """Measure a prior's influence: by contraction, by power-scaling, and by trying others.

    ``priors`` holds alternatives by name, to try besides the default ones. ``sweep`` holds values
    at which to fix some numbers in turn.
    """
    base = variants.base
    notes = variants.notes
    swept_values = [(name, value) for name, values in sweep.items() for value in values]
    _require_valid(base, priors, swept_values)
    notes += _omissions(base)
    fitted = base.moments(variants.prob)
    bounded, ends = base.bounds(notes)
    table = fitted[["mean", "sd"]].assign(
        identified=~bounded,
        contraction=_contraction(base, variants.seed, notes),
        prior=_power_scaling(base, sum(base.log_priors.values())),
        likelihood=_power_scaling(base, base.log_likelihood),
    )
    table["prior_matters"] = bounded | (table["prior"] >= THRESHOLD)

    tried = {
        name: variants.alternative(name, changes)
        for name, changes in (default_priors(base) | dict(priors)).items()
    }
    to_refit = [name for name, alternative in tried.items() if alternative.how == "refitted"]
    requests = [Request(f"the alternative '{k}'", tried[k].priors, False) for k in to_refit]
    requests += [Request(f"{k} = {value:g}", {k: value}, True) for k, value in swept_values]
    refits = variants.refits(requests)
    for name, refit in zip(to_refit, refits[: len(to_refit)], strict=True):
        how = "skipped" if refit.moments is None else "refitted"
        tried[name] = tried[name]._replace(how=how, moments=refit.moments)
    swept = {
        key: refit.moments.assign(log_likelihood=refit.log_likelihood)
        for key, refit in zip(swept_values, refits[len(to_refit) :], strict=True)
        if refit.moments is not None
    }

    results = {name: other.moments for name, other in tried.items() if other.moments is not None}
    means = pd.DataFrame({"": table["mean"]}).join(
        [rows["mean"].rename(k) for k, rows in enumerate(results.values())]
    )
    table["mean_lower"] = np.where(bounded, ends[:, 0], means.min(axis=1))
    table["mean_upper"] = np.where(bounded, ends[:, 1], means.max(axis=1))
    return Sensitivity(
        _quantities=table,
        _owners=tuple(base.owners),
        alternatives={
            name: {"priors": other.priors, "how": other.how, "pareto_k": other.pareto_k}
            for name, other in tried.items()
        },
        _moments={"fitted": fitted, **results},
        _swept=swept,
        _sample=base,
        prob=variants.prob,
        warnings=tuple(dict.fromkeys(notes)),
    )


def _require_valid(
    base: Sample, priors: Mapping[str, Mapping[str, Any]], swept: Sequence[tuple[str, float]]
) -> None:
    """Refuse an alternative or a swept value that makes no model, before any work."""
    for name, changes in priors.items():
        try:
            base.check(changes)
        except InputError as error:
            raise InputError(f"The alternative '{name}': {error}") from None
    for name, value in swept:
        try:
            base.check({name: value})
        except InputError as error:
            raise InputError(f"The sweep's {name} = {value:g}: {error}") from None


def _omissions(base: Sample) -> list[Note]:
    """Warnings of the priors and the counterfactuals that the report cannot cover."""
    notes = []
    if names := improper(base.admissible.parameters):
        text = (
            f"The prior of {listing(names)} is improper, so it has no power-scaling, contraction "
            "or default alternatives. Give 'priors' to try proper ones."
        )
        notes.append(Note("improper_prior", text))
    if base.folded:
        text = (
            f"The counterfactual {listing(base.folded)} is left out where the data's equilibrium "
            "folds on the way in some draws."
        )
        notes.append(Note("counterfactual_left_out", text))
    return notes


def _power_scaling(base: Sample, log_density: Any) -> Floats:
    """Each quantity's sensitivity to a density, whose logarithm is given by chain and draw."""
    return np.concatenate([power_scaling(values, logs) for values, logs in base.parts(log_density)])


def _central_width(draws: Floats) -> Floats:
    """The width of the central 68% interval of each quantity along the last axis."""
    lower, upper = np.quantile(draws.reshape(-1, draws.shape[-1]), [0.16, 0.84], axis=0)
    return upper - lower


def _contraction(base: Sample, seed: int, notes: list[Note]) -> Floats:
    """For each quantity, one less the squared ratio of its posterior's width to its prior's.

    The widths are of central 68% intervals, which any proper prior has.
    """
    try:
        theta = prior_draws(base.admissible, _PRIOR_DRAWS, seed)
    except BayesDDCError as error:
        notes.append(Note("no_contraction", f"There is no contraction to report. {error}"))
        return np.full(len(base.names), np.nan)
    outcomes = base.outcomes_at(theta[:_SOLVED_PRIOR_DRAWS])
    outcomes = outcomes[np.isfinite(outcomes).all(axis=1)]
    ratios = []
    for prior, (posterior, _) in zip((theta, outcomes), base.parts(), strict=False):
        if len(prior) < _SOLVED_PRIOR_DRAWS / 3:
            ratios.append(np.full(prior.shape[1], np.nan))
            continue
        prior_width = _central_width(prior)
        varies = prior_width > 1e-12 * np.abs(prior).max(axis=0)
        ratios.append(_central_width(posterior) / np.where(varies, prior_width, np.nan))
    return 1 - np.concatenate(ratios) ** 2
