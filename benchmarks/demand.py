"""Storable and durable goods: against plain NumPy, against the bus model, at size, and in coverage.

Arguments choose the parts: ``log_posterior``, ``growth``, ``fits``, ``storable_coverage`` and
``durable_coverage``. The plain solvers, which also make the data, are those of the tests.
"""

import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import approx_fprime
from timing import over, race, verdict

import bayesddc as bd
from bayesddc.data.table import from_frame
from bayesddc.inference.samplers.density import Compiler, compile_density

sys.path.append(str(Path(__file__).parents[1]))
from tests import adopters, stockpilers

STORABLE, DURABLE = (np.hstack(list(one.TRUTH.values())) for one in (stockpilers, adopters))
type Loss = Callable[[np.ndarray], float]


def plain_storable(frame: pd.DataFrame) -> Loss:
    """Value iteration, and a filter that takes all households at once. It is given the true law."""
    weeks, names = frame["week"].nunique(), [f"price_{b}_{x}" for x in (2, 4) for b in "ab"]
    gaps = frame[names].to_numpy()[:, None] - stockpilers.PRICES.reshape(-1, 4)
    columns = np.abs(gaps).sum(axis=2).argmin(axis=1), frame["size"] // 2, frame["brand"] == "b"
    shelf, size, brand = (np.reshape(np.asarray(one, int), (-1, weeks)).T for one in columns)

    def log_likelihood(theta: np.ndarray) -> float:
        values = dict(zip(stockpilers.TRUTH, (*theta[:2], theta[2:4], *theta[4:]), strict=True))
        steps, brands, long_run = stockpilers.behaviour(values)
        total = np.log(brands[shelf, size - 1, brand][size > 0]).sum()
        stock = long_run[shelf[0]] / long_run[shelf[0]].sum(axis=1, keepdims=True)
        for week in range(weeks):
            stock = np.einsum("hi,hij->hj", stock, steps[shelf[week], :, size[week]])
            total += np.log(probability := stock.sum(axis=1, keepdims=True)).sum()
            stock /= probability
        return total

    return log_likelihood


def plain_durable(frame: pd.DataFrame) -> Loss:
    """Berry's contraction from the true ξ, around value iteration on 50 points."""
    feature, prices, start, shares = (
        frame[name].to_numpy().reshape(frame["market_ids"].nunique(), -1)
        for name in ("feature", "prices", "xi", "shares")
    )
    basis = np.linalg.qr(frame.filter(regex="instruments|feature").assign(one=1.0).to_numpy())[0]

    def criterion(theta: np.ndarray) -> float:
        values = dict(zip(adopters.TRUTH, theta, strict=True))
        (quality, purchase, weights), xi = adopters.payoffs(values, feature, prices), start.copy()
        for _ in range(1000):
            sold = adopters.sales(quality + xi, purchase, weights, 0.9, points=50)
            xi += (step := np.log(shares / sold))
            if np.abs(step).max() < 1e-9:
                return -np.sum((xi.ravel() @ basis) ** 2) / 2 / start.var()
        raise RuntimeError("The plain inversion did not converge.")

    return criterion


def ours(kind: str, frame: pd.DataFrame) -> Callable[[], None]:
    """A contender: the log-posterior and its gradient at 20 points around the mode."""
    problem = bd.example(kind)._problem(from_frame(frame), "full" if kind == "storable" else None)
    near = (STORABLE, np.arange(len(STORABLE)), STORABLE[None]) if kind == "storable" else ()
    problem, block = problem.at_mode(Compiler(), *near)
    points = np.random.default_rng(0).multivariate_normal(block.x, block.covariance, 20)
    return over(compile_density(problem.pymc_model(), problem.admissible), block.filled(points))


