"""Dynamic demand for storable and durable goods. ``bayesddc.fit`` and ``run`` take these models."""

from bayesddc.demand.durable.model import Durable
from bayesddc.demand.result import Result
from bayesddc.demand.storable.model import Storable

__all__ = ["Durable", "Result", "Storable"]
