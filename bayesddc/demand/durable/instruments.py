"""The instruments, and the weights of their moments."""

import re
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from bayesddc.demand.durable.markets import Markets
from bayesddc.demand.sheet import Sheet
from bayesddc.errors import DataError, counted, listing, suggestion
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.language.term import Term


class Instruments(NamedTuple):
    """An orthonormal basis, whose first ``included`` columns span the exogenous characteristics."""

    basis: Floats
    included: int
    clusters: Indices

    def covariance(self, xi: Floats, errors: str) -> Floats:
        """Of the moments, basis' · ξ."""
        if errors == "equal":
            return np.eye(self.basis.shape[1]) * (xi @ xi) / len(xi)
        groups = self.clusters if errors == "clustered" else np.arange(len(xi))
        scores = scipy.sparse.csr_array((xi, (groups, np.arange(len(xi))))) @ self.basis
        return (centred := scores - scores.mean(axis=0)).T @ centred

    def strength(self, column: Floats) -> float:
        """The F statistic of the excluded instruments, in a regression of a column on all."""
        (n, count), parts = self.basis.shape, self.basis.T @ column
        left = max(float(column @ column - parts @ parts), 1e-300) / max(n - count, 1)
        return (
            float(np.mean(parts[self.included :] ** 2) / left) if count > self.included else np.nan
        )


def _span(columns: Floats, known: Floats) -> Floats:
    """An orthonormal basis for what some columns add to another."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    basis, sizes, _ = scipy.linalg.svd(columns - known @ (known.T @ columns), full_matrices=False)
    return basis[:, sizes > 1e-8]


def _characteristics(markets: Markets, endogenous: list[str]) -> Floats:
    """What each parameter multiplies in the mean utility, if that is known and exogenous."""
    admissible, weights, n = markets.admissible, markets.consumers[1], len(markets.time)
    one, other = (admissible.theta(x) for x in admissible.probes[[0, -1]])
    noise = 1 + np.random.default_rng(0).random(n)

    def slopes(term: Term, theta: Floats) -> Floats:
        each = term.jacobian(theta)[:, :-1].reshape(len(theta), 2, len(weights), n)
        return weights @ each.sum(axis=1)

    shaken = markets.term(**{name: markets.columns[name] * noise + noise for name in endogenous})
    here, there = slopes(markets.numbers, one), slopes(shaken, other)
    size = np.abs(markets.numbers.jacobian(one)).max(axis=1)
    same = np.abs(here - there).max(axis=1) <= 1e-10 * size
    return here[same & (np.abs(here).max(axis=1) > 1e-10 * size)].T


def read_instruments(markets: Markets, sheet: Sheet) -> Instruments:
    """The exogenous characteristics and the excluded instruments, if those are enough."""
    keys, n, errors = markets.model._source, len(markets.time), markets.model._keys.errors
    for name in set(keys.endogenous) - markets.columns.keys():
        raise DataError(
            f"data.endogenous: No payoff reads '{name}'. {suggestion(name, markets.columns)}"
        )
    names = keys.instruments
    if names is None:
        names = [
            name for name in sheet.table.names if re.fullmatch(r"(?i)demand_instruments\d*", name)
        ]
    given = [sheet.numbers("instruments", name, markets.where) for name in names]
    own = _span(_characteristics(markets, ["prices", *keys.endogenous]), np.empty((n, 0)))
    more = _span(np.reshape(given, (-1, n)).T, own)
    count, free = own.shape[1] + more.shape[1], len(markets.admissible.kept)
    if more.shape[1] < len(names):
        sheet.notes.append(
            f"Of the instruments {listing(names)}, only {more.shape[1]} add to the others and to "
            "the characteristics. The rest are not counted."
        )
    if count < free:
        raise DataError(
            f"There are too few instruments: {own.shape[1]} from the characteristics and "
            f"{more.shape[1]} excluded ({listing(names) or 'no column demand_instruments0'}), for "
            f"{counted(free, 'free parameter')}. The price needs one, and so does each spread of "
            "tastes and a free discount factor. Add some, or fix parameters."
        )
    clusters = (
        sheet.labels("errors", "clustering_ids")[0] if errors == "clustered" else np.arange(n)
    )
    if clusters.max() + 1 <= count:
        noun = "cluster" if errors == "clustered" else "row"
        raise DataError(
            f"{counted(int(clusters.max()) + 1, noun)} cannot weigh {count} instruments."
        )
    return Instruments(np.hstack([own, more]), own.shape[1], clusters)
