"""The verb ``counterfactual``."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from bayesddc.analysis.counterfactuals.changes import counterfactuals, side_by_side
from bayesddc.analysis.counterfactuals.result import Counterfactuals
from bayesddc.analysis.counterfactuals.scenarios import Change, changes_of, unrestricted
from bayesddc.analysis.sets.adequacy import adequacy
from bayesddc.analysis.sets.estimated import EstimatedSet
from bayesddc.api.arguments import check_prob, seed_or_new
from bayesddc.api.verbs import Data, panel_for, primitives_of, warn_of_new
from bayesddc.errors import InputError, listing
from bayesddc.inference.arviz_data import Played
from bayesddc.kernels.jit import Floats
from bayesddc.model.model import Model
from bayesddc.workers.seam import Executor, on_executor


@on_executor
def counterfactual(
    model: Model,
    panel: Data = None,
    name: str | None = None,
    *,
    set: Mapping[str, Any] | None = None,
    discount: float | str | None = None,
    payoffs: Mapping[str, Any] | None = None,
    states: Mapping[str, Any] | None = None,
    over: Mapping[str, Any] | None = None,
    lasts: int | None = None,
    outcomes: Sequence[str] | None = None,
    initial: Mapping[str, Any] | None = None,
    periods: int | None = None,
    all_equilibria: bool | None = None,
    differences: bool | None = None,
    normalizations: Mapping[str, Mapping[str, Any]] | None = None,
    draws: int = 1000,
    prob: float = 0.95,
    seed: int | None = None,
    executor: Executor = None,
) -> Counterfactuals:
    """What a change would do: an interval if that is identified, and otherwise bounds and why.

    With no change given, it takes the model's ``[counterfactuals]``: the one named, or all.

    Parameters
    ----------
    set, discount, payoffs, states, over, lasts
        The change: see ``docs/counterfactuals.md``.
    outcomes
        Any of ``"shares"``, ``"path"`` and ``"value"``, besides the choice probabilities.
    initial, periods
        Where the path starts, each state at one value or in shares by value; and its length.
    all_equilibria
        In a game, whether to add the range over every equilibrium that is found after the change.
    differences
        Whether to give each outcome less its baseline, with that effect's verdict and interval.
    normalizations
        By name, values at which to fix some parameters, as ``{"no scrap": {"scrap": 0}}``. Each
        is estimated afresh, without the restrictions on payoffs, and shown beside the model.
    draws, prob, seed, executor
        As in ``bounds``.

    Examples
    --------
    >>> import bayesddc as bd
    >>> bd.counterfactual(bd.example("exporter"), set={"sunk": "sunk / 2"}, draws=0).identified
    {'change': True}
    """
    change = {"set": set, "discount": discount, "payoffs": payoffs, "states": states, "over": over}
    change |= {"lasts": lasts, "outcomes": outcomes, "initial": initial, "periods": periods}  # type: ignore[dict-item]
    change |= {"all_equilibria": all_equilibria, "differences": differences}
    primitives_of(model)
    return solve_changes(model, panel, name, change, normalizations, draws, prob, seed, None)


def changed(
    found: EstimatedSet,
    changes: Sequence[Change],
    bootstrap: Callable[[], Floats],
    prob: float,
    posterior: Played | None,
) -> Counterfactuals:
    """Bound some changes. Draws of θ, if given, serve for the rows that are identified."""
    needed = posterior is None or found.geometry.flat or len(found.points) > 1
    notes = [*found.notes, *adequacy(found).warnings(), *found.geometry.weak_warnings()]
    estimates = bootstrap() if needed else found.redraw(0, 0)
    return counterfactuals(found, changes, estimates, prob, notes, posterior)


def solve_changes(
    model: Model,
    panel: Data,
    name: str | None,
    change: Mapping[str, Any],
    normalizations: Mapping[str, Mapping[str, Any]] | None,
    draws: int,
    prob: float,
    seed: int | None,
    posterior: Played | None,
) -> Counterfactuals:
    """A change that is given or named, in the model and under any normalisations."""
    if not (changes := changes_of(model, name, change)):
        raise InputError("There is no change to make. Give one, or add [counterfactuals.NAME].")
    check_prob(prob, draws)
    seed, panel = seed_or_new(seed), panel_for(model, panel)
    variants = _normalised(model, normalizations) if normalizations else {}
    found = EstimatedSet.of(model._primitives, panel)
    result = changed(found, changes, partial(found.redraw, draws, seed), prob, posterior)
    if variants:
        sets = {key: EstimatedSet.of(own._primitives, panel) for key, own in variants.items()}
        others = {
            key: changed(
                sets[key],
                changes_of(own, name, change),
                partial(sets[key].redraw, draws, seed),
                prob,
                None,
            )
            for key, own in variants.items()
        }
        result = side_by_side(result, others, _losses(found, sets))
    warn_of_new(result.warnings, panel)
    return replace(result, seed=seed)


def _normalised(model: Model, given: Mapping[str, Mapping[str, Any]]) -> dict[str, Model]:
    if not (isinstance(given, Mapping) and all(isinstance(v, Mapping) for v in given.values())):
        raise InputError("Give each normalisation a name, as {'no scrap': {'scrap': 0}}.")
    if "none" in given:
        raise InputError("'none' is the model as it stands. Give that normalisation another name.")
    loose = unrestricted(model)
    return {str(key): loose.with_parameters(values) for key, values in given.items()}


def _losses(found: EstimatedSet, others: Mapping[str, EstimatedSet]) -> list[str]:
    best, *own = (s.criterion.value(s.surface.centre) for s in (found, *others.values()))
    worse = [
        f"'{k}' by {best - v:.3g}" for k, v in zip(others, own, strict=True) if best - v > 0.01
    ]
    note = (
        f"A normalisation leaves the fit as it is, but these lower the log-likelihood: "
        f"{listing(worse)}. So they are assumptions, which these data can test."
    )
    return [note] if worse else []
