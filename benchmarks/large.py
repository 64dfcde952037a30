"""Factored laws at up to a million states, and a study on two workers.

Arguments choose the parts: ``growth``, ``against_lu`` and ``workers``.
"""

import sys
import time
import warnings

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from scipy.sparse.linalg import splu
from scipy.special import logsumexp, softmax
from timing import process, race, verdict

import bayesddc as bd
from bayesddc.model.solver import solver_for
from bayesddc.model.term import interpreted
from bayesddc.ops.bellman import solution_graph

THETA = np.array([2.0, 1.0, 4.0])
WANDER = {-1: 0.3, 0: 0.45, 1: 0.25}


def plant(*sizes: int) -> bd.Model:
    """Three prices that wander, and wear, which repair halves and replacement resets."""
    states = {
        name: bd.State(range(n), next=f"min(max({name} + step, 0), {n - 1})", step=WANDER)
        for name, n in zip(("fuel", "wage", "steel"), sizes, strict=False)
    }
    worn = f"min(keep * wear + repair * (wear // 2) + step, {sizes[3] - 1})"
    states["wear"] = bd.State(range(sizes[3]), next=worn, step={0: 0.3, 1: 0.5, 2: 0.2})
    return bd.Model(
        actions=["keep", "repair", "replace"],
        discount=0.95,
        parameters=dict.fromkeys(["upkeep", "labour", "price"], "Normal(0, 5)"),
        states=states,
        payoffs={
            "keep": f"-upkeep * wear / {sizes[3]} * (1 + fuel / {sizes[0]})",
            "repair": f"-labour * (2 + wage / {sizes[1]})",
            "replace": f"-price * (1 + steel / {sizes[2]})",
        },
    )


def likelihood(*sizes: str) -> None:
    """Print the seconds for a log-likelihood and its gradient through the Op, from no start."""
    model, theta = plant(*map(int, sizes))._primitives, pt.dvector()
    counts = np.random.default_rng(0).poisson(0.1, len(model.pairs)).astype(float)
    total = solution_graph(solver_for(model), theta)[0] @ counts
    function = interpreted([theta], [total, pt.grad(total, theta)])
    assert np.isfinite(function(THETA)[1]).all()
    print(race({"": lambda: function(THETA)}, rounds=1)[""])


def growth() -> None:
    """Each size in a process of its own, whose whole peak memory counts."""
    sizes = [(16, 16, 20, 20), (32, 32, 32, 32)]
    runs = [process(sys.executable, __file__, "likelihood", *map(str, one)) for one in sizes]
    print({int(np.prod(one)): run for one, run in zip(sizes, runs, strict=True)})
    verdict("Gigabytes at a million states", runs[1][1] / 1024, most=2)
    verdict("10.24 times the states", float(runs[1][0]) / float(runs[0][0]), most=15)


def against_lu() -> None:
    """At 10,000 states. SciPy is given the joint matrices ready-made."""
    n, places = 10, np.arange(10)

    def law(targets: np.ndarray, steps: dict[int, float]) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(
            sum(p * np.eye(n)[np.clip(targets + step, 0, n - 1)] for step, p in steps.items())
        )

    prices = scipy.sparse.kron(scipy.sparse.kron(one := law(places, WANDER), one), one)
    laws = [
        scipy.sparse.kron(prices, law(after, {0: 0.3, 1: 0.5, 2: 0.2}), "csr")
        for after in (places, places // 2, 0 * places)
    ]
    fuel, wage, steel, wear = np.indices([n] * 4).reshape(4, -1) / n
    payoffs = -THETA[:, None] * [wear * (1 + fuel), 2 + wage, 1 + steel]

    def plain() -> np.ndarray:
        values = np.zeros(n**4)
        while True:
            q = payoffs + 0.95 * np.array([one @ values for one in laws])
            if np.abs(residual := logsumexp(q, axis=0) - values).max() < 1e-11:
                return values
            each = zip(softmax(q, axis=0), laws, strict=True)
            moves = sum(scipy.sparse.diags_array(p) @ one for p, one in each)
            values += splu((scipy.sparse.eye_array(n**4) - 0.95 * moves).tocsc()).solve(residual)

    solver, found = solver_for(plant(n, n, n, n)._primitives), {}
    contenders = {"plain": plain, "ours": lambda: solver.require(THETA).values}
    times = race({k: lambda k=k: found.update({k: contenders[k]()}) for k in contenders}, rounds=1)
    np.testing.assert_allclose(found["ours"], found["plain"], atol=1e-8)
    print(times)
    verdict("Sparse LU over factored", times["plain"] / times["ours"], least=20)


def workers() -> None:
    """200 replications on the exporters' panel, with the processes' start counted."""
    model, times, tables = bd.example("exporter"), [], []
    options = {"at": bd.maximize(model).estimates, "seed": 1, "progress": False}
    bd.calibrate(model, **options, replications=2)
    for cores in (1, 2):
        start = time.perf_counter()
        tables.append(bd.calibrate(model, **options, executor=cores).replications())
        times.append(time.perf_counter() - start)
    assert tables[0].equals(tables[1])
    print(times)
    verdict("One worker over two", times[0] / times[1], least=1.7)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.BayesDDCWarning)
    if sys.argv[1:2] == ["likelihood"]:
        likelihood(*sys.argv[2:])
    else:
        for part in sys.argv[1:] or ["growth", "against_lu", "workers"]:
            globals()[part]()
