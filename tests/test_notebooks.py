"""The notebooks run, and are committed small and clean."""

import json
import re
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures_in(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs_of(notebook))


def test_the_notebooks_are_found():
    assert len(NOTEBOOKS) >= 5


@each_notebook
def test_saved_outputs_are_complete_and_clean(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    assert path.stat().st_size < 300_000
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert figures_in(notebook)
    for output in outputs_of(notebook):
        assert output.output_type != "error"
        assert output.get("name") != "stderr"
        assert not re.search(r"(^|\s)/\w+/", output.get("text") or output.data["text/plain"])


@each_notebook
@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_notebook_runs(path, tmp_path, monkeypatch):
    # A kernel of our own, since the user's "python3" may be another environment.
    kernel = tmp_path / "kernels" / "current"
    kernel.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (kernel / "kernel.json").write_text(
        json.dumps({"argv": command, "display_name": "current", "language": "python"}), encoding="utf-8"
    )
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.setenv("TQDM_DISABLE", "1")
    if path.stem == "3_coverage":  # with few replicates, its time goes to compiling
        monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)

    notebook = nbformat.read(path, 4)
    figures = figures_in(notebook)
    for cell in notebook.cells:  # a study runs the same code with few replicates
        cell.source = re.sub(r"replicates=[\d_]+", "replicates=8", cell.source)
    NotebookClient(notebook, kernel_name="current", timeout=600).execute(cwd=tmp_path)
    assert figures_in(notebook) == figures
    assert not [output.text for output in outputs_of(notebook) if "ConvergenceWarning" in output.get("text", "")]