def log_posterior() -> None:
    """At 300 households by 52 weeks, and 20 products by 60 periods. Differences are one-sided."""
    for kind, frame, plain, theta in [
        ("storable", stockpilers.panel(1), plain_storable, STORABLE),
        ("durable", adopters.market(1), plain_durable, DURABLE),
    ]:
        differences = partial(approx_fprime, theta, plain(frame), 1e-5)
        times = race({"ours": ours(kind, frame), "plain": differences}, rounds=3)
        print(f"{kind}: {50 * times['ours']:.1f} and {1e3 * times['plain']:.0f} ms")
        verdict("NumPy over bayesddc", 20 * times["plain"] / times["ours"], least=20)


def growth() -> None:
    """Ten times the households, or the products. Memory is the peak traced in the evaluations."""
    for kind, frames in {
        "storable": [stockpilers.panel(1, households=n) for n in (300, 3000)],
        "durable": [adopters.market(1, products=n) for n in (20, 200)],
    }.items():
        contenders, memory = {str(k): ours(kind, frame) for k, frame in enumerate(frames)}, []
        times = race(contenders)
        for contender in contenders.values():
            tracemalloc.start()
            contender()
            memory.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        verdict(f"{kind}, time", times["1"] / times["0"], most=12)
        verdict(f"{kind}, memory", memory[1] / memory[0], most=12)


def fits() -> None:
    """The examples' fits in a warm process, each against the bus model's just before and after."""

    def timed(name: str) -> tuple[float, float]:
        start = time.perf_counter()
        r_hat = bd.fit(bd.example(name), seed=1, progress=False).summary()["r_hat"].max()
        return time.perf_counter() - start, r_hat

    timed("bus")
    for kind in ("storable", "durable"):
        bd.fit(bd.example(kind), draws=8, tune=20, chains=1, seed=1, progress=False)
        before, (seconds, r_hat), after = timed("bus")[0], timed(kind), timed("bus")[0]
        print(f"{kind}: {seconds:.0f} s, and the buses {before:.1f} and {after:.1f} s")
        verdict("Over the bus model", 2 * seconds / (before + after), most=50)
        verdict("R-hat, less 1", r_hat - 1, most=0.01)


def _covered(tables: list[pd.DataFrame], truth: np.ndarray) -> None:
    lower, upper, mean = (
        np.array([t[name] for t in tables]) for name in ("lower", "upper", "mean")
    )
    columns = {
        "truth": truth,
        "mean": mean.mean(axis=0),
        "spread": mean.std(axis=0),
        "width / 3.92": (upper - lower).mean(axis=0) / 3.92,
        "covered": ((lower <= truth) & (truth <= upper)).mean(axis=0),
    }
    print(
        len(tables), "replications\n", pd.DataFrame(columns, tables[0].index).round(3), flush=True
    )


def storable_coverage() -> None:
    """120 households of 4 stores by 40 weeks. The last rows are one brand's own elasticity."""
    tables, elasticity = [], stockpilers.own_elasticity(stockpilers.TRUTH)
    for seed in range(40):
        frame = stockpilers.panel(100 + seed, households=120, weeks=40)
        model = bd.example("storable")
        fit = bd.fit(model, frame, draws=200, tune=150, chains=1, seed=seed, progress=False)
        own = fit.elasticities(draws=100).to_frame().xs("a").xs("a").loc[["long run", "static"]]
        tables.append(pd.concat([fit.summary(), own]))
        if seed % 10 == 9:
            _covered(tables, np.append(STORABLE, [elasticity] * 2))


def durable_coverage() -> None:
    """10 products by 30 periods."""
    tables = []
    for seed in range(20):
        frame, model = adopters.market(100 + seed, products=10, periods=30), bd.example("durable")
        fit = bd.fit(model, frame, draws=300, tune=150, chains=1, seed=seed, progress=False)
        tables.append(fit.summary())
    _covered(tables, DURABLE)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.BayesDDCWarning)
    every = ["log_posterior", "growth", "fits", "storable_coverage", "durable_coverage"]
    for part in sys.argv[1:] or every:
        globals()[part]()
