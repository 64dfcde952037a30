"""The arguments and options that commands share."""

import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bayesddc.api.files import check_writable
from bayesddc.errors import InputError

ModelFile = Annotated[Path, Argument(metavar="MODEL.toml", help="The model file.")]
DataFile = Annotated[
    Path | None, Option("--data", metavar="FILE", help="Data, in place of those the model names.")
]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Fix a parameter, or change its prior. Repeatable."),
]
Seed = Annotated[int | None, Option(help="The same seed gives the same draws.")]
Draws = Annotated[
    int | None, Option(help="Draws for each chain. By default 1000, or more if mixing is slow.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else.")]
_METHODS = "full, ccp, npl, finite-dependence, minimum-distance, constrained or forward"
Method = Annotated[str, Option(help=f"{_METHODS}.")]
PointMethod = Annotated[str | None, Option(help=f"{_METHODS}; or least-squares or bbl.")]
FitMethod = Annotated[
    str | None, Option(help=f"{_METHODS}. For a storable good, three-step or full.")
]
Paths = Annotated[int | None, Option(help="For forward simulation: paths a choice.")]
FirstStage = Annotated[str, Option(help="For a two-step method: auto, frequency or logit.")]
Degree = Annotated[int | None, Option(help="The degree of the first stage's logit, by default 1.")]
Steps = Annotated[int | None, Option(help="For npl: how many steps. By default, until it settles.")]
Tolerance = Annotated[str | None, Option(help="For constrained: a number, or a prior.")]
Update = Annotated[str | None, Option(help="For npl in a game: plain, modified or newton.")]
Weighting = Annotated[str | None, Option(help="For minimum-distance: optimal or identity.")]
Types = Annotated[str | None, Option(help="With types: marginal, the default, or gibbs.")]
Equilibrium = Annotated[
    int | None, Option(help="In a game: which one is played, as solve numbers them.")
]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="A Dask scheduler, in place of this machine's cores."),
]
TargetAccept = Annotated[float, Option(help="Raise it towards 1 against divergences.")]
Bootstrap = Annotated[int, Option(help="Bootstrap draws. With 0 there are no intervals.")]
Action = Annotated[
    str | None, Option(help="The action that is normalised, or an expression for it.")
]
Initial = Annotated[
    list[str] | None,
    Option(metavar="STATE=VALUE", help="Where a state starts. By default, anywhere."),
]


def _picture(path: Path | None) -> Path | None:
    if path is not None:
        if path.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"--plot {path}: end the name with .png, .pdf or .svg.")
        check_writable(path)
    return path


Plot = Annotated[
    Path | None, Option(metavar="FILE", callback=_picture, help="Draw the result there.")
]
# Every command takes these, so that one line of options serves them all.
UnusedFile = Annotated[Path | None, Option(hidden=True)]
UnusedCount = Annotated[int | None, Option(hidden=True)]


def value_of(text: str) -> Any:
    """A number, a list or a table as TOML writes it, or else the text itself."""
    try:
        return int(text) if text.strip().isdigit() else float(text)
    except ValueError:
        try:
            return tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            return text.strip()


def assignments(
    option: str, texts: list[str] | None, read: Callable[[str], Any] = value_of
) -> dict[str, Any]:
    """The values of a repeated NAME=VALUE option."""
    found = {}
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not (equals and name.strip() and value.strip()):
            raise InputError(f"{option} {text}: write NAME=VALUE, with no spaces around the sign.")
        if name.strip() in found:
            raise InputError(f"{option} gives '{name.strip()}' twice. Give it once.")
        found[name.strip()] = read(value)
    return found
