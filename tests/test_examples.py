"""The examples run, at a small size, and come near the truth that they print their distance from."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[1] / "examples"


def printed_error(text):
    return float(re.search(r"RMSE .*: ([\d.]+)", text)[1])


@pytest.mark.parametrize(
    ("name", "size", "error", "files"),
    [
        ("fill_sea_temperature", "2", 0.4, {"sea_temperature.nc", "sea_temperature.png"}),
        ("stations_to_map", "250", 2.0, {"stations.nc", "stations.png"}),
        ("large_job_on_a_cluster", "3000", 0.03, {"large_job.zarr"}),
    ],
)
def test_program(tmp_path, monkeypatch, capsys, name, size, error, files):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, size])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert printed_error(capsys.readouterr().out) < error
    assert {path.name for path in tmp_path.iterdir()} == files


def test_notebook(monkeypatch):
    monkeypatch.setenv("DNSGP_EXAMPLE_POINTS", "3000")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = NotebookClient(nbformat.read(EXAMPLES / "dask_dashboard.ipynb", 4), timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert printed_error("".join(output.get("text", "") for output in outputs)) < 0.03
    assert any("image/png" in output.get("data", {}) for output in outputs)
