"""A model's description as plain data: copied, overridden, and written as JSON."""

import json
import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayesddc.errors import InputError, listing, suggestion
from bayesddc.model.language.expression import is_number
from bayesddc.model.parameters.free_matrix import written_out
from bayesddc.model.states.grid import check_size

type Description = dict[str, Any]
_SETTINGS = ("discount", "scale", "horizon")


@dataclass(frozen=True)
class State:
    """A state variable: its values, and exactly one law of motion.

    Parameters
    ----------
    values
        A list, a range, or ``{"from": 0, "to": 1, "points": 11}``.
    next
        An expression or a function for the next value. It may use a random ``step``.
    step
        ``{value: probability}``, or ``{"values": [...], "probabilities": ...}``.
    matrix
        A row for each value today and a column for each value tomorrow: nested lists of
        expressions, an array, a function that returns one, ``"Dirichlet(1)"`` for one that is
        estimated, or a table of these by action.
    normal
        ``{"mean": ..., "sd": ...}``, put on the values by Tauchen's rule.
    common
        Whether all units share the state, so that its moves count once a period.
    per_player
        Whether each player of a game has a copy of it.
    hidden, initial
        Whether the data lack it; and then the probability of each value in a unit's first period,
        as a list or a vector parameter's name. By default those are the long-run ones.

    Examples
    --------
    >>> import bayesddc as bd
    >>> bd.State(range(5), next="min(keep * age + 1, 4)").next
    'min(keep * age + 1, 4)'
    """

    values: Any
    _: KW_ONLY
    next: Any = None
    step: Mapping[Any, Any] | None = None
    matrix: Any = None
    normal: Mapping[str, Any] | None = None
    common: bool = False
    per_player: bool = False
    hidden: bool = False
    initial: Any = None


def plain(given: Any) -> Any:
    """A deep copy in dicts, lists and numbers. Functions and large matrices stay what they are."""
    if isinstance(given, State):
        table = {field.name: getattr(given, field.name) for field in fields(given)}
        given = {k: value for k, value in table.items() if value is not None and value is not False}
    if isinstance(given, Mapping):
        table = {plain(key): plain(value) for key, value in given.items()}
        step = table.get("step") if "values" in table else None
        if isinstance(step, dict) and step and all(map(is_number, step)):
            table["step"] = {"values": list(step), "probabilities": list(step.values())}
        return table
    if isinstance(given, range):
        if given.step == 1 and given:
            return {"from": given[0], "to": given[-1]}
        check_size(len(given))
    if isinstance(given, pd.DataFrame | pd.Series | pd.Index):
        given = given.to_numpy()
    if scipy.sparse.issparse(given) or (
        isinstance(given, np.ndarray)
        and given.ndim == 2
        and given.dtype == float
        and given.size > 400
    ):
        return scipy.sparse.csr_array(given.reshape(-1, given.shape[-1]), dtype=float, copy=True)
    if isinstance(given, np.ndarray | np.generic):
        return given.tolist()
    if isinstance(given, list | tuple | range):
        return [plain(item) for item in given]
    return given


def split_entry(key: str) -> tuple[str, str | None]:
    """The parameter's name in ``name`` or ``name[label]``, and the label if there is one."""
    name, bracket, word = key.partition("[")
    return name.strip(), word.strip().strip("]'\" ") if bracket else None


def override(description: Description, changes: Mapping[str, Any]) -> Description:
    """A description with new values or priors for parameters, or for entries as ``profit[2]``."""
    description = written_out(plain(description))
    parameters = description.get("parameters", {})
    if not isinstance(parameters, dict):
        return description
    if "types" in changes and "types" not in parameters:
        description = with_type_count(description, changes["types"])
        parameters, changes = description["parameters"], {**changes}
        del changes["types"]
    for key, given in changes.items():
        name, word = split_entry(str(key))
        value = plain(given.to_dict() if isinstance(given, pd.Series) else given)
        if isinstance(given, range):
            value = list(given)
        if name not in parameters and name in _SETTINGS and word is None:
            description[name] = value
            continue
        if name not in parameters:
            raise InputError(f"Unknown parameter '{name}'. {suggestion(name, parameters)}")
        old = parameters[name]
        old = old if isinstance(old, dict) else {"prior" if isinstance(old, str) else "value": old}
        if word is not None:
            parameters[name] = old | {"fixed": old.get("fixed", {}) | {word: value}}
        elif isinstance(value, dict) and value.keys() & {"prior", "value"}:
            parameters[name] = value
        elif "over" in old or isinstance(value, list):
            over = old.get("over") or list(range(len(value)))
            parameters[name] = {"prior" if isinstance(value, str) else "value": value, "over": over}
        else:
            parameters[name] = value
    return description


