import nbclient
import nbformat

WORK = """
from bayesddc.display.progress import working_on
with working_on("The bounds", True):
    pass
"""


def test_progress_shows_in_a_notebook_and_leaves_nothing_there():
    shown = []

    class Watcher(nbclient.NotebookClient):
        def process_message(self, message, *rest):
            shown.append(message["content"].get("data", {}).get("text/plain"))
            return super().process_message(message, *rest)

    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(WORK)])
    Watcher(notebook).execute()
    assert "The bounds ..." in shown
    assert [output.data for output in notebook.cells[0].outputs] == [{"text/plain": ""}]
