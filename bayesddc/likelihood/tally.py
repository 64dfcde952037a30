"""The one way from a panel to the cells of its likelihood, whatever the model."""

from bayesddc.data.panel import Rows
from bayesddc.likelihood.counts import Counts, count
from bayesddc.likelihood.histories import histories
from bayesddc.likelihood.observed import observed
from bayesddc.model.primitives import Primitives


def tally(rows: Rows, model: Primitives) -> Counts:
    """A panel's counts or, if the model has something unseen, its histories."""
    if not model.listed:
        return observed(rows, model).counts
    return histories(rows, model) if model.latent else count(rows, model)
