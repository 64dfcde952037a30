"""One run of nutpie's NUTS on a density, through the change of variables."""

import os
import timeit
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from threading import get_ident
from typing import Any

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from threadpoolctl import threadpool_limits

from bayesddc.errors import ConvergenceError
from bayesddc.estimation.coordinates import Coordinates
from bayesddc.estimation.density import Density
from bayesddc.kernels.jit import Floats, Indices

FEWEST_DRAWS = 8
_STATISTICS = ("diverging", "depth", "maxdepth_reached", "n_steps", "step_size", "energy", "logp")


@dataclass(frozen=True)
class Settings:
    """How to run the sampler."""

    draws: int
    tune: int
    chains: int
    seed: int
    target_accept: float
    progress: bool
    keep: bool = False  # whether an interrupt leaves a partial run


@dataclass(frozen=True, eq=False)
class Run:
    """Points by chain and draw, the sampler's statistics, and failed solves by their status."""

    points: Floats
    statistics: xr.Dataset
    failures: dict[int, int]
    types: Indices | None = None  # of each unit, if they were drawn
    log_density: Floats | None = None  # at each point, without the change of variables
    partial: bool = False

    def take(self, chains: Indices, draws: int) -> "Run":
        """The first draws of some chains, as a partial run."""
        points, types, logs = (
            None if array is None else array[chains, :draws]
            for array in (self.points, self.types, self.log_density)
        )
        assert points is not None
        statistics = self.statistics.isel(chain=chains, draw=slice(draws))
        statistics = statistics.assign_coords(chain=np.arange(len(chains)))
        return Run(points, statistics, self.failures, types, logs, partial=True)

    def finished(self, settings: Settings) -> "Run":
        """The run if no draw is missing, and otherwise its largest block of equal chains."""
        lengths = (~np.isnan(self.points).any(axis=2)).sum(axis=1)
        if lengths.sum() == settings.chains * settings.draws:
            return self
        order = np.argsort(-lengths, kind="stable")
        sizes = lengths[order] * (lengths[order] >= FEWEST_DRAWS) * (1 + np.arange(len(order)))
        if not (settings.keep and sizes.any()):
            raise KeyboardInterrupt
        return self.take(np.sort(order[: sizes.argmax() + 1]), lengths[order[sizes.argmax()]])


def unbounded_density(
    density: Density, coordinates: Coordinates, on_failure: Callable[[int], object]
) -> Callable[[Floats], tuple[float, Floats]]:
    """The function that NUTS calls. It reports the status of each failed solve."""
    function, arrays = density.function, density.arrays
    forward, backward = coordinates.forward, coordinates.backward

    def log_density(z: Floats) -> tuple[float, Floats]:
        x, log_jacobian, tape = forward(z)
        result = function(x, *arrays)
        if result[1]:
            on_failure(int(result[1]))
        return result[0] + log_jacobian, backward(result[2:], tape)

    return log_density


def _cores(log_density: Callable[[Floats], object], z: Floats, chains: int) -> int:
    """How many chains to run at once. The draws do not depend on it."""
    # Threads wait on one another for Python's lock unless most of a call is compiled code.
    if min(timeit.repeat(lambda: log_density(z), number=1, repeat=5)) < 60e-6:
        return 1
    usable = (
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    )
    return min(chains, len(usable))


def run(density: Density, coordinates: Coordinates, settings: Settings) -> Run:
    """Sample. Each chain starts at its own draw from the normal approximation."""

    # A chain stays on one thread, so a draw's failures are those since that thread's last draw.
    recent: defaultdict[int, list[int]] = defaultdict(list)
    kept: list[int] = []
    log_density = unbounded_density(density, coordinates, lambda k: recent[get_ident()].append(k))

    def make_expand(seed: int, other_seed: int, chain: int) -> Callable[[Floats], dict[str, Any]]:
        draw = 0

        def expand(z: Floats) -> dict[str, Any]:
            nonlocal draw
            failures, draw = recent.pop(get_ident(), []), draw + 1
            count = np.array([len(failures)], dtype=float)
            kept.extend(failures if draw > settings.tune else ())
            point, log_jacobian, _ = coordinates.forward(z)
            return {"point": point, "failed": count, "jacobian": np.array([log_jacobian])}

        return expand

    def first_point(seed: int) -> Floats:
        random = np.random.default_rng(seed)
        for shrink in 0.9 ** np.arange(200):
            if np.isfinite(log_density(z := shrink * random.normal(size=density.size))[0]):
                break
        return z

    compiled = from_pyfunc(
        density.size,
        lambda: log_density,
        make_expand,
        [np.dtype(float)] * 3,
        [(density.size,), (1,), (1,)],
        ["point", "failed", "jacobian"],
        make_initial_point_fn=first_point,
    )
    try:
        with threadpool_limits(1):
            trace = nutpie.sample(
                compiled,
                draws=settings.draws,
                tune=settings.tune,
                chains=settings.chains,
                cores=_cores(log_density, first_point(0), settings.chains),
                seed=settings.seed,
                target_accept=settings.target_accept,
                progress_bar=settings.progress,
                save_warmup=False,
            )
    except RuntimeError as error:
        raise ConvergenceError(f"The sampler could not run: {str(error).splitlines()[0]}") from None
    # When interrupted, nutpie returns the draws so far as if it had finished.
    if "posterior" not in trace.children or "point" not in trace["posterior"]:
        raise KeyboardInterrupt
    points = trace["posterior"]["point"].to_numpy()
    statistics = trace["sample_stats"].to_dataset()[list(_STATISTICS)].drop_attrs()
    failed = trace["posterior"]["failed"].fillna(0).to_numpy()[..., 0].astype(np.int64)
    statistics["failed_solves"] = (("chain", "draw"), failed)
    failures = {status: kept.count(status) for status in sorted(set(kept))}
    logs = statistics["logp"].to_numpy() - trace["posterior"]["jacobian"].to_numpy()[..., 0]
    return Run(points, statistics, failures, log_density=logs).finished(settings)
