"""ArviZ's internals.

- ``array_stats.psislw`` negates its input, as if it were a log-likelihood, which its documentation
  does not promise. The order of the weights shows whether it still does.
"""

import numpy as np
from arviz_stats.base import array_stats


def pareto_smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """The logs of the Pareto-smoothed weights for a vector of log-ratios, and Pareto's k."""
    log_weights, k = array_stats.psislw(-log_ratios)
    if log_weights[log_ratios.argmax()] < log_weights[log_ratios.argmin()]:
        log_weights, k = array_stats.psislw(log_ratios.copy())
    return log_weights, k
