"""Whole commands, from process start. The argument is a Python that has econirl 0.1.1."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

from timing import COMMAND, process, race, verdict

import bayesddc as bd

# Only the estimation is timed: econirl's imports are not counted against it.
ECONIRL = """
import sys, time, pandas
from econirl import NFXP
from econirl.datasets import rust_bus_reward_spec
frame, start = pandas.read_csv(sys.argv[1]), time.perf_counter()
estimator = NFXP(n_states=90, discount=0.9999, utility=rust_bus_reward_spec(90))
estimator.fit(frame, state="x", action="replaced", id="bus")
print(time.perf_counter() - start)
"""


def main(python: str) -> None:
    """Print each ratio."""
    seconds = race(
        {
            "help": lambda: process(COMMAND, "--help"),
            "imports": lambda: process(sys.executable, "-c", "import pymc, arviz"),
        }
    )
    print({name: f"{value:.2f} s" for name, value in seconds.items()})
    verdict("--help over importing PyMC and ArviZ", seconds["help"] / seconds["imports"], most=0.2)
    with tempfile.TemporaryDirectory() as folder:
        buses = bd.datasets.load("rust_bus").query("group <= 4 and month > 0")
        buses.assign(x=buses["mileage"] // 5000).to_csv(data := Path(folder) / "buses.csv")
        fit = (COMMAND, "fit", str(bd.copy_example("bus", folder)), "--seed", "1")
        theirs: list[float] = []
        seconds = race(
            {
                "fit": lambda: process(*fit),
                "econirl": lambda: theirs.append(
                    float(process(python, "-c", ECONIRL, str(data))[0].split()[-1])
                ),
            },
            rounds=3,
        )
        baseline, start = statistics.median(theirs[1:]), time.perf_counter()
        process(*fit, NUMBA_CACHE_DIR=f"{folder}/n", PYTENSOR_FLAGS=f"base_compiledir={folder}/p")
        cold = time.perf_counter() - start
    print(f"fit {seconds['fit']:.1f} s warm and {cold:.1f} s cold; econirl {baseline:.1f} s")
    verdict("fit over econirl's point estimate", seconds["fit"] / baseline, most=1 / 5)


if __name__ == "__main__":
    main(sys.argv[1])
