"""Games: coverage in each of the duopoly's equilibria, and convergence under fierce competition.

Arguments choose the parts: ``full``, ``ccp`` and ``convergence``.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from timing import verdict

import bayesddc as bd

DUOPOLY = {"monopoly": 1.2, "competition": -2.4, "entry": -0.2}
FIERCE = {"fixed": [-1.9, -1.8, -1.7, -1.6, -1.5], "size": 1, "competition": 4, "entry_cost": 1}


def settled(model: bd.Model, values: dict, units: int, equilibrium: int) -> pd.DataFrame:
    """One period of markets whose states have reached their long-run distribution."""
    frame = bd.simulate(model, values, units=units, periods=80, equilibrium=equilibrium, seed=1)
    return frame[frame["period"] == 79].drop(columns=["unit", "period"]).assign(markets=1)


def coverage(method: str) -> None:
    """Equilibria 1 and 3 are the mirror images of 0 and 2."""
    model = bd.example("duopoly")
    for number in (4, 2, 0):
        panel = settled(model, DUOPOLY, 1000, number)
        options = {"at": DUOPOLY, "equilibrium": number, "method": method, "draws": 400}
        study = bd.calibrate(model, panel, **options, seed=number, progress=False)
        print(study)
        for name, share in study.to_frame()["coverage"].items():
            verdict(f"{method}, equilibrium {number}, {name}", share, least=0.91, most=0.99)


def convergence() -> None:
    """A sample counts if its maximum is at least as high as the truth's likelihood."""
    model, estimates = bd.example("five_firms"), []
    samples = settled(model, FIERCE, 100 * 6400, 0)
    for k in range(100):
        panel = bd.read_panel(samples.iloc[k::100], model)
        try:
            found = bd.maximize(model, panel)
        except bd.ConvergenceError as error:
            print(error)
            continue
        if found.log_likelihood >= bd.maximize(model.with_parameters(FIERCE), panel).log_likelihood:
            estimates.append(found.estimates["competition"])
    print(f"competition: mean {np.mean(estimates):.3f}, deviation {np.std(estimates):.3f}")
    verdict("Samples in which maximize converges", len(estimates), least=99)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.BayesDDCWarning)
    for part in sys.argv[1:] or ["full", "ccp", "convergence"]:
        convergence() if part == "convergence" else coverage(part)
