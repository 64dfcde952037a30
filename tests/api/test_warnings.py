"""Every warning has a code, and the manual lists exactly those."""

import ast
import pickle
import re
from pathlib import Path

import pytest

import bayesddc as bd
from bayesddc.api import saved_warnings
from bayesddc.errors import Note, warn

PACKAGE = Path(bd.__file__).parent
MANUAL = Path(__file__).parents[2] / "docs" / "warnings.md"
PASS_CODES_ON = ("errors.py", "saved_warnings.py")


def codes_in_the_source():
    """The first argument of every call of ``Note``, which must be a literal."""
    codes = set()
    for file in PACKAGE.rglob("*.py"):
        if file.name in PASS_CODES_ON:
            continue
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "Note":
                code = node.args[0]
                assert isinstance(code, ast.Constant), f"{file}, line {node.lineno}"
                codes.add(code.value)
    return codes


def test_the_manual_lists_each_code_of_the_source_once_and_no_other():
    listed = re.findall(r"^\| `(\w+)` \|", MANUAL.read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(codes_in_the_source() | {"other"})


def test_released_fits_get_only_codes_that_new_fits_have_too():
    assert saved_warnings._RELEASED.keys() <= codes_in_the_source()


def test_a_code_survives_a_prefix_and_a_pickle_and_reaches_whoever_catches_the_warning():
    note = pickle.loads(pickle.dumps(Note("divergences", "Some diverged.").prefixed("In (1): ")))
    with pytest.warns(bd.BayesDDCWarning) as caught:
        warn([note])
    warning = pickle.loads(pickle.dumps(caught[0].message))
    assert (str(warning), warning.code) == ("In (1): Some diverged.", "divergences")


def test_a_table_keeps_the_codes_of_its_results():
    with pytest.warns(bd.BayesDDCWarning, match="edge of what is allowed") as caught:
        estimate = bd.maximize(bd.example("fdi"))
    assert "on_boundary" in [issued.message.code for issued in caught]
    with pytest.warns(bd.BayesDDCWarning):
        table = bd.table({"fdi": estimate})
    assert [note.code for note in table.warnings] == list(estimate.to_dict()["warning_codes"])
