"""The cost of identify, of the discount factor's profile, and of a posterior's counterfactual."""

import tracemalloc
import warnings

from log_posterior import finer
from timing import race, verdict

import bayesddc as bd


def peak(model: bd.Model, panel: bd.Panel) -> int:
    """The most memory that Python traces during ``identify``."""
    tracemalloc.start()
    bd.identify(model, panel)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def main() -> None:
    """Print each ratio beside its target."""
    model = bd.example("bus")
    panel = bd.read_panel(None, model)
    posterior, change = bd.fit(model, panel, seed=1, progress=False), {"RC": "0.8 * RC"}
    times = race(
        {
            "fit": lambda: bd.fit(model, panel, seed=1, progress=False),
            "identify": lambda: bd.identify(model, panel),
            "choices": lambda: posterior.counterfactual(set=change),
            "all": lambda: posterior.counterfactual(set=change, outcomes=["shares", "value"]),
        },
        rounds=5,
    )
    print(times)
    verdict("identify over fit", times["identify"] / times["fit"], most=0.1)
    verdict("A counterfactual over 4,000 draws, over fit", times["choices"] / times["fit"], most=1)
    print(f"With long-run shares and values too: {times['all'] / times['fit']:.3g}")

    small, large = finer(90), finer(900)
    times = race({"small": lambda: bd.identify(*small), "large": lambda: bd.identify(*large)})
    verdict("identify at ten times the states, time", times["large"] / times["small"], most=15)
    verdict("The same, memory", peak(*large) / peak(*small), most=15)

    free = model.with_parameters(beta="Uniform(0, 0.9999)")
    grid = bd.maximize(free, panel, method="least-squares", draws=0).profile.to_frame()["discount"]
    fixed = [model.with_parameters(beta=beta) for beta in grid]
    times = race(
        {
            "profile": lambda: bd.maximize(free, panel, method="least-squares", draws=0),
            "full": lambda: [bd.maximize(one, panel) for one in fixed],
        },
        rounds=3,
    )
    print(times)
    verdict("200 full maximisations over one profile", times["full"] / times["profile"], least=10)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.BayesDDCWarning)
    main()
