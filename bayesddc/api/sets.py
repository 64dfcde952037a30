"""What the data identify, the bounds on what they do not, and counterfactuals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesddc.analysis import counterfactuals as changed
from bayesddc.analysis.counterfactuals import Counterfactuals
from bayesddc.analysis.extrapolation import Extrapolation, extrapolation, terms_by_state
from bayesddc.analysis.identification import Geometry, Identification, geometry_of, identification
from bayesddc.analysis.quantities import of_parameters
from bayesddc.analysis.sets.adequacy import adequacy
from bayesddc.analysis.sets.bounding import bounds_of
from bayesddc.analysis.sets.bounds import Bounds
from bayesddc.analysis.sets.estimated import EstimatedSet
from bayesddc.api.arguments import check_prob, seed_or_new, texts
from bayesddc.api.verbs import Data, panel_for, primitives_of, table_for, warn_of_new
from bayesddc.data.panel import Panel
from bayesddc.data.reading import measure
from bayesddc.errors import InputError, suggestion
from bayesddc.estimation.method import Method, prepare, summits
from bayesddc.kernels.jit import Floats
from bayesddc.model.counterfactual import Scenario, scenarios
from bayesddc.model.model import Model

_METHODS = ("optimize", "slice")
_SLICES = 1000


def _near_estimate(model: Model, panel: Panel) -> tuple[Geometry, list[str]]:
    primitives = primitives_of(model)
    primitives.parameters.require_free()
    criterion, notes = prepare(primitives, panel, Method(), penalised=True)
    return geometry_of(criterion, summits(criterion, penalised=True)[0].x), notes


def identify(
    model: Model, panel: Data = None, *, expressions: Sequence[str] = ()
) -> Identification:
    """What these data can tell apart, near the estimate.

    Parameters
    ----------
    expressions
        Expressions in the parameters that are to get a verdict too.

    Examples
    --------
    >>> import bayesddc as bd
    >>> found = bd.identify(bd.example("fdi_free_profits"))
    >>> found.flat_directions, found.identified["entry_cost"], found.identified["after[1]"]
    (1, True, False)
    """
    panel = panel_for(model, panel)
    geometry, notes = _near_estimate(model, panel)
    changes = changes_of(model, None, {})
    outcomes = {name: changed.outcomes(model._primitives, name, r) for name, r in changes.items()}
    result = identification(geometry, texts(expressions), outcomes, notes)
    warn_of_new(result.warnings, panel)
    return result


def bounds(
    model: Model,
    panel: Data = None,
    *,
    expressions: Sequence[str] = (),
    method: str = "optimize",
    kappa: float | None = None,
    draws: int = 1000,
    prob: float = 0.95,
    seed: int | None = None,
) -> Bounds:
    """The sharp identified set, and a credible region for the whole of it.

    Parameters
    ----------
    expressions
        Expressions in the parameters to bound, besides the parameters themselves.
    method
        ``"optimize"``, or ``"slice"``, which also explores the set by slice sampling.
    kappa
        For ``"slice"``: the ϰ in exp(-Q/ϰ), by default 0.00001.
    draws
        From the Bayesian bootstrap. With 0 there is no region.

    Raises
    ------
    ConvergenceError
        If the search for a bound fails, or more than 5% of the draws do.

    Examples
    --------
    >>> import bayesddc as bd
    >>> result = bd.bounds(bd.example("growing_industry"), draws=0)
    >>> low, high = result.set["profit[3]"]
    >>> low < 6 < high
    True
    """
    if method not in _METHODS:
        raise InputError(f"Unknown method '{method}'. {suggestion(str(method), _METHODS)}")
    if kappa is not None and not (method == "slice" and 0 < kappa < np.inf):
        raise InputError("'kappa' is a positive number, for the method 'slice'.")
    check_prob(prob, draws)
    seed, expressions = seed_or_new(seed), texts(expressions)
    of_parameters(primitives_of(model).parameters, expressions)
    panel = panel_for(model, panel)
    found, slices = EstimatedSet.of(model._primitives, panel), None
    if method == "slice":
        from bayesddc.analysis.sets.slicing import KAPPA, explore

        slices = explore(found, _SLICES, kappa or KAPPA, seed)
    result = bounds_of(found, expressions, found.redraw(draws, seed), prob, seed, slices)
    warn_of_new(result.warnings, panel)
    return result


def changes_of(
    model: Model, name: str | None, change: Mapping[str, Any]
) -> dict[str, list[Scenario]]:
    """The change that is given, or else the model's own: one by name, or all."""
    change = {key: value for key, value in change.items() if value is not None}
    own = model._description.get("counterfactuals", {})
    if not change and name is not None and name not in own:
        raise InputError(f"Unknown counterfactual '{name}'. {suggestion(name, own)}")
    wanted = (
        {name or "change": change}
        if change
        else {k: v for k, v in own.items() if name in (None, k)}
    )
    return {key: scenarios(model._description, key, table) for key, table in wanted.items()}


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
    draws: int = 1000,
    prob: float = 0.95,
    seed: int | None = None,
) -> Counterfactuals:
    """Choice probabilities after a change, with sharp bounds and credible regions.

    With no change given, it takes the model's ``[counterfactuals]``: the one named, or all.

    Parameters
    ----------
    set, discount, payoffs, states, over
        The keys of a counterfactual: see ``docs/identification.md``.
    draws, prob, seed
        As in ``bounds``.

    Examples
    --------
    >>> import bayesddc as bd
    >>> bd.counterfactual(bd.example("exporter"), set={"sunk": "sunk / 2"}, draws=0).identified
    {'change': True}
    """
    change = {"set": set, "discount": discount, "payoffs": payoffs, "states": states, "over": over}
    primitives_of(model)
    return solve_changes(model, panel, changes_of(model, name, change), draws, prob, seed, None)


