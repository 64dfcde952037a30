"""The shape of the package's imports."""

import graphlib
import subprocess
import sys

import grimp
import pytest


def test_no_module_imports_itself_through_others():
    # Grimp sees imports inside functions and under TYPE_CHECKING too.
    graph = grimp.build_graph("bayesddc", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "bayesddc.api.models" in imports["bayesddc.api.examples"]  # a lazy import
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        pytest.fail(f"An import cycle: {' imports '.join(reversed(error.args[1]))}")


def test_the_command_lines_help_waits_for_no_numerical_library():
    program = "import sys, bayesddc.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"numpy", "pandas", "matplotlib", "numba", "pymc"} & set(loaded)
