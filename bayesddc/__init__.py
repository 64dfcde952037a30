"""Bayesian estimation of dynamic discrete choice models, on PyMC.

The names listed here are the public interface. The modules under them may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bayesddc.errors import (
    BayesDDCError,
    BayesDDCWarning,
    ConvergenceError,
    DataError,
    InputError,
    ModelError,
)

if TYPE_CHECKING:
    from bayesddc import datasets
    from bayesddc.analysis.counterfactuals import Counterfactuals
    from bayesddc.analysis.extrapolation import Extrapolation
    from bayesddc.analysis.identification import Identification
    from bayesddc.analysis.sets.bounds import Bounds
    from bayesddc.analysis.solution import Solution
    from bayesddc.api.choice import DynamicChoice
    from bayesddc.api.examples import copy_example, example, examples
    from bayesddc.api.fitting import fit, load_fit
    from bayesddc.api.posterior import Fit
    from bayesddc.api.run import run
    from bayesddc.api.sets import bounds, counterfactual, extrapolate, identify
    from bayesddc.api.verbs import maximize, read_panel, simulate, solve
    from bayesddc.data.panel import Panel
    from bayesddc.estimation.estimate import Estimate
    from bayesddc.model.description import State
    from bayesddc.model.model import Model, load_model

__all__ = [
    "BayesDDCError",
    "BayesDDCWarning",
    "Bounds",
    "ConvergenceError",
    "Counterfactuals",
    "DataError",
    "DynamicChoice",
    "Estimate",
    "Extrapolation",
    "Fit",
    "Identification",
    "InputError",
    "Model",
    "ModelError",
    "Panel",
    "Solution",
    "State",
    "bounds",
    "copy_example",
    "counterfactual",
    "datasets",
    "example",
    "examples",
    "extrapolate",
    "fit",
    "identify",
    "load_fit",
    "load_model",
    "maximize",
    "read_panel",
    "run",
    "simulate",
    "solve",
]

# Imported on first use, so that the command line's help does not wait for PyMC.
_HOMES = {
    "analysis.counterfactuals": ["Counterfactuals"],
    "analysis.extrapolation": ["Extrapolation"],
    "analysis.identification": ["Identification"],
    "analysis.sets.bounds": ["Bounds"],
    "analysis.solution": ["Solution"],
    "api.choice": ["DynamicChoice"],
    "api.examples": ["copy_example", "example", "examples"],
    "api.fitting": ["fit", "load_fit"],
    "api.posterior": ["Fit"],
    "api.run": ["run"],
    "api.sets": ["bounds", "counterfactual", "extrapolate", "identify"],
    "api.verbs": ["maximize", "read_panel", "simulate", "solve"],
    "data.panel": ["Panel"],
    "estimation.estimate": ["Estimate"],
    "model.description": ["State"],
    "model.model": ["Model", "load_model"],
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name == "datasets":
        return importlib.import_module(f"{__name__}.datasets")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
