"""Bertrand's profits under logit demand, from one index a firm (Aguirregabiria and Nevo, 3.6).

Firm i's index is ω = log Σ exp(quality - α cost) over its products. It gives them all the markup
(1 + y) / α, where y = S / (1 - S) and S is its share, so its profit is y / α a consumer. With the
outside good's share exp(-d), demand says that  log S + 1 + y = ω - d.  The shares sum to one.
"""

import numpy as np
import pandas as pd
from scipy.optimize.elementwise import find_root
from scipy.special import expit, log_expit

from bayesddc.kernels.jit import Floats


def _log_odds(net: Floats) -> Floats:
    """log y, from ω - d. The equation is convex, so Newton's method falls to it from above."""
    z = np.minimum(net - 1, np.log(np.maximum(net, 1)))
    for _ in range(8):
        z = z - (log_expit(z) + 1 + np.exp(z) - net) / (expit(-z) + np.exp(z))
    return z


def bertrand_profits(indices: Floats) -> Floats:
    """y for the first firm in each market, from ω by market (down) and firm (across).

    An index of minus infinity is a firm that is out.
    """
    if not len(indices):
        return np.empty(0)
    # Each distinct market is solved once.
    table = pd.DataFrame(np.maximum(indices, -1000.0))
    inverse = table.groupby(list(table), sort=False, dropna=False).ngroup().to_numpy()
    rows = np.empty((inverse.max() + 1, table.shape[1]))
    rows[inverse] = table

    def excess(d: Floats, *firms: Floats) -> Floats:
        """By how much the shares, with the outside good's, pass one."""
        return sum(expit(_log_odds(index - d)) for index in firms) + np.expm1(-d)

    # At its costs each firm would sell more, which bounds d.
    most = 1 + np.logaddexp(0, np.logaddexp.reduce(rows, axis=1))
    root = find_root(excess, (-np.ones(len(rows)), most), args=tuple(rows.T))
    return np.where(root.success, np.exp(_log_odds(rows[:, 0] - root.x)), np.nan)[inverse]
