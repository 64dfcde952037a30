"""The instruments, and the weights of their moments."""

import re
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from bayesddc.demand.durable.markets import Markets
from bayesddc.demand.panel import RowReader
from bayesddc.errors import DataError, Note, counted, listing, suggestion
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.language.term import Term


class Instruments(NamedTuple):
    """An orthonormal basis, whose first ``included`` columns span the exogenous characteristics."""

    basis: Floats  # by row and instrument
    included: int
    clusters: Indices  # by row

    def covariance(self, xi: Floats, errors: str) -> Floats:
        """The covariance of the moments basis' · ξ, under an assumption about ξ's variance."""
        if errors == "equal":
            return np.eye(self.basis.shape[1]) * (xi @ xi) / len(xi)
        groups = self.clusters if errors == "clustered" else np.arange(len(xi))
        scores = scipy.sparse.csr_array((xi, (groups, np.arange(len(xi))))) @ self.basis
        centred = scores - scores.mean(axis=0)
        return centred.T @ centred

    def f_statistic(self, column: Floats) -> float:
        """The F statistic of the excluded instruments, in a regression of a column on all."""
        rows, count = self.basis.shape
        if count <= self.included:
            return np.nan
        coefficients = self.basis.T @ column
        residual_squares = max(float(column @ column - coefficients @ coefficients), 1e-300)
        variance = residual_squares / max(rows - count, 1)
        return float(np.mean(coefficients[self.included :] ** 2) / variance)


def _added_span(columns: Floats, known: Floats) -> Floats:
    """An orthonormal basis for what some columns add to a ``known`` orthonormal basis."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    basis, sizes, _ = scipy.linalg.svd(columns - known @ (known.T @ columns), full_matrices=False)
    return basis[:, sizes > 1e-8]


def _characteristics(markets: Markets, endogenous: list[str]) -> Floats:
    """What each parameter multiplies in the mean utility, if that is known and exogenous.

    That holds where the derivative stays the same at another θ and other endogenous columns. The
    result has a row for each row of the data, and a column for each such parameter.
    """
    admissible, weights = markets.admissible, markets.consumers.weights
    rows = len(markets.time)
    theta, other_theta = (admissible.theta(x) for x in admissible.probes[[0, -1]])
    noise = 1 + np.random.default_rng(0).random(rows)

    def mean_jacobian(numbers: Term, theta: Floats) -> Floats:
        by_payoff = numbers.jacobian(theta)[:, :-1].reshape(len(theta), 2, len(weights), rows)
        return weights @ by_payoff.sum(axis=1)

    perturbed = {name: markets.columns[name] * noise + noise for name in endogenous}
    jacobian = mean_jacobian(markets.numbers, theta)
    other_jacobian = mean_jacobian(markets.numbers_with(**perturbed), other_theta)
    rounding = 1e-10 * np.abs(markets.numbers.jacobian(theta)).max(axis=1)
    unchanged = np.abs(jacobian - other_jacobian).max(axis=1) <= rounding
    return jacobian[unchanged & (np.abs(jacobian).max(axis=1) > rounding)].T


def read_instruments(markets: Markets, reader: RowReader) -> Instruments:
    """The exogenous characteristics and the excluded instruments, if those are enough."""
    keys = markets.specification.data_keys
    rows = len(markets.time)
    for name in keys.endogenous:
        if name not in markets.columns:
            raise DataError(
                f"data.endogenous: No payoff reads '{name}'. {suggestion(name, markets.columns)}"
            )
    names = keys.instruments
    if names is None:
        names = [
            name for name in reader.table.names if re.fullmatch(r"(?i)demand_instruments\d*", name)
        ]
    columns = [reader.numbers("instruments", name, markets.where) for name in names]
    characteristics = _characteristics(markets, ["prices", *keys.endogenous])
    included = _added_span(characteristics, np.empty((rows, 0)))
    excluded = _added_span(np.reshape(columns, (-1, rows)).T, included)
    count = included.shape[1] + excluded.shape[1]
    if excluded.shape[1] < len(names):
        reader.notes.append(
            Note(
                "redundant_instruments",
                f"Of the instruments {listing(names)}, only {excluded.shape[1]} add to the others "
                "and to the characteristics. The rest are not counted.",
            )
        )
    free = len(markets.admissible.kept)
    if count < free:
        raise DataError(
            f"There are too few instruments: {included.shape[1]} from the characteristics and "
            f"{excluded.shape[1]} excluded ({listing(names) or 'no column demand_instruments0'}), "
            f"for {counted(free, 'free parameter')}. The price needs one, and so does each spread "
            "of tastes and a free discount factor. Add some, or fix parameters."
        )
    if markets.specification.keys.errors == "clustered":
        clusters = reader.labels("errors", "clustering_ids")[0]
        noun = "cluster"
    else:
        clusters = np.arange(rows)
        noun = "row"
    cluster_count = int(clusters.max()) + 1
    if cluster_count <= count:
        raise DataError(f"{counted(cluster_count, noun)} cannot weigh {count} instruments.")
    return Instruments(np.hstack([included, excluded]), included.shape[1], clusters)
