"""Commands that check a posterior, compare fits, and make tables of them."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bayesddc as bd
from bayesddc.api.files import as_json
from bayesddc.cli import options as o
from bayesddc.cli.program import app, load, show

Source = Annotated[
    Path, typer.Argument(metavar="MODEL.toml", help="The model file, or a saved fit (.nc).")
]
Fits = Annotated[
    list[str], typer.Argument(metavar="[NAME=]FIT.nc...", help="Saved fits, each with any name.")
]


def _posterior(
    file: Path,
    data: Path | None,
    settings: list[str] | None,
    scheduler: str | None,
    **options: Any,
) -> "bd.Fit":
    if file.suffix.lower() != ".nc":
        return bd.fit(load(file, settings), data, **options, executor=scheduler)
    defaults = {"first_stage": "auto"}
    if data or settings or any(v != defaults.get(k) for k, v in options.items() if k != "seed"):
        raise bd.InputError(f"{file} is fitted already. To change how, give the model file.")
    return bd.load_fit(file)


def _saved(texts: list[str]) -> dict[str, "bd.Fit"]:
    split = [("", text) if Path(text).is_file() else text.rpartition("=")[::2] for text in texts]
    stems = [Path(path).stem for _, path in split]
    names = [
        name or (stem if stems.count(stem) == 1 else path)
        for (name, path), stem in zip(split, stems, strict=True)
    ]
    if len(set(names)) < len(names):
        raise bd.InputError("Two fits have the same name. Name each, as first=fit.nc.")
    return {name: bd.load_fit(path) for name, (_, path) in zip(names, split, strict=True)}


@app.command()
def sensitivity(
    model: Source,
    data: o.DataFile = None,
    settings: o.Settings = None,
    priors: Annotated[
        list[str] | None,
        typer.Option("--prior", metavar="NAME=PRIOR;...", help="An alternative. Repeatable."),
    ] = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=A,B,...", help="Refit at each value of a fixed number. Repeatable."
        ),
    ] = None,
    refit: Annotated[bool, typer.Option(help="Refit where reweighting is unreliable.")] = True,
    method: o.FitMethod = None,
    first_stage: o.FirstStage = "auto",
    draws: o.Draws = None,
    seed: o.Seed = None,
    plot: o.Plot = None,
    scheduler: o.Scheduler = None,
    json: o.Json = False,
) -> None:
    """How much the prior matters."""
    others = {text: o.assignments("--prior", text.split(";")) for text in priors or ()}
    values = {
        name: [o.value_of(part) for part in given.split(",")] if isinstance(given, str) else given
        for name, given in o.assignments("--sweep", sweep).items()
    }
    options = {"method": method, "first_stage": first_stage, "draws": draws, "seed": seed}
    posterior = _posterior(model, data, settings, scheduler, **options)
    found = posterior.sensitivity(
        priors=others, sweep=values, refit=refit, seed=seed, executor=scheduler
    )
    show(found, json, plot)


@app.command()
def predictive(
    model: Source,
    data: o.DataFile = None,
    settings: o.Settings = None,
    prior: Annotated[bool, typer.Option("--prior", help="Simulate from the priors.")] = False,
    panels: Annotated[int, typer.Option(help="How many to simulate.")] = 400,
    method: o.FitMethod = None,
    first_stage: o.FirstStage = "auto",
    draws: o.Draws = None,
    seed: o.Seed = None,
    plot: o.Plot = None,
    scheduler: o.Scheduler = None,
    json: o.Json = False,
) -> None:
    """The data against panels simulated from the posterior, or from the priors."""
    if prior and model.suffix.lower() != ".nc":
        return show(
            bd.prior_predictive(load(model, settings), data, draws=panels, seed=seed), json, plot
        )
    options = {"method": method, "first_stage": first_stage, "draws": draws, "seed": seed}
    fit = _posterior(model, data, settings, scheduler, **options)
    if isinstance(fit, bd.DemandFit) and not prior:
        return show(fit.checks(seed=seed), json, plot)
    if prior:
        return show(bd.prior_predictive(fit.model, fit.panel, draws=panels, seed=seed), json, plot)
    return show(fit.predictive(draws=panels, seed=seed), json, plot)


@app.command()
def compare(fits: Fits, plot: o.Plot = None, json: o.Json = False) -> None:
    """Rank saved fits of one panel by cross-validation."""
    show(bd.compare(_saved(fits)), json, plot)


@app.command()
def calibrate(
    model: o.ModelFile,
    data: o.DataFile = None,
    settings: o.Settings = None,
    at: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE", help="A true value, for a Monte Carlo study. Repeatable."
        ),
    ] = None,
    truth: Annotated[Path | None, typer.Option(help="Another model file to simulate from.")] = None,
    units: Annotated[int | None, typer.Option(help="In place of data: how many units.")] = None,
    periods: Annotated[int | None, typer.Option(help="In place of data: how many periods.")] = None,
    initial: o.Initial = None,
    equilibrium: o.Equilibrium = None,
    replications: Annotated[int, typer.Option(help="How many panels to fit.")] = 200,
    method: o.Method = "full",
    first_stage: o.FirstStage = "auto",
    degree: o.Degree = None,
    steps: o.Steps = None,
    update: o.Update = None,
    weighting: o.Weighting = None,
    tolerance: o.Tolerance = None,
    draws: Annotated[int, typer.Option(help="Draws for each of two chains.")] = 600,
    seed: o.Seed = None,
    checkpoint: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Keep replications there, and resume.")
    ] = None,
    plot: o.Plot = None,
    scheduler: o.Scheduler = None,
    json: o.Json = False,
) -> None:
    """Fit many simulated panels, to measure bias, spread and coverage."""
    result = bd.calibrate(
        load(model, settings),
        data,
        at=o.assignments("--at", at) or None,
        truth=bd.load_model(truth) if truth else None,
        units=units,
        periods=periods,
        initial=o.assignments("--initial", initial) or None,
        equilibrium=equilibrium,
        replications=replications,
        method=method,
        first_stage=first_stage,
        degree=degree,
        steps=steps,
        update=update,
        weighting=weighting,
        tolerance=tolerance and o.value_of(tolerance),
        draws=draws,
        seed=seed,
        checkpoint=checkpoint,
        executor=scheduler,
    )
    show(result, json, plot)


@app.command()
def table(
    fits: Fits,
    out: Annotated[
        Path | None, typer.Option(help="A .tex, .md or .csv file. By default Markdown is printed.")
    ] = None,
    title: Annotated[str, typer.Option(help="The caption.")] = "",
    labels: Annotated[
        list[str] | None,
        typer.Option("--label", metavar="NAME=WORDS", help="A parameter's label. Repeatable."),
    ] = None,
    digits: Annotated[int, typer.Option(help="Decimal places.")] = 3,
    intervals: Annotated[bool, typer.Option("--intervals", help="Show 95% intervals.")] = False,
    json: o.Json = False,
) -> None:
    """A table for a paper, with saved fits side by side."""
    words = o.assignments("--label", labels, str)
    made = bd.table(_saved(fits), title=title, labels=words, digits=digits, intervals=intervals)
    if out is not None:
        made.save(out)
    if json:
        print(
            as_json(
                {"latex": made.to_latex(), "markdown": made.to_markdown(), "csv": made.to_csv()}
            )
        )
    else:
        print(made.to_markdown().rstrip() if out is None else f"Wrote {out}.")


@app.command()
def count_types(
    model: o.ModelFile,
    data: o.DataFile = None,
    settings: o.Settings = None,
    most: Annotated[int, typer.Option(help="Fit 1 to this many. With 0, only the bound.")] = 3,
    draws: o.Draws = None,
    seed: o.Seed = None,
    plot: o.Plot = None,
    scheduler: o.Scheduler = None,
    json: o.Json = False,
) -> None:
    """How many unobserved types: a lower bound, and each count's cross-validation."""
    show(
        bd.count_types(
            load(model, settings), data, most=most, draws=draws, seed=seed, executor=scheduler
        ),
        json,
        plot,
    )
