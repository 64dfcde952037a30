"""A counterfactual as primitives in the baseline's own θ."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesddc.errors import InputError, ModelError, suggestion
from bayesddc.kernels.jit import Floats
from bayesddc.model.build import build
from bayesddc.model.description import Description, plain
from bayesddc.model.language.term import Term
from bayesddc.model.model import Model, model_from
from bayesddc.model.primitives import Primitives
from bayesddc.model.schema import CounterfactualTable, Mistakes
from bayesddc.model.states.grid import read_grid
from bayesddc.solvers.solver import Solver, solver_for

_QUESTIONS = {"outcomes", "initial", "periods", "all_equilibria", "differences"}
_LAWS = {"next", "matrix", "normal"}


@dataclass(frozen=True, eq=False)
class Scenario:
    """A changed model. ``at`` gives its place in a range of changes, or is empty."""

    at: dict[str, Any]
    model: Primitives
    unchanged: Primitives | None = None  # in a game, a temporary change's periods without it

    def on(self, baseline: Primitives) -> "Scenario":
        """In a game, the scenario that follows the baseline's own equilibrium."""
        if not baseline.is_game:
            return self
        model, before = self.model, baseline
        if self.unchanged:
            resumed = _resumed(baseline)
            model, before = (replace(one, terminal=resumed) for one in (model, self.unchanged))
        return replace(self, model=replace(model, origin=(baseline, before)))


@dataclass(frozen=True, eq=False)
class Change:
    """A counterfactual: its scenarios, and what is asked of them."""

    name: str
    scenarios: list[Scenario]
    lasts: int | None
    outcomes: tuple[str, ...]
    initial: Mapping[str, Any]
    periods: int | None
    all_equilibria: bool
    differences: bool


@dataclass(frozen=True, eq=False)
class _Resumed(Term):
    """The baseline's values, as the terminal values of a temporary change. It has no graph."""

    solver: Solver = field(kw_only=True)

    def value(self, theta: Floats) -> Floats:
        return self.solver.solve(theta).values

    def jacobian(self, theta: Floats) -> Floats:
        solved = self.solver.solve(theta)
        return (
            self.solver.jacobian(theta, solved)[1]
            + self.solver.level_gradient(theta, solved)[:, None]
        )


def _resumed(baseline: Primitives) -> Term:
    return _Resumed(np.zeros(baseline.space.size), solver=solver_for(baseline))


def changes_of(
    model: Model, name: str | None = None, given: Mapping[str, Any] | None = None
) -> list[Change]:
    """The change that is given, or else the model's own: one by name, or all.

    Keys that only ask for outcomes are added to the model's own changes.
    """
    given = plain({key: value for key, value in (given or {}).items() if value is not None})
    if isinstance(given.get("outcomes"), str):
        given["outcomes"] = [given["outcomes"]]
    own = model._description.get("counterfactuals", {})
    if given.keys() - _QUESTIONS:
        return [_change(model, name or "change", given)]
    if name is not None and name not in own:
        raise InputError(f"Unknown counterfactual '{name}'. {suggestion(name, own)}")
    return [_change(model, key, table | given) for key, table in own.items() if name in (None, key)]


def _change(model: Model, name: str, given: Mapping[str, Any]) -> Change:
    if given != model._description.get("counterfactuals", {}).get(name):
        build(model._description | {"counterfactuals": {name: given}})
    table = Mistakes().need(CounterfactualTable, name, given)
    found = _scenarios(model._description, f"counterfactuals.{name}", table)
    baseline = model._primitives
    if table.lasts:
        dropped = ("counterfactuals", "restrictions")
        kept = {key: value for key, value in model._description.items() if key not in dropped}
        same = baseline.game_market and build(kept | {"horizon": table.lasts, "terminal": 1}, False)
        found = [Scenario(s.at, replace(s.model, terminal=_resumed(baseline)), same) for s in found]
    if "shares" in table.outcomes and (table.lasts or baseline.horizon):
        reason = "the change is temporary" if table.lasts else "the problem comes to an end"
        raise ModelError(
            f"counterfactuals.{name}.outcomes: Long-run shares assume one long-run distribution, "
            f"but {reason}. Ask for 'path' instead."
        )
    if table.all_equilibria and not baseline.is_game:
        raise ModelError(f"counterfactuals.{name}.all_equilibria: It is for games. Take it out.")
    for scenario in found if baseline.is_game else ():
        if (
            len(scenario.model.payoffs) != len((scenario.unchanged or baseline).payoffs)
            and baseline.rival_choices
        ):
            raise ModelError(
                f"counterfactuals.{name}: It changes which actions are allowed, or whether it "
                "matters which rivals take one. Write the same terms into the model, times 0."
            )
        if not np.array_equal(scenario.model.pair_at, (scenario.unchanged or baseline).pair_at):
            raise ModelError(
                f"counterfactuals.{name}: It changes which actions are allowed, so no branch leads "
                "there from the data's equilibrium. Make the action costly instead."
            )
    path = table.initial is not None or table.periods is not None
    asked = {"choices", *table.outcomes, *["path"] * path}
    outcomes = tuple(kind for kind in ("choices", "shares", "path", "value") if kind in asked)
    asks = table.initial or {}, table.periods, table.all_equilibria, table.differences
    return Change(name, found, table.lasts, outcomes, *asks)


