"""A saved fit of demand: ArviZ's groups, and one more that holds the rest. See docs/formats.md."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc.api import saved_warnings
from bayesddc.api.models import of_any_kind
from bayesddc.api.saved import FORMAT_VERSION, GROUP
from bayesddc.data.table import Table
from bayesddc.demand.described import DemandModel
from bayesddc.demand.problem import Sampled
from bayesddc.inference.arviz_data import posterior_group
from bayesddc.inference.samplers.runs import Draws
from bayesddc.model.description import to_json


def arviz_groups(sampled: Sampled) -> dict[str, xr.Dataset]:
    """``posterior`` and ``sample_stats``."""
    posterior = posterior_group(sampled.admissible.parameters, sampled.theta)
    posterior.attrs["not_identified"] = ", ".join(sampled.unidentified)
    return {"posterior": posterior, "sample_stats": sampled.draws.statistics.copy(deep=True)}


def to_tree(sampled: Sampled, seed: int, versions: dict[str, str]) -> xr.DataTree:
    """Everything, as plain arrays and text."""
    problem, table = sampled.problem, sampled.problem.panel._used
    arrays = {f"setup_{name}": array for name, array in problem.setup.items()}
    arrays |= {"line": table.lines, "drawn": sampled.drawn, "latent": sampled.draws.latent}
    words: dict[str, Any] = {}
    for k, (name, column) in enumerate(table.frame.items()):
        arrays[f"column_{k}"], words[str(name)] = column.to_numpy(), None
        if not pd.api.types.is_numeric_dtype(column):
            arrays[f"column_{k}"], distinct = pd.factorize(column)
            words[str(name)] = list(distinct)
    about = {
        "model": to_json(problem.model._description),
        "folder": problem.model._folder and str(problem.model._folder),
        "method": problem.method,
        "seed": seed,
        **saved_warnings.stored(sampled.notes),
        "versions": versions,
        "unidentified": sampled.unidentified,
        "table": [table.noun, table.source, table.checksum],
        "columns": words,
        "labels": {name: list(own.items()) for name, own in table.labels.items()},
        "reading": [table.how, table.notes],
        "reading_codes": saved_warnings.stored(table.notes)["warning_codes"],
    }
    variables = {
        name: ([f"{name}_{k}" for k in range(a.ndim)], a) for name, a in arrays.items() if a.size
    }
    attributes = {
        "format_version": FORMAT_VERSION,
        "kind": problem.model._KIND,
        "about": json.dumps(about),
    }
    return xr.DataTree.from_dict(
        arviz_groups(sampled) | {GROUP: xr.Dataset(variables, attrs=attributes)}
    )


def from_tree(tree: xr.DataTree) -> tuple[Sampled, int, dict[str, str]]:
    """The draws that ``to_tree`` described, with their seed and the packages' versions."""
    arrays = {str(name): array.to_numpy() for name, array in tree[GROUP].data_vars.items()}
    about = json.loads(tree[GROUP].attrs["about"])
    model = of_any_kind(json.loads(about["model"]), about["folder"] and Path(about["folder"]))
    assert isinstance(model, DemandModel)
    columns = {
        name: arrays[f"column_{k}"]
        if words is None
        else np.array([*words, None], object)[arrays[f"column_{k}"]]
        for k, (name, words) in enumerate(about["columns"].items())
    }
    table = Table(pd.DataFrame(columns), arrays["line"], *about["table"])
    labels, (how, notes) = {k: dict(v) for k, v in about["labels"].items()}, about["reading"]
    notes = list(
        saved_warnings.restored({"warnings": notes, "warning_codes": about.get("reading_codes")})
    )
    table = replace(table, decimal=".", labels=labels, how=how, notes=notes)
    problem = model._problem(table, about["method"])
    setup = {
        name.removeprefix("setup_"): a for name, a in arrays.items() if name.startswith("setup_")
    }
    parts = [tree["posterior"][p.name].to_numpy() for p, _ in problem.admissible.parameters]
    theta = np.concatenate([np.atleast_3d(part) for part in parts], axis=2)
    draws = Draws(theta, arrays.get("latent", theta[..., :0]), tree["sample_stats"].to_dataset())
    told = tuple(about["unidentified"]), saved_warnings.restored(about)
    return (
        Sampled(replace(problem, setup=setup), draws, arrays["drawn"], *told),
        about["seed"],
        about["versions"],
    )
