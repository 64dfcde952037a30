"""The command line speaks as Python does."""

import inspect

import pytest
import typer

import bayesddc as bd
from bayesddc.cli.program import app

COMMANDS = typer.main.get_command(app).commands
ELSEWHERE = {
    "example": [bd.copy_example],
    "report": [bd.Fit.report],
    "run": [bd.fit],
    "sensitivity": [bd.fit, bd.Fit.sensitivity],
    "predictive": [bd.fit, bd.Fit.predictive],
}
# Files in and out, which in Python are objects; and what picks another verb.
OF_THE_SHELL = {"data", "set", "json", "out", "plot", "example", "prior"}


@pytest.mark.parametrize("name", COMMANDS)
def test_an_option_has_the_name_of_an_argument_or_of_a_results_method(name):
    verbs = ELSEWHERE.get(name) or [getattr(bd, name.replace("-", "_"))]
    signatures = [inspect.signature(verb) for verb in verbs]
    known = {key for one in signatures for key in one.parameters} | OF_THE_SHELL
    known |= set(dir(signatures[0].return_annotation))
    options = [one for one in COMMANDS[name].params if one.opts[0].startswith("--")]
    words = {one.opts[0][2:].replace("-", "_") for one in options if not one.hidden}
    assert {word for word in words if not {word, f"{word}s"} & known} == set()
