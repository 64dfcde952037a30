"""The cost and the accuracy of ``sensitivity``, and the cost of ``calibrate``."""

import gc
import time
import tracemalloc
import warnings
from typing import Any
from unittest import mock

from calibration import REPLACEMENT, SIZE
from timing import race, verdict

import bayesddc as bd
from bayesddc.inference.samplers import nuts


def sensitivity() -> None:
    """Against the fit's time, and against true refits."""
    model = bd.example("bus")
    panel = bd.read_panel(None, model)
    fits: list[bd.Fit] = []
    times = race(
        {
            "fit": lambda: fits.append(bd.fit(model, panel, seed=1, progress=False)),
            "sensitivity": lambda: fits.pop().sensitivity(refit=False),
        },
        rounds=5,
    )
    print(times)
    verdict("sensitivity over fit", times["sensitivity"] / times["fit"], most=0.5)

    errors = []
    small = bd.simulate(REPLACEMENT, {"price": 3, "upkeep": 0.6, "beta": 0.8}, units=30, seed=1)
    for one, data in ((model, panel), (REPLACEMENT, small)):
        found = bd.fit(one, data, seed=1, progress=False).sensitivity()
        means = found.to_frame("alternatives")["mean"]
        for name, about in found.alternatives.items():
            if about["how"] == "reweighted":
                other = one.with_parameters(about["priors"])
                refit = bd.fit(other, data, draws=10_000, seed=2, progress=False).summary()
                errors.append(((means[name] - refit["mean"]) / refit["sd"]).abs().max())
    verdict(f"The worst of {len(errors)} reweighted means, in deviations", max(errors), most=0.1)


def calibrate() -> None:
    """Against the time inside the sampler, and the memory as replications grow."""
    spent, sample = [], nuts.run

    def timed(*arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        trace = sample(*arguments, **options)
        spent.append(time.perf_counter() - start)
        return trace

    def study(replications: int) -> None:
        options = {"seed": 1, "progress": False, "executor": 1}
        bd.calibrate(REPLACEMENT, **SIZE, replications=replications, **options)

    study(2)
    with mock.patch("bayesddc.inference.samplers.nuts.run", timed):
        start = time.perf_counter()
        study(100)
        whole = time.perf_counter() - start
    print(f"{whole:.1f} s, of which {sum(spent):.1f} s in {len(spent)} runs of the sampler")
    verdict("100 replications over their sampling", whole / sum(spent), most=1.3)

    peaks = []
    for replications in (10, 60):
        gc.collect()
        tracemalloc.start()
        study(replications)
        peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
        tracemalloc.stop()
    print(f"Peak megabytes: {peaks[0]:.1f} and {peaks[1]:.1f}")
    verdict("Peak memory at six times the replications", peaks[1] / peaks[0], most=1.2)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.BayesDDCWarning)
    sensitivity()
    calibrate()
