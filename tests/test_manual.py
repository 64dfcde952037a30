"""The notebooks, and the Python in the manual, run as they are written."""

import re
import warnings
from pathlib import Path

import nbclient
import nbformat
import pytest

import bayesddc as bd
from bayesddc.inference.samplers import retries

ROOT = Path(__file__).parents[1]
TOPS = (".", "bayesddc")
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
TEXTS = {page.name: page.read_text("utf-8") for page in PAGES}
BLOCKS = {name: re.findall(r"```python\n(.*?)```", text, re.S) for name, text in TEXTS.items()}
FEW_DRAWS = """
import bayesddc as bd, bayesddc.inference.samplers.retries
bayesddc.inference.samplers.retries.RETRIES = 0  # so few draws never mix well enough
bd.fit = lambda *a, fit=bd.fit, **k: fit(*a, **k | {"draws": 120, "tune": 80, "chains": 2})
"""


@pytest.mark.slow
@pytest.mark.parametrize("page", [name for name, blocks in BLOCKS.items() if blocks])
def test_a_pages_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bd, "fit", bd.fit)  # both are put back after FEW_DRAWS
    monkeypatch.setattr(retries, "RETRIES", retries.RETRIES)
    names = {}
    for file, text in re.findall(r'```toml title="(.*?)"\n(.*?)```', TEXTS[page], re.S):
        Path(file).write_text(text, "utf-8")
    with warnings.catch_warnings(action="ignore", category=bd.BayesDDCWarning):
        exec(FEW_DRAWS, {})
        exec("\n".join(BLOCKS[page]), names)
    assert names["bd"] is bd


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", TEXTS[page.name])
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "file", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda file: file.name
)
def test_a_notebook_runs_and_draws(file, public_data, tmp_path):
    notebook = nbformat.read(file, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(FEW_DRAWS))
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize(
    "file", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda file: file.name
)
def test_a_notebook_is_kept_whole_with_its_figures_and_no_warning_or_path(file):
    cells = [cell for cell in nbformat.read(file, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    figures = [output.get("data", {}).pop("image/png", None) for output in outputs]
    assert any(figures)
    assert [output for output in outputs if output.get("name") == "stderr"] == []
    assert re.findall(r"/(?:home|root|tmp|work|Users)/\S*", str(outputs)) == []


def test_the_guide_for_contributors_names_files_that_exist():
    named = set(re.findall(r"`([\w/]+\.(?:pyi?|md))`", TEXTS["CONTRIBUTING.md"]))
    missing = [name for name in named if not any((ROOT / top / name).exists() for top in TOPS)]
    assert len(named) > 20
    assert missing == []
