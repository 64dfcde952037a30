"""What a type checker or an editor makes of a user's program."""

import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import bayesddc as bd
from bayesddc.api.fitting import FitOptions

PROGRAM = """
from typing import assert_type

from matplotlib.figure import Figure

import bayesddc as bd

model = bd.example("bus")
assert_type(model, bd.Model)
assert_type(bd.load_model("bus.toml"), bd.Model)
assert_type(bd.example("storable"), bd.demand.Storable)

fit = bd.fit(model, method="ccp", seed=1, executor=2)
assert_type(fit, bd.Fit)
assert_type(bd.run(model, out="results", draws=500), bd.Fit)
assert_type(bd.load_fit("fit.nc"), bd.Fit)
assert_type(fit.plot(), Figure)

durable = bd.fit(bd.example("durable"))
assert_type(durable, bd.DemandFit)
assert_type(bd.run(durable.model, durable.panel, out="results"), bd.DemandFit)
assert_type(durable.elasticities(), bd.demand.Result)

# These pass through the decorator that sets the executor.
assert_type(bd.bounds(model, fit.panel, draws=0), bd.Bounds)
assert_type(fit.counterfactual(set={"RC": 5}), bd.Counterfactuals)
bd.bounds(model, drawz=0)  # type: ignore[call-arg]
bd.fit(model, drawz=0)  # type: ignore[call-overload]
"""


def test_the_overloads_of_fit_take_all_of_its_keywords():
    parameters = inspect.signature(bd.fit).parameters.values()
    keywords = {p.name: p.annotation for p in parameters if p.kind is p.KEYWORD_ONLY}
    assert FitOptions.__annotations__ == keywords


@pytest.mark.slow
def test_a_type_checker_knows_what_each_verb_returns(tmp_path):
    program = tmp_path / "program.py"
    program.write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(program)]
    checked = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout
