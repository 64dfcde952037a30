"""Commands that solve, simulate and estimate. Each reads arguments, calls one verb, and prints."""

from pathlib import Path
from typing import Annotated

import typer

import bayesddc as bd
from bayesddc.api.examples import example_file
from bayesddc.api.files import as_json, check_writable, replacing
from bayesddc.cli import options as o
from bayesddc.cli.program import app, load, say, show


@app.command()
def run(
    model: Annotated[
        Path | None, typer.Argument(metavar="[MODEL.toml]", help="The model file.")
    ] = None,
    example: Annotated[
        str | None, typer.Option(help="A ready-made model, in place of a file.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="The folder. By default NAME_results.")] = None,
    data: o.DataFile = None,
    settings: o.Settings = None,
    method: o.FitMethod = None,
    first_stage: o.FirstStage = "auto",
    degree: o.Degree = None,
    steps: o.Steps = None,
    update: o.Update = None,
    weighting: o.Weighting = None,
    paths: o.Paths = None,
    tolerance: o.Tolerance = None,
    types: o.Types = None,
    target_accept: o.TargetAccept = 0.85,
    draws: o.Draws = None,
    seed: o.Seed = None,
    scheduler: o.Scheduler = None,
    json: o.Json = False,
) -> None:
    """Do all that applies, and write report.html, fit.nc and results.json."""
    if (model is None) == (example is None):
        raise bd.InputError("Give either a model file or --example NAME.")
    file = model or example_file(example or "")
    out = out or Path(f"{file.stem}_results")
    posterior = bd.run(
        load(file, settings),
        data,
        out=out,
        method=method,
        first_stage=first_stage,
        degree=degree,
        steps=steps,
        update=update,
        weighting=weighting,
        paths=paths,
        tolerance=tolerance and o.value_of(tolerance),
        types=types,
        target_accept=target_accept,
        draws=draws,
        seed=seed,
        executor=scheduler,
    )
    print((out / "results.json").read_text("utf-8").strip() if json else posterior._text((), None))
    say("Wrote ", "green", f"{out / 'report.html'}, with fit.nc and results.json beside it.")


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="The one to copy.")] = None,
    json: o.Json = False,
) -> None:
    """List the ready-made models, or copy one into this folder."""
    if name is not None:
        file = bd.copy_example(name)
        print(as_json({"file": str(file)}) if json else f"Wrote {file}. Try: bayesddc run {file}")
    elif json:
        print(as_json({"examples": bd.examples()}))
    else:
        width = max(map(len, known := bd.examples()))
        print("\n".join(f"{name:{width}}  {title}" for name, title in known.items()))


@app.command()
def check(
    model: o.ModelFile,
    data: o.DataFile = None,
    settings: o.Settings = None,
    json: o.Json = False,
    seed: o.UnusedCount = None,
    draws: o.UnusedCount = None,
) -> None:
    """Validate a model and its data, and show how the file was read. Nothing is fitted."""
    show(bd.check(load(model, settings), data), json)


@app.command()
def solve(
    model: o.ModelFile,
    settings: o.Settings = None,
    starts: Annotated[
        int, typer.Option(help="In a game: tries in a row that may bring nothing.")
    ] = 60,
    plot: o.Plot = None,
    json: o.Json = False,
    data: o.UnusedFile = None,
    seed: o.UnusedCount = None,
    draws: o.UnusedCount = None,
) -> None:
    """Choice probabilities at given parameters, in each equilibrium that is found."""
    show(bd.solve(load(model, settings), starts=starts), json, plot)


@app.command()
def simulate(
    model: o.ModelFile,
    settings: o.Settings = None,
    units: Annotated[int, typer.Option(help="How many units.")] = 100,
    periods: Annotated[int | None, typer.Option(help="By default the horizon, or else 20.")] = None,
    initial: o.Initial = None,
    counterfactual: Annotated[
        str | None, typer.Option(metavar="NAME", help="Add it, from the same random numbers.")
    ] = None,
    equilibrium: o.Equilibrium = None,
    out: Annotated[Path | None, typer.Option(help="A CSV file. By default it is printed.")] = None,
    seed: o.Seed = None,
    json: o.Json = False,
    data: o.UnusedFile = None,
    draws: o.UnusedCount = None,
) -> None:
    """Draw a panel from the model."""
    if out is not None:
        check_writable(out)
    starts = o.assignments("--initial", initial)
    frame = bd.simulate(
        load(model, settings),
        units=units,
        periods=periods,
        initial=starts,
        counterfactual=counterfactual,
        equilibrium=equilibrium,
        seed=seed,
    )
    if out is None and json:
        print(as_json({"rows": len(frame), "panel": frame.to_dict("records")}))
        return
    from bayesddc.display.markup import inert

    words = frame.select_dtypes(exclude="number")
    frame = frame.assign(**{name: words[name].astype("category").map(inert) for name in words})
    if out is None:
        print(frame.to_csv(index=False).rstrip("\r\n"))
        return
    with replacing(out) as temporary:
        frame.to_csv(temporary, index=False)
    told = {"rows": len(frame), "file": str(out)}
    print(as_json(told) if json else f"Wrote {len(frame):,} rows to {out}.")


@app.command()
def maximize(
    model: o.ModelFile,
    data: o.DataFile = None,
    settings: o.Settings = None,
    method: o.PointMethod = None,
    first_stage: o.FirstStage = "auto",
    degree: o.Degree = None,
    steps: o.Steps = None,
    update: o.Update = None,
    weighting: o.Weighting = None,
    paths: o.Paths = None,
    draws: Annotated[int | None, typer.Option(help="For least-squares: bootstrap draws.")] = None,
    seed: o.Seed = None,
    plot: o.Plot = None,
    scheduler: o.Scheduler = None,
    json: o.Json = False,
) -> None:
    """A point estimate, with no prior but its support."""
    draws, seed = (draws, seed) if method == "least-squares" else (None, None)
    estimate = bd.maximize(
        load(model, settings),
        data,
        method=method,
        first_stage=first_stage,
        degree=degree,
        steps=steps,
        update=update,
        weighting=weighting,
        paths=paths,
        draws=draws,
        seed=seed,
        executor=scheduler,
    )
    show(estimate, json, plot)


@app.command()
def fit(
    model: o.ModelFile,
    data: o.DataFile = None,
    settings: o.Settings = None,
    method: o.FitMethod = None,
    first_stage: o.FirstStage = "auto",
    degree: o.Degree = None,
    steps: o.Steps = None,
    update: o.Update = None,
    weighting: o.Weighting = None,
    paths: o.Paths = None,
    tolerance: o.Tolerance = None,
    types: o.Types = None,
    target_accept: o.TargetAccept = 0.85,
    draws: o.Draws = None,
    seed: o.Seed = None,
    out: Annotated[Path | None, typer.Option(help="A file in which to save the fit.")] = None,
    scheduler: o.Scheduler = None,
    json: o.Json = False,
) -> None:
    """The posterior."""
    if out is not None:
        check_writable(out)
    posterior = bd.fit(
        load(model, settings),
        data,
        method=method,
        first_stage=first_stage,
        degree=degree,
        steps=steps,
        update=update,
        weighting=weighting,
        paths=paths,
        tolerance=tolerance and o.value_of(tolerance),
        types=types,
        target_accept=target_accept,
        draws=draws,
        seed=seed,
        executor=scheduler,
    )
    show(posterior, json)  # first, so that a full disk does not lose the numbers too
    if posterior.partial:
        posterior._rescue(out)
    if out is not None:
        posterior.save(out)
