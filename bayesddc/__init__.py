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
    from bayesddc import datasets, demand
    from bayesddc.analysis.checks.calibration import Calibration
    from bayesddc.analysis.checks.comparison import Comparison
    from bayesddc.analysis.checks.predictive import Predictive
    from bayesddc.analysis.checks.sensitivity import Sensitivity
    from bayesddc.analysis.closed_form.entry import EntryCosts
    from bayesddc.analysis.closed_form.payoffs import Payoffs
    from bayesddc.analysis.closed_form.rivals import RivalPayoffs
    from bayesddc.analysis.closed_form.shocks import ShockDistribution
    from bayesddc.analysis.closed_form.switching import SwitchingCosts
    from bayesddc.analysis.closed_form.two_methods import TwoMethods
    from bayesddc.analysis.counterfactuals import Counterfactuals
    from bayesddc.analysis.extrapolation import Extrapolation
    from bayesddc.analysis.hidden_states import HiddenStates
    from bayesddc.analysis.identification import Identification
    from bayesddc.analysis.memberships import Types
    from bayesddc.analysis.sets.bounds import Bounds
    from bayesddc.analysis.short_panel import ShortPanel
    from bayesddc.analysis.solution import Solution
    from bayesddc.api.changes import counterfactual
    from bayesddc.api.checking import Check, check
    from bayesddc.api.checks import calibrate, compare, prior_predictive
    from bayesddc.api.choice import DynamicChoice
    from bayesddc.api.closed_form import entry_costs, payoffs, shock_distribution, switching_costs
    from bayesddc.api.demand_fit import DemandFit
    from bayesddc.api.examples import copy_example, example, examples
    from bayesddc.api.fitting import fit, load_fit
    from bayesddc.api.models import load_model
    from bayesddc.api.posterior import Fit
    from bayesddc.api.run import run
    from bayesddc.api.sets import bounds, extrapolate, identify, short_panel
    from bayesddc.api.tables import Table, table
    from bayesddc.api.type_count import TypeCount, count_types
    from bayesddc.api.verbs import maximize, read_panel, simulate, solve
    from bayesddc.data.panel import Panel
    from bayesddc.estimation.estimate import Estimate
    from bayesddc.estimation.profile import DiscountProfile
    from bayesddc.model.description import State
    from bayesddc.model.model import Model

__all__ = [
    "BayesDDCError",
    "BayesDDCWarning",
    "Bounds",
    "Calibration",
    "Check",
    "Comparison",
    "ConvergenceError",
    "Counterfactuals",
    "DataError",
    "DemandFit",
    "DiscountProfile",
    "DynamicChoice",
    "EntryCosts",
    "Estimate",
    "Extrapolation",
    "Fit",
    "HiddenStates",
    "Identification",
    "InputError",
    "Model",
    "ModelError",
    "Panel",
    "Payoffs",
    "Predictive",
    "RivalPayoffs",
    "Sensitivity",
    "ShockDistribution",
    "ShortPanel",
    "Solution",
    "State",
    "SwitchingCosts",
    "Table",
    "TwoMethods",
    "TypeCount",
    "Types",
    "bounds",
    "calibrate",
    "check",
    "compare",
    "copy_example",
    "count_types",
    "counterfactual",
    "datasets",
    "demand",
    "entry_costs",
    "example",
    "examples",
    "extrapolate",
    "fit",
    "identify",
    "load_fit",
    "load_model",
    "maximize",
    "payoffs",
    "prior_predictive",
    "read_panel",
    "run",
    "shock_distribution",
    "short_panel",
    "simulate",
    "solve",
    "switching_costs",
    "table",
]

# Imported on first use, so that the command line's help does not wait for PyMC.
_HOMES = {
    "analysis.checks.calibration": ["Calibration"],
    "analysis.checks.comparison": ["Comparison"],
    "analysis.checks.predictive": ["Predictive"],
    "analysis.checks.sensitivity": ["Sensitivity"],
    "api.checks": ["calibrate", "compare", "prior_predictive"],
    "api.checking": ["Check", "check"],
    "api.tables": ["Table", "table"],
    "analysis.closed_form.entry": ["EntryCosts"],
    "analysis.closed_form.payoffs": ["Payoffs"],
    "analysis.closed_form.rivals": ["RivalPayoffs"],
    "analysis.closed_form.shocks": ["ShockDistribution"],
    "analysis.closed_form.switching": ["SwitchingCosts"],
    "analysis.closed_form.two_methods": ["TwoMethods"],
    "analysis.counterfactuals": ["Counterfactuals"],
    "analysis.extrapolation": ["Extrapolation"],
    "analysis.hidden_states": ["HiddenStates"],
    "analysis.identification": ["Identification"],
    "analysis.memberships": ["Types"],
    "analysis.sets.bounds": ["Bounds"],
    "analysis.short_panel": ["ShortPanel"],
    "analysis.solution": ["Solution"],
    "api.changes": ["counterfactual"],
    "api.choice": ["DynamicChoice"],
    "api.closed_form": ["entry_costs", "payoffs", "shock_distribution", "switching_costs"],
    "api.examples": ["copy_example", "example", "examples"],
    "api.fitting": ["fit", "load_fit"],
    "api.posterior": ["Fit"],
    "api.run": ["run"],
    "api.sets": ["bounds", "extrapolate", "identify", "short_panel"],
    "api.type_count": ["TypeCount", "count_types"],
    "api.verbs": ["maximize", "read_panel", "simulate", "solve"],
    "data.panel": ["Panel"],
    "estimation.estimate": ["Estimate"],
    "estimation.profile": ["DiscountProfile"],
    "model.description": ["State"],
    "model.model": ["Model"],
    "api.models": ["load_model"],
    "api.demand_fit": ["DemandFit"],
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name in ("datasets", "demand"):
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
