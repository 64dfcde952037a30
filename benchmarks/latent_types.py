"""Types and hidden states: a log-posterior's cost, its growth, the two samplers, and the filter.

Arguments choose the parts: ``cost``, ``growth``, ``samplers``, ``filters`` and ``coverage``.
"""

import sys
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pytensor
import pytensor.tensor as pt
from timing import over, race, verdict

import bayesddc as bd
from bayesddc.estimators.full import Full
from bayesddc.inference.samplers.density import compile_density
from bayesddc.inference.search.multistart import optima
from bayesddc.kernels import filter as forward_filter
from bayesddc.likelihood.criterion import Penalised
from bayesddc.likelihood.derivatives import root_covariance
from bayesddc.likelihood.pooling.pool import pool
from bayesddc.ops.latent import ForwardFilter

TRUTH = {
    "base": [-1.1, 0.5],
    "share": [0.6, 0.4],
    "size": 0.6,
    "competition": 0.9,
    "entry_cost": 1.6,
}


def density(model: bd.Model, panel: bd.Panel) -> tuple:
    """A contender at 200 points around the mode, and the criterion."""
    criterion, _, _ = Full().prepare(model._primitives, panel, penalised=True)
    x = optima(criterion, penalised=True)[0].x
    likelihood = Full().likelihood_at(criterion, x, panel._rows.units)
    root = root_covariance(Penalised(criterion).derivatives(x, False).curvature)
    points = x + np.random.default_rng(0).normal(size=(200, len(x))) @ root.T
    return over(compile_density(likelihood.pymc_model(), criterion.admissible), points), criterion


def with_types(name: str, shifted: str, initial: str) -> bd.Model:
    """A ready-made model in which one parameter has two values."""
    description = bd.example(name).to_dict()
    description["parameters"] |= {
        "gap": "HalfNormal(2)",
        "share": {"prior": "Dirichlet([2, 2])", "over": "type"},
    }
    last = list(description["payoffs"])[-1]
    description["payoffs"][last] += f" + gap * type * {shifted}"
    return bd.Model(**description, types={"count": 2, "weights": "share", "initial": initial})


def cost() -> None:
    """Against the model without types, and SciPy's product of the same sparse matrix."""
    plain = bd.example("market_types").to_dict()
    del plain["types"], plain["parameters"]["share"]
    plain["parameters"]["base"] = "Normal(0, 3)"
    plain["payoffs"]["active"] = plain["payoffs"]["active"].replace("[type]", "")
    markets = bd.example("market_types").to_dict()
    for initial in ("given", "ergodic"):
        markets["types"]["initial"] = initial
        pairs = {
            "markets": (bd.Model(**plain), bd.Model(**markets)),
            "clubs": (bd.example("clubs"), with_types("clubs", "1", initial)),
        }
        for name, (one, two) in pairs.items():
            panel = bd.read_panel(None, one)
            (alone, _), (mixed, criterion) = density(one, panel), density(two, panel)
            matrix = criterion.pooling.trellis.sums.matrix
            product = over(matrix.dot, np.ones((200, matrix.shape[1])))
            times = race({"one": alone, "two": mixed, "product": product}, rounds=15)
            print({key: f"{5e3 * seconds:.0f} µs" for key, seconds in times.items()})
            verdict(
                f"{name}, {initial}", times["two"] / (2 * times["one"] + times["product"]), most=1.5
            )


def growth() -> None:
    """From 2,000 to 20,000 markets of 8 years: reading them, and then a log-posterior."""
    model, contenders, memory = bd.example("market_types"), {}, {}
    for units in (2000, 20_000):
        frame = bd.simulate(model, TRUTH, units=units, periods=8, seed=1)
        panel = bd.read_panel(frame, model)
        contenders[f"read {units}"] = partial(bd.read_panel, frame, model)
        contenders[f"density {units}"] = density(model, panel)[0]
        tracemalloc.start()
        bd.maximize(model, panel)
        memory[units] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    times = race(contenders)
    for part in ("read", "density"):
        verdict(
            f"Ten times the units, {part}", times[f"{part} 20000"] / times[f"{part} 2000"], most=12
        )
    verdict("Ten times the units, memory", memory[20_000] / memory[2000], most=12)


