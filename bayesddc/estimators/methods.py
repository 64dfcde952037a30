"""The methods that a user can name. A new one is a module, and a line in ``METHODS``."""

from dataclasses import fields
from typing import Any

from bayesddc.errors import InputError
from bayesddc.estimators.ccp import Ccp
from bayesddc.estimators.constrained import Constrained
from bayesddc.estimators.estimator import OPTIONS, Estimator, require_known
from bayesddc.estimators.finite_dependence import FiniteDependence
from bayesddc.estimators.forward.estimator import Bbl, Forward
from bayesddc.estimators.full import Full
from bayesddc.estimators.least_squares.estimator import LeastSquares
from bayesddc.estimators.minimum_distance import MinimumDistance
from bayesddc.estimators.npl import Npl
from bayesddc.model.primitives import Primitives

_KINDS: list[type[Estimator]] = [
    Full,
    Ccp,
    Npl,
    FiniteDependence,
    MinimumDistance,
    Forward,
    Bbl,
    Constrained,
    LeastSquares,
]
METHODS = {kind.name: kind for kind in _KINDS}


def default_method(model: Primitives, name: str | None) -> str:
    """The method that is named, or else the best one that the model can take."""
    if name is not None:
        return name
    return "full" if model.listed else "forward"


def estimator_for(name: str, **options: Any) -> Estimator:
    """The estimator of a name, with its options. An option that it would ignore is refused."""
    require_known("method", name, list(METHODS))
    taken = {}
    for option, value in options.items():
        owners = [key for key, kind in METHODS.items() if option in _options_of(kind)]
        if option in _options_of(METHODS[name]):
            taken[option] = value
        elif not _asks_nothing(option, value):
            wanted = " or ".join(f"'{owner}'" for owner in owners)
            raise InputError(f"'{option}' is for the method {wanted}, not '{name}'.")
    return METHODS[name](**taken)


def _options_of(kind: type[Estimator]) -> set[str]:
    return {field.name for field in fields(kind)}


def _asks_nothing(option: str, value: object) -> bool:
    """Whether an option's value is its default. Every method sums the types out."""
    return value == OPTIONS.get(option) or (option, value) == ("types", "marginal")
