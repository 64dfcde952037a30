"""A counterfactual as primitives in the baseline's own θ."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bayesddc.errors import ModelError
from bayesddc.model.build import build
from bayesddc.model.description import Description, plain
from bayesddc.model.grid import read_grid
from bayesddc.model.primitives import Primitives
from bayesddc.model.schema import CounterfactualTable, Mistakes

_LAWS = {"next", "matrix", "normal"}


@dataclass(frozen=True, eq=False)
class Scenario:
    """A changed model. ``at`` gives its place in a range of changes, or is empty."""

    at: dict[str, Any]
    model: Primitives


def scenarios(description: Description, name: str, change: Mapping[str, Any]) -> list[Scenario]:
    """The changed model, or one for each value of the change's ``over``."""
    key, mistakes, change = f"counterfactuals.{name}", Mistakes(), plain(change)
    build(description | {"counterfactuals": {name: change}})
    table = mistakes.need(CounterfactualTable, key, change)
    if not (table.set or table.payoffs or table.states or table.discount is not None):
        mistakes.add(key, "It changes nothing. Give 'set', 'discount', 'payoffs' or 'states'.")
    places: list[dict[str, Any]] = [{}]
    for variable, values in table.over.items():
        if variable in description.get("parameters", {}) or len(table.over) > 1:
            mistakes.add(f"{key}.over", "Give one new name, with its values: { cut = [10, 20] }.")
        with mistakes.at(f"{key}.over"):
            places = [{variable: value} for value in read_grid(values).values]
    changed = {k: v for k, v in description.items() if k not in ("counterfactuals", "restrictions")}
    changed["payoffs"] = changed["payoffs"] | table.payoffs
    if table.discount is not None:
        changed["discount"] = table.discount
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
