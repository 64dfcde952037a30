"""The notebooks, and the Python in the manual, run as they are written."""

import re
import warnings
from pathlib import Path

import nbclient
import nbformat
import pytest

import bayesddc as bd

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES
}
FEW_DRAWS = """
import bayesddc as bd
bd.fit = lambda *a, fit=bd.fit, **k: fit(*a, **k | {"draws": 120, "tune": 80, "chains": 2})
"""


@pytest.mark.parametrize("page", [name for name, blocks in BLOCKS.items() if blocks])
def test_a_pages_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    with warnings.catch_warnings(action="ignore", category=bd.BayesDDCWarning):
        exec("\n".join(BLOCKS[page]), names)
    assert names["bd"] is bd


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    "file", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda file: file.name
)
def test_a_notebook_runs_and_draws(file, public_data, tmp_path):
    notebook = nbformat.read(file, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(FEW_DRAWS))
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
