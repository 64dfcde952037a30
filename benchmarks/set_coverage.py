"""How often the 95% region covers the true set, and an extrapolated interval the truth.

The growing industry: two periods, with half of the firms incumbents at the start.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from timing import verdict

import bayesddc as bd

MODEL = bd.example("growing_industry")
PROFITS = {1: [2.5, 4.0, 6.0], 4: [0.0, 12.0, 13.0]}


def sample(design: int, firms: int, seed: int) -> bd.Panel:
    """One simulated panel."""
    start = {"incumbent": np.arange(firms) % 2, "demand": 1}
    truth = {"entry_cost": 20, "profit": PROFITS[design]}
    return bd.read_panel(
        bd.simulate(MODEL, truth, units=firms, periods=2, initial=start, seed=seed), MODEL
    )


def true_set(design: int) -> np.ndarray:
    """The set for the population's own probabilities."""
    solution = bd.solve(MODEL, {"entry_cost": 20, "profit": PROFITS[design]}).to_frame()
    counts = solution.query("demand < 3").melt(["incumbent", "demand"], var_name="action")
    plain = bd.Model(**MODEL.to_dict() | {"data": {"action": "action", "weight": "1e6 * value"}})
    return np.array(list(bd.bounds(plain, counts, draws=0).set.values()))


def region_coverage(design: int, firms: int, replications: int) -> None:
    """Print each parameter's coverage. A replication with no region counts as a miss."""
    target, regions, lost = true_set(design), [], 0
    for seed in range(replications):
        try:
            result = bd.bounds(MODEL, sample(design, firms, seed), draws=400, seed=seed)
            regions.append(list(result.region.values()))
            lost += result.failed_draws
        except bd.ConvergenceError:
            regions.append(np.full(target.shape, np.nan))
    ends = np.array(regions)
    covered = (ends[..., 0] <= target[:, 0]) & (ends[..., 1] >= target[:, 1])
    print(
        f"Design {design}, {firms:,} firms: {np.isnan(ends[:, 0, 0]).sum()} regions and {lost} "
        "draws failed"
    )
    for name, share, mean in zip(
        MODEL.free_parameters, covered.mean(axis=0), np.nanmean(ends, axis=0), strict=True
    ):
        verdict(f"  {name}, on average {mean.round(1)}", share, least=0.91, most=0.98)


def extrapolation_coverage(design: int, firms: int, replications: int) -> None:
    """Print how often the interval from a logit in sqrt(demand) holds the true value."""
    truth, covered = np.array([20, *PROFITS[design]]), []
    for seed in range(replications):
        terms, panel = ["incumbent", "sqrt(demand)"], sample(design, firms, seed)
        table = bd.extrapolate(MODEL, panel, terms, draws=200, seed=seed).to_frame()
        covered.append((table["lower"] <= truth) & (truth <= table["upper"]))
    print(
        f"Extrapolation, design {design}, {firms:,} firms:",
        pd.DataFrame(covered).mean().to_dict(),
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.BayesDDCWarning)
    for size in map(int, sys.argv[1:] or (1000, 10_000)):
        region_coverage(1, size, 1000)
        for which in PROFITS:
            extrapolation_coverage(which, size, 200)