def solve_changes(
    model: Model,
    panel: Data,
    changes: Mapping[str, list[Scenario]],
    draws: int,
    prob: float,
    seed: int | None,
    posterior: Floats | None,
) -> Counterfactuals:
    """Bound some changes. Draws of θ, if given, serve for the rows that are identified."""
    if not changes:
        raise InputError("There is no change to make. Give one, or add [counterfactuals.NAME].")
    check_prob(prob, draws)
    seed, panel = seed_or_new(seed), panel_for(model, panel)
    found = EstimatedSet.of(model._primitives, panel)
    needed = posterior is None or found.geometry.flat or len(found.seeds) > 1
    notes = [*found.notes, *adequacy(found).warnings(), *found.geometry.weak_warnings()]
    estimates = found.redraw(draws if needed else 0, seed)
    result = changed.counterfactuals(found, changes, estimates, prob, notes, posterior)
    warn_of_new(result.warnings, panel)
    return result


def extrapolate(
    model: Model,
    panel: Data,
    terms: Sequence[str],
    *,
    measured: Mapping[str, str] | None = None,
    draws: int = 1000,
    prob: float = 0.95,
    seed: int | None = None,
) -> Extrapolation:
    """The parameters that follow if a logit's predictions are right in unseen states too.

    This is the practice that ``bounds`` replaces, and is here to be compared with it.

    Parameters
    ----------
    terms
        The logit's terms, as expressions in the states. A constant is added.
    measured
        For any term, an expression in the data's columns on which to fit the logit instead, such
        as a variable before it was binned. The data must then be a frame, a path or None.

    Examples
    --------
    >>> import bayesddc as bd
    >>> model = bd.example("growing_industry")
    >>> point = bd.extrapolate(model, None, ["incumbent", "sqrt(demand)"], draws=0)
    >>> 17 < point.estimates["entry_cost"] < 23
    True
    """
    check_prob(prob, draws)
    terms, data = texts(terms), panel
    by_state, panel = terms_by_state(primitives_of(model), terms), panel_for(model, data)
    values = by_state[panel._rows.state]
    for term, source in (measured or {}).items():
        if term not in terms:
            raise InputError(f"'{term}' is not one of the terms. {suggestion(term, terms)}")
        if isinstance(data, Panel):
            raise InputError(
                "'measured' reads the data's own columns. Give a frame, a path or None."
            )
        values[:, terms.index(term)] = measure(table_for(data, model), panel._rows, source)
    geometry, _ = _near_estimate(model, panel)
    x = geometry.points[0]
    if len(model._primitives.linear) < len(model.free_parameters):
        x = summits(prepare(model._primitives, panel, Method(), False)[0], penalised=False)[0].x
    result = extrapolation(
        geometry, x, panel._rows, terms, by_state, values, draws, prob, seed_or_new(seed)
    )
    warn_of_new(result.warnings, panel)
    return result
