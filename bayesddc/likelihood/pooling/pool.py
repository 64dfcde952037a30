"""The one way from a panel to the cells of its likelihood, whatever the model."""

from bayesddc.data.panel import Rows
from bayesddc.likelihood.pooling.counts import count
from bayesddc.likelihood.pooling.histories import histories
from bayesddc.likelihood.pooling.observed import observed
from bayesddc.likelihood.pooling.pooling import Pooling
from bayesddc.model.primitives import Primitives


def pool(rows: Rows, model: Primitives) -> Pooling:
    """A panel's counts or, if the model has types or hidden states, its histories."""
    if not model.listed:
        return observed(rows, model).counts
    if model.latent:
        return histories(rows, model, model.latent)
    return count(rows, model)
