"""Sampling with each unit's type as a variable: NUTS given the types, then the types exactly."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from threadpoolctl import threadpool_limits

from bayesddc.inference.samplers.coordinates import Coordinates, normal_approximation
from bayesddc.inference.samplers.density import Density
from bayesddc.inference.samplers.nuts import Run, Settings, unbounded_density
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.likelihood.latent_criterion import LatentCriterion
from bayesddc.likelihood.posterior_model import Likelihood
from bayesddc.model.language.term import INTERPRETED
from bayesddc.solvers.solver import NONE

_STATISTICS = {
    "diverging": "diverging",
    "depth": "depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "tree_size",
    "step_size": "step_size",
    "energy": "energy",
    "logp": "model_logp",
}


def memberships(
    likelihood: Likelihood, theta: Floats, z: Floats = NONE, index: Floats = NONE
) -> Floats:
    """The probability of each type given θ, a row for each distinct history."""
    criterion, theta = likelihood.criterion, likelihood.moved(theta)
    assert isinstance(criterion, LatentCriterion)
    logs = criterion.logs(theta, likelihood.solve(theta, z, index).log_p)
    return criterion.filtered(logs).shares[: len(criterion.counts.start)]


def draw_types(shares: Floats, history: Indices, random: np.random.Generator) -> Indices:
    """A type for each unit, by its history's probabilities."""
    below = shares.cumsum(axis=1)[:, :-1]
    return (below[history] < random.random((len(history), 1))).sum(axis=1, dtype=np.int8)


def _given(density: Density, point: Floats, n: int) -> Density:
    """The density of the parameters, with the types that ``point`` holds after them."""

    def function(x: Floats, *arrays: Any) -> Floats:
        point[:n] = x
        return density.function(point, *arrays)[: 2 + n]

    return replace(density, function=function, size=n)


def _history(likelihood: Likelihood) -> Indices:
    assert isinstance(likelihood.criterion, LatentCriterion)
    return likelihood.criterion.counts.history


def moments(likelihood: Likelihood, density: Density, curvature: Floats) -> tuple[Floats, Floats]:
    """The posterior's middle, and its covariance given some likely types."""
    admissible, shares = likelihood.model.admissible, memberships(likelihood, likelihood.anchor)
    x = likelihood.anchor[admissible.kept]
    point = np.append(x, draw_types(shares, _history(likelihood), np.random.default_rng(0)))
    return x, normal_approximation(
        _given(density, point, len(x)), admissible.polytope, x, curvature
    )[1]


class _Outside(Op):
    """A log-density and its gradient from a Python function, for PyMC's NUTS."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def make_node(self, z: Any) -> Apply:
        return Apply(self, [z], [pt.dscalar(), z.type()])

    def perform(self, node: Apply, inputs: Any, outputs: list[list[Any]]) -> None:
        value, outputs[1][0] = self.function(np.array(inputs[0]))
        outputs[0][0] = np.asarray(value if np.isfinite(value) else -np.inf)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return [cotangents[0] * outputs[1]]


def run(
    likelihood: Likelihood, density: Density, coordinates: Coordinates, settings: Settings
) -> Run:
    """Sample the PyMC model in which the types are categorical. Its density has them last."""
    admissible, history = likelihood.model.admissible, _history(likelihood)
    n, point, failed = len(admissible.kept), np.zeros(density.size), list[int]()
    log_density = unbounded_density(_given(density, point, n), coordinates, failed.append)
    with pm.Model(model=None) as model:
        pm.Potential("density", _Outside(log_density)(pm.Flat("z", shape=n))[0])
    shape, kept = (settings.chains, settings.draws), list[int]()
    points, types = np.full((*shape, n), np.nan), np.zeros((*shape, len(history)), np.int8)
    records = []
    with threadpool_limits(1), np.errstate(all="ignore"), contextlib.suppress(KeyboardInterrupt):
        for chain, random in enumerate(np.random.default_rng(settings.seed).spawn(settings.chains)):
            # The coordinates are already scaled for the posterior given the types.
            step = pm.NUTS(
                model=model,
                scaling=np.ones(n),
                target_accept=settings.target_accept,
                compile_kwargs={"mode": INTERPRETED},
                initial_point={"z": np.zeros(n)},
                rng=random,
            )
            z = 2 * random.normal(size=n)
            while (
                not np.isfinite(likelihood.criterion.value(coordinates.forward(z)[0])) and z.any()
            ):
                z = (z / 2).round(6)
            x = coordinates.forward(z)[0]
            for draw in range(-settings.tune, settings.draws):
                if draw == 0:
                    step.stop_tuning()
                shares = memberships(likelihood, admissible.theta(x))
                point[n:] = drawn = draw_types(shares, history, random)
                failed.clear()
                moved, (told,) = step.step({"z": z})
                x = coordinates.forward(z := moved["z"])[0]
                if draw >= 0:
                    points[chain, draw], types[chain, draw] = x, drawn
                    records.append([*(told[key] for key in _STATISTICS.values()), len(failed)])
                    kept += failed
    if not records:
        raise KeyboardInterrupt
    points.reshape(-1, n)[len(records) :] = np.nan
    records += records[:1] * (shape[0] * shape[1] - len(records))
    places = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    columns = zip([*_STATISTICS, "failed_solves"], zip(*records, strict=True), strict=True)
    statistics = xr.Dataset({k: (tuple(places), np.reshape(v, shape)) for k, v in columns}, places)
    return Run(points, statistics, {k: kept.count(k) for k in sorted(set(kept))}, types).finished(
        settings
    )