def with_type_count(description: Description, count: Any) -> Description:
    """The description with another number of types, if its types are free points."""
    description = plain(description)
    if not isinstance(types := description.get("types"), dict):
        raise InputError("The model has no [types]. Add that table, with any count.")
    if not isinstance(count, int | np.integer) or isinstance(count, bool) or count < 1:
        raise InputError(f"The number of types is {count!r}. Give a whole number, at least 1.")
    parameters = description.setdefault("parameters", {})
    listed = ["weights"] * isinstance(types.get("weights"), list)
    for name, given in parameters.items():
        if not isinstance(given, dict) or "type" not in re.findall(r"\w+", str(given.get("over"))):
            continue
        prior = str(given.get("prior", "")).replace(" ", "")
        if even := re.fullmatch(r"Dirichlet\((?:a=)?\[([\d.]+)(?:,\1)*\]\)", prior):
            given["prior"] = f"Dirichlet([{', '.join([even[1]] * count)}])"
            parameters[name] = given if count > 1 else {"value": [1], "over": "type"}
        elif "[" in prior or isinstance(given.get("value"), list):
            listed.append(name)
    if listed and count != types.get("count"):
        raise InputError(
            f"The model lists {listing(listed)} type by type, so their number cannot change. Write "
            "a model for each count, and use compare."
        )
    return description | {"types": types | {"count": int(count)}}


def to_json(description: Description) -> str:
    """The description as text. A function leaves only its name."""

    def encode(value: Any) -> Any:
        if scipy.sparse.issparse(value):
            parts = (value.data, value.indices, value.indptr, value.shape)
            return {"$sparse": [np.asarray(part).tolist() for part in parts]}
        return {"$function": getattr(value, "__name__", "function")}

    return json.dumps(description, default=encode, ensure_ascii=False)


def from_json(text: str) -> Description | None:
    """The description that ``to_json`` wrote, or None if it held a function."""
    functions = []

    def decode(table: dict[str, Any]) -> Any:
        if "$function" in table:
            functions.append(table)
        if "$sparse" in table:
            *parts, shape = table["$sparse"]
            return scipy.sparse.csr_array(tuple(parts), shape=tuple(shape), dtype=float)
        return table

    description = json.loads(text, object_hook=decode)
    return None if functions else description


def to_toml(description: Description) -> str:
    """The description in the form of a model file, for reading. A function shows as its name."""

    def key(name: object) -> str:
        return str(name) if str(name).isidentifier() and str(name).isascii() else value(str(name))

    def value(given: Any) -> str:
        if isinstance(given, dict):
            return "{ " + ", ".join(f"{key(k)} = {value(v)}" for k, v in given.items()) + " }"
        if isinstance(given, list):
            return f"[{', '.join(map(value, given))}]"
        if scipy.sparse.issparse(given):
            return value(f"<an array of shape {given.shape}>")
        name = f"<the function {getattr(given, '__name__', '')}>"
        return json.dumps(name if callable(given) else given, ensure_ascii=False)

    tables = {"": {k: v for k, v in description.items() if not isinstance(v, dict)}}
    for name, table in description.items():
        if name in ("states", "measurements", "counterfactuals"):
            tables |= {f"\n[{name}.{key(k)}]": inner for k, inner in table.items()}
        elif isinstance(table, dict):
            tables[f"\n[{name}]"] = table
    lines = [
        [head, *(f"{key(k)} = {value(v)}" for k, v in t.items())] for head, t in tables.items()
    ]
    return "\n".join(line for block in lines for line in block).strip() + "\n"
