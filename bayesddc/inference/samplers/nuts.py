"""nutpie's NUTS on a density, through the change of variables. Each chain has its own seed."""

import timeit
from collections import Counter
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from threading import Event
from typing import Any, NamedTuple

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from threadpoolctl import threadpool_limits

from bayesddc.display.progress import progress_bar
from bayesddc.errors import ConvergenceError
from bayesddc.inference.samplers.coordinates import Coordinates
from bayesddc.inference.samplers.density import Density
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.workers import seam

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
    missed: tuple[tuple[int, float], ...] = ()  # a coordinate and a value, in each unvisited tail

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


class _Chain(NamedTuple):
    """One chain's draws after tuning, which are fewer if it was stopped."""

    points: Floats
    log_jacobians: Floats
    statistics: dict[str, Any]
    failures: Counter[int]


@dataclass(frozen=True, eq=False)
class _Sampler:
    """Runs a chain, by its number. It starts at its own draw from the normal approximation."""

    density: Density
    coordinates: Coordinates
    settings: Settings
    made: Counter[int] = field(default_factory=Counter)  # each chain's draws so far

    def __call__(self, number: int, stop: Event | None = None) -> _Chain:
        settings, size = self.settings, self.density.size
        recent, failures, records = list[int](), Counter[int](), list[tuple[Floats, float, int]]()
        log_density = unbounded_density(self.density, self.coordinates, recent.append)

        def record(z: Floats) -> dict[str, Any]:
            self.made[number] += 1
            if self.made[number] > settings.tune:
                failures.update(recent)
                records.append((*self.coordinates.forward(z)[:2], len(recent)))
            recent.clear()
            return {"z": z}

        def first_point(seed: int) -> Floats:
            random = np.random.default_rng(seed)
            for shrink in 0.9 ** np.arange(200):
                if np.isfinite(log_density(z := shrink * random.normal(size=size))[0]):
                    break
            return z

        self.made[number] = 0
        outputs = [np.dtype(float)], [(size,)], ["z"]
        try:
            sampler = nutpie.sample(
                from_pyfunc(
                    size,
                    lambda: log_density,
                    lambda *_: record,
                    *outputs,
                    make_initial_point_fn=first_point,
                ),
                draws=settings.draws,
                tune=settings.tune,
                chains=1,
                cores=1,
                seed=int(np.random.default_rng([settings.seed, number]).integers(2**63)),
                target_accept=settings.target_accept,
                progress_bar=False,
                blocking=False,
                return_raw_trace=True,
            )
            tables = _awaited(sampler, stop or Event()).get_arrow_trace()[1]
        except RuntimeError as error:
            reason = str(error).splitlines()[0]
            raise ConvergenceError(f"The sampler could not run: {reason}") from None
        records = records[: max(sum(one.num_rows for one in tables) - settings.tune, 0)]
        points, log_jacobians, failed = (np.array([one[k] for one in records]) for k in range(3))
        statistics = {
            name: tables[0].column(name).to_numpy()[settings.tune :][: len(records)]
            for name in (_STATISTICS if records else ())
        }
        statistics["failed_solves"] = failed
        return _Chain(points, log_jacobians, statistics, failures)

    def slow(self) -> bool:
        """Whether threads pay. They wait for Python's lock unless most of a call is compiled."""
        log_density = unbounded_density(self.density, self.coordinates, int)
        z = np.zeros(self.density.size)
        return min(timeit.repeat(lambda: log_density(z), number=1, repeat=5)) > 60e-6

    def on_threads(self, threads: int, chains: dict[int, _Chain], bar: Any) -> None:
        """Fill in every chain or, at an interrupt, what there is of those that have begun."""
        stop, numbers = Event(), range(self.settings.chains)
        with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
            futures = [pool.submit(self, number, stop) for number in numbers]
            try:
                while (ended := wait(futures, 0.1, FIRST_EXCEPTION)).not_done:
                    bar.update(sum(list(self.made.values())) - bar.n)
                    for future in ended.done:
                        future.result()
            finally:
                begun = [k for k in reversed(numbers) if not futures[k].cancel()]
                stop.set()
                chains.update({k: futures[k].result() for k in begun})


def _awaited(sampler: Any, stop: Event) -> Any:
    """nutpie's trace, once it has finished or been stopped."""
    while not stop.is_set():
        try:
            return sampler.wait(timeout=0.1)
        except TimeoutError:
            continue
        except KeyboardInterrupt:
            sampler.cancel()
            raise
    return sampler.abort()


def run(density: Density, coordinates: Coordinates, settings: Settings) -> Run:
    """Sample: on this machine's threads if they can share the density, and else on the executor."""
    sampler, chains = _Sampler(density, coordinates, settings), dict[int, _Chain]()
    length, count = settings.tune + settings.draws, settings.chains
    with progress_bar("Sampling", count * length, settings.progress) as bar:
        try:
            cores = min(seam.cores(), count)
            if cores and (density.compiled or cores == 1):
                sampler.on_threads(cores if cores == 1 or sampler.slow() else 1, chains, bar)
            else:
                for number, chain in seam.spread(sampler, range(count), count):
                    chains[number] = chain
                    bar.update(length)
        except KeyboardInterrupt:
            if not settings.keep:
                raise
    if not (own := [chains[k] for k in sorted(chains) if len(chains[k].points)]):
        raise KeyboardInterrupt

    def stacked(arrays: list[Any], blank: float = 0) -> Any:
        table = np.full((len(own), settings.draws, *arrays[0].shape[1:]), blank, arrays[0].dtype)
        for row, array in zip(table, arrays, strict=True):
            row[: len(array)] = array
        return table

    columns = {name: stacked([one.statistics[name] for one in own]) for name in own[0].statistics}
    statistics = xr.Dataset(
        {name: (("chain", "draw"), table) for name, table in columns.items()},
        {"chain": np.arange(len(own)), "draw": np.arange(settings.draws)},
    )
    failures = dict(sorted(sum((one.failures for one in own), Counter[int]()).items()))
    logs = columns["logp"] - stacked([one.log_jacobians for one in own])
    points = stacked([one.points for one in own], np.nan)
    return Run(points, statistics, failures, log_density=logs).finished(settings)
