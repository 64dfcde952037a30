"""The program, and how its commands print."""

import gc
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import bayesddc as bd
from bayesddc.api.files import as_json, replacing
from bayesddc.cli import options as o

app = typer.Typer(
    help="Bayesian estimation of dynamic discrete choice models.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


def say(label: str, style: str, message: object) -> None:
    """Write a line to standard error."""
    from rich.console import Console
    from rich.text import Text

    Console(stderr=True, soft_wrap=True).print(Text.assemble((label, style), str(message)))


def show(result: Any, json: bool, plot: Path | None = None, **more: Any) -> None:
    """Print a result, and any more under their keys. Warnings have gone to standard error."""
    more = {key: other for key, other in more.items() if other is not None}
    if json:
        print(as_json(result.to_dict() | {key: other.to_dict() for key, other in more.items()}))
    else:
        print("\n\n".join(one._text((), most_rows=None) for one in (result, *more.values())))
    if plot is not None:
        with replacing(plot) as temporary:
            (getattr(result, "profile", None) or result).plot().savefig(temporary)


def load(file: Path, settings: list[str] | None) -> "bd.Model":
    """A model file, with the changes of --set."""
    return bd.load_model(file, set=o.assignments("--set", settings))


def _version(asked: bool) -> None:
    if asked:
        print(bd.__version__)
        raise typer.Exit


@app.callback()
def _before(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Print it.")
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input exits with 2 and a failure to converge with 1."""
    gc.set_threshold(200_000)  # collecting while PyMC is imported costs a second, for nothing
    with warnings.catch_warnings():
        warnings.simplefilter("always", bd.BayesDDCWarning)
        warnings.showwarning = lambda message, *_, **__: say("Warning: ", "yellow", message)
        try:
            app(arguments)
        except bd.BayesDDCError as error:
            say("Error: ", "red", error)
            sys.exit(2 if isinstance(error, bd.InputError) else 1)
