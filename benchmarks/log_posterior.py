"""The cost of one log-posterior with its gradient on the bus model, and how it scales."""

import sys
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from threadpoolctl import threadpool_limits
from timing import over, process, race, verdict

import bayesddc as bd
from bayesddc.estimators.full import Full
from bayesddc.inference.samplers.density import compile_density
from bayesddc.inference.search.multistart import optima
from bayesddc.likelihood.posterior_model import Likelihood
from bayesddc.solvers.solver import solver_for

STEPS = np.array([2844, 5217, 95]) / 8156


def density_of(model: bd.Model, panel: bd.Panel) -> Callable[[Any], Any]:
    """The function that ``fit`` samples."""
    criterion, _, _ = Full().prepare(model._primitives, panel, penalised=True)
    anchor = optima(criterion, penalised=True)[0].x
    likelihood = Likelihood(criterion, anchor, panel._rows.units)
    return compile_density(likelihood.pymc_model(), criterion.admissible)


def stock(panel: bd.Panel) -> Callable[[Any], Any]:
    """The same function from PyTensor's own Ops: nine Newton steps with a dense solve."""
    counts = pd.crosstab(*(panel.to_frame()[name] for name in ("x", "action")))
    counts = counts.reindex(range(90), fill_value=0).to_numpy()
    x, kept = np.arange(90), np.zeros((90, 90))
    for step, probability in enumerate(STEPS):
        np.add.at(kept, (x, np.minimum(x + step, 89)), probability)
    theta, values = pt.dvector(), pt.zeros(90)
    for step in range(10):
        keep = -theta[1] * x / 1000 + 0.9999 * pt.dot(kept, values)
        replace = -theta[0] + 0.9999 * pt.dot(kept[0], values)
        if step < 9:
            p = pt.sigmoid(keep - replace)[:, None]
            matrix = np.eye(90) - 0.9999 * (p * kept + (1 - p) * kept[0])
            values += pt.linalg.solve(matrix, replace + pt.softplus(keep - replace) - values)
    fit = counts[:, 0] @ -pt.softplus(replace - keep) + counts[:, 1] @ -pt.softplus(keep - replace)
    value = fit - ((theta - [10, 0]) ** 2).sum() / 200 - np.log(200 * np.pi)
    return pytensor.function([theta], [value, pt.grad(value, theta)], trust_input=True)


def finer(states: int) -> tuple[bd.Model, bd.Panel]:
    """The bus model on a longer grid, scaled so that engines last in proportion."""
    description, k = bd.example("bus").to_dict(), states // 90
    description["states"]["x"] |= {
        "values": range(states),
        "next": f"min(keep * x + step, {states - 1})",
    }
    description["payoffs"]["keep"] = f"-theta * x / {1000 * k * k}"
    model = bd.Model(**description)
    frame = bd.simulate(model, {"RC": 9.76, "theta": 2.63}, units=10_000, periods=30, seed=1)
    return model, bd.read_panel(frame, model)


def main() -> None:
    """Print each ratio."""
    model = bd.example("bus")
    panel = bd.read_panel(None, model)
    points = list(bd.fit(model, panel, seed=1, progress=False).draws().to_numpy()[::20].copy())
    ours, theirs = density_of(model, panel), stock(panel)
    for point in points[:20]:
        np.testing.assert_allclose(np.hstack(ours(point)[:2]), np.hstack(theirs(point)), atol=1e-4)
    buses = bd.datasets.load("rust_bus")
    many = pd.concat([buses.assign(bus=buses["bus"] + 10_000 * k) for k in range(100)])
    long = density_of(model, bd.read_panel(many, model))
    contenders = {
        "stock": over(theirs, points),
        "ours": over(ours, points),
        "long": over(long, points),
    }
    for states in (90, 900, 9000):
        grid, data = finer(states)
        with warnings.catch_warnings(action="ignore"):  # of too few draws
            few = bd.fit(grid, data, seed=1, progress=False, chains=1, draws=len(points), tune=150)
        drawn = few.draws().to_numpy().copy()
        contenders[f"{states} states"] = over(density_of(grid, data), list(drawn))
    with threadpool_limits(1):
        seconds = race(contenders, rounds=21)
    print({name: f"{1e6 * value / len(points):.0f} µs" for name, value in seconds.items()})
    verdict("Stock PyTensor over bayesddc", seconds["stock"] / seconds["ours"], least=30)
    verdict("100 times the rows", seconds["long"] / seconds["ours"], most=1.1)
    memory = {n: float(process(sys.executable, __file__, str(n))[0]) for n in (90, 900, 9000)}
    print({f"{n} states": f"{size / 2**20:.2f} MB" for n, size in memory.items()})
    for low, high in ((90, 900), (900, 9000)):
        ratio = seconds[f"{high} states"] / seconds[f"{low} states"]
        verdict(f"Time from {low} to {high} states", ratio, most=15)
        verdict(f"Memory from {low} to {high} states", memory[high] / memory[low], most=15)


def peak_memory(states: int) -> int:
    """The most bytes held while a model is built, solved and differentiated, imports aside."""
    model, _ = finer(states)

    def work() -> None:
        solver, theta = solver_for(bd.Model(**model.to_dict())._primitives), np.array([9.76, 2.63])
        solver.jacobian(theta, solver.solve(theta))

    work()
    tracemalloc.start()
    work()
    return tracemalloc.get_traced_memory()[1]


if __name__ == "__main__":
    print(peak_memory(int(sys.argv[1]))) if sys.argv[1:] else main()
