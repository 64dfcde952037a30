"""Whether posteriors are calibrated, and whether the two-step intervals cover."""

import warnings

from timing import verdict

import bayesddc as bd

REPLACEMENT = bd.Model(
    actions=["keep", "replace"],
    discount="beta",
    parameters={"price": "Normal(3, 0.7)", "upkeep": "Normal(0.6, 0.2)", "beta": "Beta(8, 2)"},
    states={"wear": bd.State(range(8), next="min(keep * wear + step, 7)", step={0: 0.4, 1: 0.6})},
    payoffs={"keep": "-upkeep * wear", "replace": "-price"},
)
SIZE = {"units": 100, "periods": 20}


def main() -> None:
    """Print each study."""
    options = SIZE | {"seed": 1, "progress": False}
    print(bd.calibrate(REPLACEMENT, replications=300, **options))
    # On purpose, this likelihood takes a machine to wear out faster than it does.
    faster = bd.State(range(8), next="min(keep * wear + step, 7)", step={0: 0.1, 1: 0.9})
    wrong = bd.Model(**REPLACEMENT.to_dict() | {"states": {"wear": faster}})
    print(bd.calibrate(wrong, truth=REPLACEMENT, replications=200, **options))

    model = REPLACEMENT.with_parameters(price="Normal(0, 10)", upkeep="Normal(0, 10)", beta=0.9)
    for method in ("ccp", "npl"):
        at = {"price": 3, "upkeep": 0.6}
        study = bd.calibrate(model, at=at, method=method, replications=400, **options)
        print(study)
        for name, share in study.to_frame()["coverage"].items():
            verdict(f"Coverage of {name} by {method}", share, least=0.92, most=0.98)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.BayesDDCWarning)
    main()
