"""Commands about what the data identify."""

from typing import Annotated

import typer

import bayesddc as bd
from bayesddc.api.files import as_json
from bayesddc.cli import options as o
from bayesddc.cli.program import app, load, say, show

Expressions = Annotated[
    list[str] | None,
    typer.Option("--expression", help="An expression in the parameters. Repeatable."),
]
Observed = Annotated[
    str | None, typer.Option(help="In place of data: where states would be seen, or 1 for all.")
]
Periods = Annotated[int | None, typer.Option(help="In place of data: how many would be seen.")]


@app.command()
def identify(
    model: o.ModelFile,
    data: o.DataFile = None,
    settings: o.Settings = None,
    expressions: Expressions = None,
    observed: Observed = None,
    periods: Periods = None,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Without data: a plausible value. Repeatable."),
    ] = None,
    json: o.Json = False,
    seed: o.UnusedCount = None,
    draws: o.UnusedCount = None,
) -> None:
    """What these data, or data yet to come, can tell apart."""
    result = bd.identify(
        load(model, settings),
        data,
        expressions=expressions or (),
        observed=observed,
        periods=periods,
        at=o.assignments("--at", at) or None,
    )
    show(result, json)


@app.command()
def short_panel(
    model: o.ModelFile,
    data: o.DataFile = None,
    settings: o.Settings = None,
    action: o.Action = None,
    exclude: Annotated[
        list[str] | None, typer.Option(help="A state that moves no payoff. Repeatable.")
    ] = None,
    observed: Observed = None,
    periods: Periods = None,
    json: o.Json = False,
    seed: o.UnusedCount = None,
    draws: o.UnusedCount = None,
) -> None:
    """What is left open if nothing is assumed after the sample."""
    result = bd.short_panel(
        load(model, settings),
        data,
        action=action,
        exclude=exclude or None,
        observed=observed,
        periods=periods,
    )
    show(result, json)


@app.command()
def bounds(
    model: o.ModelFile,
    data: o.DataFile = None,
    settings: o.Settings = None,
    expressions: Expressions = None,
    claims: Annotated[
        list[str] | None,
        typer.Option("--claim", help="An inequality to give a probability. Repeatable."),
    ] = None,
    unseen: Annotated[
        bool, typer.Option("--unseen", help="Bound the choices in unseen states.")
    ] = False,
    terms: Annotated[
        list[str] | None,
        typer.Option("--extrapolate", help="A term of a logit to compare with. Repeatable."),
    ] = None,
    method: Annotated[
        str, typer.Option(help="optimize, or slice to add slice sampling.")
    ] = "optimize",
    kappa: Annotated[
        float | None, typer.Option(help="For slice: the scale of the criterion.")
    ] = None,
    draws: o.Bootstrap = 1000,
    seed: o.Seed = None,
    scheduler: o.Scheduler = None,
    json: o.Json = False,
) -> None:
    """The identified set, and a credible region for it."""
    loaded = load(model, settings)
    panel = bd.read_panel(data, loaded)
    result = bd.bounds(
        loaded,
        panel,
        expressions=expressions or (),
        method=method,
        kappa=kappa,
        draws=draws,
        seed=seed,
        executor=scheduler,
    )
    chances = {claim: result.probability(claim) for claim in claims or ()}
    hidden = result.unseen() if unseen else None
    point = bd.extrapolate(loaded, panel, terms, draws=draws, seed=result.seed) if terms else None
    if json:
        extras = {
            "claims": chances or None,
            "unseen_probabilities": None if hidden is None else hidden.to_dict("records"),
            "extrapolation": point and point.to_dict(),
        }
        print(as_json(result.to_dict() | {key: v for key, v in extras.items() if v is not None}))
        return
    show(result, json)
    for claim, (low, high) in chances.items():
        print(f"\nThe probability that {claim} is between {low:.3f} and {high:.3f}.")
    if hidden is not None:
        print(f"\nChoice probabilities in unseen states\n{hidden.to_string(index=False)}")
    if point is not None:
        print()
        show(point, json)


@app.command()
def counterfactual(
    model: o.ModelFile,
    data: o.DataFile = None,
    settings: o.Settings = None,
    name: Annotated[str | None, typer.Option(help="One of them. By default, all.")] = None,
    outcomes: Annotated[
        list[str] | None, typer.Option("--outcome", help="shares, path or value. Repeatable.")
    ] = None,
    initial: o.Initial = None,
    periods: Annotated[int | None, typer.Option(help="The length of the path.")] = None,
    all_equilibria: Annotated[
        bool, typer.Option("--all-equilibria", help="In a game: add the range over all found.")
    ] = False,
    normalizations: Annotated[
        list[str] | None,
        typer.Option(
            "--normalization", metavar="NAME=VALUE;...", help="One to show beside it. Repeatable."
        ),
    ] = None,
    plot: o.Plot = None,
    draws: o.Bootstrap = 1000,
    seed: o.Seed = None,
    scheduler: o.Scheduler = None,
    json: o.Json = False,
) -> None:
    """The model file's counterfactuals, as points or as bounds."""
    fixed = {
        text: o.assignments("--normalization", text.split(";")) for text in normalizations or ()
    }
    result = bd.counterfactual(
        load(model, settings),
        data,
        name,
        outcomes=outcomes or None,
        initial=o.assignments("--initial", initial) or None,
        periods=periods,
        all_equilibria=all_equilibria or None,
        normalizations=fixed,
        draws=draws,
        seed=seed,
        executor=scheduler,
    )
    show(result, json, plot)
    if plot and len(names := list(result.identified)) > 1:
        say("Note: ", "yellow", f"{plot} shows '{names[0]}'. Pick another with --name.")
