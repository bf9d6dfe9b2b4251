"""The examples run, at a small size, and come near the truth that they print their distance from."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[1] / "examples"


# For each script: its size here, and the most that the last error it prints may be.
GALLERY = {
    "area_mean": ("4", 0.3),
    "cloud_gaps": ("3", 0.5),
    "cluster": ("3000", 0.03),
    "decomposition": ("1200", 0.6),
    "global_tracks": ("700", 0.2),
    "non_stationary": ("1200", 0.08),
    "positive_data": ("60", 0.8),
    "raster": ("100", 6.0),
    "stations_to_map": ("60", 0.15),
}


def printed_error(text):
    return float(re.findall(r"RMSE.*: ([\d.]+)", text)[-1])


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda script: script.stem)
def test_gallery(script, tmp_path, monkeypatch, capsys):
    size, error = GALLERY[script.stem]
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name, size])
    runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    assert printed_error(capsys.readouterr().out) < error
    assert (tmp_path / f"{script.stem}.png").exists()
    assert f'--8<-- "examples/{script.name}"' in (EXAMPLES.parent / "docs" / "gallery.md").read_text()


def notebook_outputs(name, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = NotebookClient(nbformat.read(EXAMPLES / f"{name}.ipynb", 4), timeout=600).execute()
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def test_notebook(monkeypatch):
    monkeypatch.setenv("DNSGP_EXAMPLE_POINTS", "3000")
    outputs = notebook_outputs("dask_dashboard", monkeypatch)
    assert printed_error("".join(output.get("text", "") for output in outputs)) < 0.03
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_the_notebook_of_a_cloudy_record(monkeypatch):
    monkeypatch.setenv("DNSGP_EXAMPLE_MONTHS", "6")
    outputs = notebook_outputs("cloudy_record", monkeypatch)
    assert printed_error("".join(output.get("text", "") for output in outputs)) < 1.0
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4
