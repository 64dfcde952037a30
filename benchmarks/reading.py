"""Reading a CSV file and collapsing it to counts, against ``pandas.read_csv`` alone.

Each runs in a process of its own. Time and peak memory are counted from the end of its imports.
"""

import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import process, verdict

PROGRAM = """
import sys, time, pandas as pd, bayesddc as bd
model = bd.Model(
    actions=["keep", "replace"],
    discount=0.9,
    states={"wear": bd.State(range(4), next="min(keep * wear + step, 3)", step={0: 0.4, 1: 0.6})},
    payoffs={"keep": "-wear", "replace": "-3"},
)
keys = dict(unit="machine", time="year", action="decision", columns={"wear": "floor(hours / 1000)"})
read = {"pandas": pd.read_csv, "ours": lambda file: bd.read_panel(file, model, **keys)}[sys.argv[1]]
read(sys.argv[2] + ".head")
peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
before, start = peak(), time.perf_counter()
read(sys.argv[2])
print(time.perf_counter() - start, peak() - before)
"""


def write(file: Path, rows: int, shuffled: bool) -> None:
    """Machines of 20 years each, with names, and hours to one decimal."""
    random, shape = np.random.default_rng(0), (20, rows // 20)
    wear, replaced = np.zeros(shape, int), random.random(shape) < 0.2
    for t in range(1, 20):
        wear[t] = np.minimum(~replaced[t - 1] * wear[t - 1] + (random.random(shape[1]) < 0.6), 3)
    names = [f"press {k}" for k in range(shape[1])]
    columns = {
        "machine": pd.Categorical.from_codes(np.arange(rows) // 20, names),
        "year": 2000 + np.arange(rows) % 20,
        "hours": (10_000 * wear.T.ravel() + random.integers(10_000, size=rows)) / 10,
        "decision": pd.Categorical.from_codes(1 * replaced.T.ravel(), ["keep", "replace"]),
    }
    frame = pd.DataFrame(columns)
    (frame.sample(frac=1, random_state=0) if shuffled else frame).to_csv(file, index=False)
    frame[:400].to_csv(f"{file}.head", index=False)


def measured(file: Path) -> dict[str, list[float]]:
    """The median seconds and megabytes of three turns each."""
    runs: dict[str, list[list[float]]] = {"pandas": [], "ours": []}
    for name in [*runs] * 3:
        runs[name].append(
            [*map(float, process(sys.executable, "-c", PROGRAM, name, str(file))[0].split())]
        )
    return {name: [*map(statistics.median, zip(*own, strict=True))] for name, own in runs.items()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        file, found = Path(folder) / "machines.csv", []
        for rows, shuffled in [(10**6, False), (10**7, False), (10**7, True)]:
            write(file, rows, shuffled)
            found.append(measured(file))
            print(f"{rows:,} rows{', shuffled' * shuffled}:", found[-1])
            if rows == 10**7:
                verdict("Time over pandas", found[-1]["ours"][0] / found[-1]["pandas"][0], most=2)
                verdict(
                    "Memory over pandas", found[-1]["ours"][1] / found[-1]["pandas"][1], most=1.5
                )
        verdict("Ten times the rows", found[1]["ours"][0] / found[0]["ours"][0], most=12)
