"""Commands that read payoffs, costs and shocks off the choice probabilities."""

from typing import Annotated

import typer

import bayesddc as bd
from bayesddc.cli import options as o
from bayesddc.cli.program import app, load, show

Stage = Annotated[str, typer.Option(help="frequency, logit, or auto to shrink one to the other.")]
Recorder = Annotated[str | None, typer.Option(help="The state that records the last action.")]


@app.command()
def payoffs(
    model: o.ModelFile,
    data: o.DataFile = None,
    settings: o.Settings = None,
    action: o.Action = None,
    value: Annotated[
        str, typer.Option(help="That action's payoff: a number or an expression.")
    ] = "0",
    first_stage: Stage = "frequency",
    degree: o.Degree = None,
    draws: o.Bootstrap = 1000,
    seed: o.Seed = None,
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """Payoffs from choice probabilities, under a normalisation."""
    result = bd.payoffs(
        load(model, settings),
        data,
        action=action,
        value=value,
        first_stage=first_stage,
        degree=degree,
        draws=draws,
        seed=seed,
    )
    show(result, json, plot)


@app.command()
def entry_costs(
    model: o.ModelFile,
    data: o.DataFile = None,
    settings: o.Settings = None,
    profit: Annotated[str | None, typer.Option(help="The known variable profit.")] = None,
    out: Annotated[str | None, typer.Option("--out-action", help="The action of leaving.")] = None,
    time_to_build: Annotated[
        bool, typer.Option("--time-to-build", help="Choices take a period.")
    ] = False,
    state: Recorder = None,
    first_stage: Stage = "frequency",
    degree: o.Degree = None,
    draws: o.Bootstrap = 1000,
    seed: o.Seed = None,
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """What is identified of entry cost, fixed cost and scrap value."""
    result = bd.entry_costs(
        load(model, settings),
        data,
        profit=profit,
        out=out,
        time_to_build=time_to_build,
        state=state,
        first_stage=first_stage,
        degree=degree,
        draws=draws,
        seed=seed,
    )
    show(result, json, plot)


@app.command()
def switching_costs(
    model: o.ModelFile,
    data: o.DataFile = None,
    settings: o.Settings = None,
    symmetric: Annotated[
        bool, typer.Option("--symmetric", help="Both directions cost the same.")
    ] = False,
    known: Annotated[
        str | None, typer.Option(metavar="ACTION=COST", help="A known cost of switching to it.")
    ] = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Add methods A and B, and their test.")
    ] = False,
    state: Recorder = None,
    first_stage: Stage = "frequency",
    degree: o.Degree = None,
    draws: o.Bootstrap = 1000,
    seed: o.Seed = None,
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """Sunk and switching costs, with no discount factor needed."""
    costs = o.assignments("--known", [known]) if known else None
    result = bd.switching_costs(
        load(model, settings),
        data,
        symmetric=symmetric,
        known=costs,
        state=state,
        first_stage=first_stage,
        degree=degree,
        draws=draws,
        seed=seed,
    )
    show(result, json, plot, methods=result.compare_methods() if compare else None)


@app.command()
def shock_distribution(
    model: o.ModelFile,
    profit: Annotated[str, typer.Option(help="An expression in the states that one action earns.")],
    data: o.DataFile = None,
    settings: o.Settings = None,
    by: Annotated[str | None, typer.Option(help="A state by which agents differ.")] = None,
    draws: o.Bootstrap = 400,
    seed: o.Seed = None,
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """The distribution of the shocks, against a logit."""
    result = bd.shock_distribution(
        load(model, settings), data, profit=profit, by=by, draws=draws, seed=seed
    )
    show(result, json, plot)