def unrestricted(model: Model) -> Model:
    """The model with no restriction on its linear payoffs, since a normalisation may break any."""
    primitives, description = model._primitives, plain(model._description)
    description["restrictions"] = [
        r.text for r in primitives.admissible.restrictions if not r.slack.reads & primitives.linear
    ]
    for parameter, places in primitives.parameters:
        ends = primitives.parameters.lower[places], primitives.parameters.upper[places]
        simplex = parameter.prior and parameter.prior.simplex
        if primitives.linear.issuperset(places) and np.isfinite(ends).any() and not simplex:
            old = description["parameters"][parameter.name]
            flat = (old if isinstance(old, dict) else {}) | {"prior": "Flat()"}
            description["parameters"][parameter.name] = flat
    return model_from(description, model._folder)


def _scenarios(description: Description, key: str, table: CounterfactualTable) -> list[Scenario]:
    """The changed model, or one for each value of the change's ``over``."""
    mistakes = Mistakes()
    if not (table.set or table.payoffs or table.states or table.discount is not None):
        mistakes.add(key, "It changes nothing. Give 'set', 'discount', 'payoffs' or 'states'.")
    places: list[dict[str, Any]] = [{}]
    for variable, values in table.over.items():
        if variable in description.get("parameters", {}) or len(table.over) > 1:
            mistakes.add(f"{key}.over", "Give one new name, with its values: { cut = [10, 20] }.")
        with mistakes.at(f"{key}.over"):
            places = [{variable: value} for value in read_grid(values).values]
    dropped = ("counterfactuals", "restrictions", "measurements")
    changed = {k: v for k, v in description.items() if k not in dropped}
    if table.lasts and "horizon" in description:
        remedy = "With a horizon, write the periods into 'payoffs' or 'states', as '(t < 2)'."
        mistakes.add(f"{key}.lasts", remedy)
    elif table.lasts:
        changed |= {"horizon": table.lasts, "terminal": 1}
    changed["payoffs"] = changed["payoffs"] | table.payoffs
    if "types" in changed:
        changed["types"] = {k: v for k, v in changed["types"].items() if k != "order_by"}
    if table.discount is not None:
        changed["discount"] = table.discount
        by_type = [
            "type" in re.findall(r"\w+", str(one["discount"])) for one in (description, changed)
        ]
        if "types" in changed and by_type[0]:  # so that both hold the factor in the same way
            changed["discount"] = f"({table.discount}) + 0 * type"
        elif "types" in changed and by_type[1] and "players" in changed:
            remedy = "Write the model's own as depending on it too, as '0.9 + 0 * type'."
            mistakes.add(f"{key}.discount", f"It depends on the type. {remedy}")
    for state, law in table.states.items():
        if not isinstance(law, dict) or "values" in law:
            mistakes.add(f"{key}.states.{state}", "Give a new law only. The values cannot change.")
        else:
            changed["states"] = changed["states"] | {
                state: _with_law(changed["states"][state], law)
            }
    mistakes.check()
    try:
        return [
            Scenario(
                at,
                build(
                    changed | {"parameters": changed.get("parameters", {}) | at}, False, table.set
                ),
            )
            for at in places
        ]
    except ModelError as error:
        raise ModelError(*(f"{key}.{mistake}" for mistake in error.mistakes)) from None


def _with_law(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """A state with a new law. Parts of the same kind of law that are not given are kept."""
    dropped = _LAWS - new.keys() if _LAWS & new.keys() else set()
    if dropped and "step" not in str(new.get("next")):
        dropped.add("step")
    merged = {key: value for key, value in old.items() if key not in dropped} | new
    for key in {"normal", "step"} & old.keys() & new.keys():
        if isinstance(new[key], dict) and all(isinstance(part, str) for part in new[key]):
            merged[key] = old[key] | new[key]
    return merged
