"""Factored laws, symmetric games, forward simulation, and a study on two workers.

Arguments choose the parts: ``growth``, ``against_lu``, ``symmetric``, ``forward``, ``workers``
and, not by default, ``coverage``.
"""

import json
import sys
import tempfile
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import scipy.sparse
from scipy.sparse.linalg import splu
from scipy.special import logsumexp, softmax
from timing import COMMAND, process, race, verdict

import bayesddc as bd
from bayesddc.api.examples import example_file
from bayesddc.model.language.term import interpreted
from bayesddc.solvers.solver import solver_for
from bayesddc.workers.seam import gathered

THETA = np.array([2.0, 1.0, 4.0])
ENTRY = {"fixed": -1, "size": 0.6, "competition": 0.8, "entry_cost": 2}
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
    total = solver_for(model).graph(theta).log_p @ counts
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


def symmetric() -> None:
    """The 30 firms' posterior against the club stores', as commands and in a warm process."""
    names = ("clubs", "many_firms")
    fits = {k: partial(bd.fit, bd.example(k), seed=1, progress=False) for k in names}
    times = race(
        {k: lambda k=k: print(k, fits[k]().summary()["r_hat"].max()) for k in names}, rounds=1
    )
    verdict(f"30 firms over the clubs, warm {times}", times[names[1]] / times[names[0]], most=20)
    command = [COMMAND, "fit", "--seed", "1"]
    times = race({k: partial(process, *command, str(example_file(k))) for k in names}, rounds=1)
    verdict(f"The same as commands {times}", times[names[1]] / times[names[0]], most=20)


def entry(firms: int, **changes: Any) -> bd.Model:
    """The ready-made entry game, for another number of firms."""
    keys = bd.example("many_firms").to_dict() | {"players": [f"f{k}" for k in range(firms)]}
    return bd.Model(**keys | changes)


def asymmetric(file: str) -> None:
    """Print, as JSON, the posterior of a game of 20 firms, each with its own fixed profit."""
    keys = entry(20).to_dict()
    keys["parameters"]["fixed"] = {"prior": "Normal(0, 5)", "over": "player"}
    keys["payoffs"]["active"] = keys["payoffs"]["active"].replace("fixed", "fixed[player]")
    model = bd.Model(**keys | {"symmetric": False, "enumerate": False})
    print(json.dumps(bd.fit(model, file, seed=1, progress=False, executor=1).to_dict()))


def forward() -> None:
    """Five million states, with data from the symmetric equilibrium: 100 markets, 10 periods."""
    frame = bd.simulate(entry(20), ENTRY, units=100, periods=10, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(file := f"{folder}/firms.csv", index=False)
        start = time.perf_counter()
        text, megabytes = process(sys.executable, __file__, "asymmetric", file)
    found = json.loads(text)
    table = pd.DataFrame(found["posterior"]).T.assign(**pd.DataFrame(found["simulation"]))
    gaps = (table["mean"] - [ENTRY[k.partition("[")[0]] for k in table.index]) / table["sd"]
    print(table.assign(gap=gaps).to_string(), found["warnings"], time.perf_counter() - start)
    verdict("Gigabytes", megabytes / 1024, most=2)
    verdict("The largest gap from the truth, in deviations", gaps.abs().max(), most=3)


def _covered(seed: int) -> list[list[bool]]:
    model, truth = entry(8), pd.Series(ENTRY)
    frame = bd.simulate(model, ENTRY, units=60, periods=8, seed=seed)
    tables = (bd.maximize(model, frame, method=one).to_frame() for one in ("forward", "bbl"))
    return [((t["estimate"] - truth).abs() < 1.96 * t["standard_error"]).tolist() for t in tables]


def coverage() -> None:
    """Of 95% intervals by forward simulation, for 8 firms in 60 markets over 8 periods."""
    covered = np.mean(gathered(_covered, range(100)), axis=0)
    print(pd.DataFrame(covered, ["forward", "bbl"], list(ENTRY)))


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
    if sys.argv[1:2] in (["likelihood"], ["asymmetric"]):
        globals()[sys.argv[1]](*sys.argv[2:])
    else:
        for part in sys.argv[1:] or ["growth", "against_lu", "symmetric", "forward", "workers"]:
            globals()[part]()