def samplers() -> None:
    """The least effective number of draws of any parameter, a second of a warm fit."""
    model = bd.example("market_types")
    for types in ("marginal", "gibbs"):
        bd.fit(model, types=types, draws=20, tune=20, seed=1, progress=False)
        start = time.perf_counter()
        least = (
            bd.fit(model, types=types, draws=2000, seed=1, progress=False)
            .summary()["ess_bulk"]
            .min()
        )
        rate = least / (time.perf_counter() - start)
        print(f"{types}: {least:.0f} effective draws, {rate:.0f} a second")


def filters() -> None:
    """The pantry's likelihood and gradient, against two scans.

    One goes row by row, as the Op does. The other goes week by week, with all households at once.
    """
    model = bd.example("pantry")
    counts = pool(bd.read_panel(None, model)._rows, model._primitives)
    plan, size = forward_filter.unpack(counts.trellis.plan), len(counts.start)
    logs, width = pt.dvector(), int(plan.width.max())
    owner = np.repeat(np.arange(len(plan.width)), np.diff(plan.first))
    tables = pt.zeros((len(plan.width), width, width))[owner, plan.source, plan.target].inc(
        pt.exp(logs)
    )
    steps = plan.steps[: plan.start[size]].reshape(size, -1).T.astype(int)

    def step(
        symbols: pt.TensorVariable, alpha: pt.TensorVariable, tables: pt.TensorVariable
    ) -> tuple:
        alpha = (alpha[:, :, None] * tables[symbols]).sum(axis=1)
        return alpha / alpha.sum(axis=1, keepdims=True), pt.log(alpha.sum(axis=1))

    first = pt.as_tensor(np.eye(width)[np.zeros(size, int)])
    scanned = pytensor.scan(step, [steps], [first, None], [tables], return_updates=False)[1].sum()

    def row(
        symbol: pt.TensorVariable,
        fresh: pt.TensorVariable,
        alpha: pt.TensorVariable,
        tables: pt.TensorVariable,
    ) -> tuple:
        alpha = pt.switch(fresh, first[0], alpha) @ tables[symbol]
        return alpha / alpha.sum(), pt.log(alpha.sum())

    rows = [*map(pt.as_tensor, (steps.T.ravel(), np.arange(steps.size) % len(steps) == 0))]
    totals = {
        "op": ForwardFilter()(counts.trellis.plan, logs)[0][:size].sum(),
        "scan by week": scanned,
        "scan by row": pytensor.scan(row, rows, [first[0], None], [tables], return_updates=False)[
            1
        ].sum(),
    }
    functions = {k: pytensor.function([logs], [v, pt.grad(v, logs)]) for k, v in totals.items()}
    points = -np.random.default_rng(0).exponential(size=(20, len(plan.source)))
    for function in functions.values():
        np.testing.assert_allclose(functions["op"](points[0])[1], function(points[0])[1], atol=1e-9)
    times = race({name: over(function, points) for name, function in functions.items()}, rounds=15)
    print({name: f"{5e4 * seconds:.0f} µs" for name, seconds in times.items()})
    for name in ("scan by row", "scan by week"):
        verdict(f"The {name} over the Op", times[name] / times["op"], least=10)


def coverage() -> None:
    """Of 1.96 standard errors, in 200 panels of 800 markets."""
    model = bd.example("market_types")
    truth = np.hstack(list(TRUTH.values()))
    for method in ("full", "npl", "ccp"):
        frames = (bd.simulate(model, TRUTH, units=800, periods=8, seed=k) for k in range(200))
        found = np.array([bd.maximize(model, one, method=method).to_frame() for one in frames])
        print(
            method, (np.abs(found[..., 0] - truth) < 1.96 * found[..., 1]).mean(axis=0), flush=True
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.BayesDDCWarning)
    for part in sys.argv[1:] or ["cost", "growth", "samplers", "filters", "coverage"]:
        globals()[part]()
