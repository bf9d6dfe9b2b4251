"""The command line, from files to files."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from oracle import DenseGP, Spec

import dnsgp
from dnsgp.cli import main

FIXED = "--nu 1.5 --length-scale 300 --amplitude 2 --noise-std 0.1"
SPEC = Spec(1.5, length_scale=300.0, amplitude=2.0, geometry="sphere")


def run(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(autouse=True)
def stations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lon, lat = np.random.default_rng(0).uniform([-5, 45], [5, 50], (40, 2)).round(2).T
    table = pd.DataFrame({"id": [f"00{i}" for i in range(40)], "lon": lon, "lat": lat})
    table["t"] = (np.sin(lon / 2) + lat / 5).round(4)
    table.loc[3, ["id", "t"]] = "=SUM(A1)", np.nan
    table.to_csv("in.csv", index=False)
    return table


@pytest.fixture
def dense(stations):
    seen = stations.dropna()
    return DenseGP(SPEC, seen[["lon", "lat"]].to_numpy(), seen.t, 0.1)


@pytest.fixture
def cloudy():
    coords = {
        "time": pd.date_range("2020-01-01", periods=3),
        "lat": np.arange(50.0, 44, -1),
        "lon": np.arange(8.0),
    }
    data = xr.DataArray(np.random.default_rng(1).normal(size=(3, 6, 8)), coords, name="t", attrs={"units": "K"})
    data[:, 0, 0] = data[0, 2:4, 2:4] = data[2, 4] = np.nan
    data.to_dataset().assign(sea=data.lon > 2).to_netcdf("cloudy.nc")
    return data


@pytest.mark.parametrize("output", ["out.nc", "out.zarr", "out.csv"])
def test_grid(dense, output):
    summary = run(f"grid in.csv --value t --spacing 1 -o {output} {FIXED}").stdout
    assert re.search(r"39 observations.*dropped 1 without a value\n.*Matern.*\n.*nugget.*\n.*estimated error", summary)
    rows = pd.read_csv(output) if output == "out.csv" else xr.load_dataset(output).to_dataframe().reset_index()
    assert len(rows) == 11 * 6
    np.testing.assert_allclose(rows.t, dense.mean(rows[["lon", "lat"]].to_numpy()), atol=1e-4)
    np.testing.assert_allclose(rows.t_std, dense.std(rows[["lon", "lat"]].to_numpy()), rtol=1e-3)


@pytest.mark.parametrize("region", ["-4 -2 46 47", "-4/-2/46/47"])
def test_options_with_several_values_leave_the_input_alone(region):
    run(f"grid --value t --region {region} --spacing 0.5 2 --coords lat lon in.csv -o out.nc {FIXED}")
    out = xr.load_dataset("out.nc")
    assert (out.lon.values.tolist(), out.lat.values.tolist()) == ([-4, -2], [46, 46.5, 47])


def test_grid_like_a_file(cloudy, dense):
    run(f"grid in.csv --value t --like cloudy.nc -o out.nc {FIXED}")
    out = xr.load_dataset("out.nc")
    xr.testing.assert_equal(out.coords.to_dataset(), cloudy[0].drop_vars("time").coords.to_dataset())
    np.testing.assert_allclose(out.t[1, 2], dense.mean([[2, 49]])[0], atol=1e-4)


def test_fill_keeps_a_tables_rows_and_text(stations, dense):
    run(f"fill in.csv --value t -o out.csv {FIXED}")
    out = pd.read_csv("out.csv", dtype={"id": str})
    assert list(out) == [*stations, "t_std"]
    pd.testing.assert_frame_equal(out.drop(index=3, columns="t_std"), stations.drop(index=3))
    assert out.id[3] == "'=SUM(A1)"
    np.testing.assert_allclose(out.t[3], dense.mean(stations.loc[[3], ["lon", "lat"]].to_numpy())[0], atol=1e-4)


@pytest.mark.parametrize(
    ("mask", "left"), [("", 0), ("--where-observed", 3), ("--where sea", 8), ("--where cloudy.nc:sea", 8)]
)
def test_fill_slices(cloudy, mask, left):
    run(f"fill cloudy.nc --value t -o out.nc {mask} {FIXED}")
    out = xr.load_dataset("out.nc").t
    xr.testing.assert_equal(out.where(cloudy.notnull()), cloudy)
    assert out.isnull().sum() == left


def test_fit_then_predict(dense):
    Path("sites.csv").write_text("Site;Latitude;Longitude\nZürich;47,4;2,5\nlost;;\n", "utf-8")
    run(f"fit in.csv --value t -o model.zarr {FIXED}")
    os.remove("in.csv")
    run("predict model.zarr sites.csv -o out.csv")
    out = pd.read_csv("out.csv")
    assert list(out) == ["Site", "Latitude", "Longitude", "t", "t_std"]
    assert out.Site.tolist() == ["Zürich", "lost"]
    np.testing.assert_allclose(out.t, [dense.mean([[2.5, 47.4]])[0], np.nan], atol=1e-4)
    run("predict model.zarr out.csv -o again.csv")
    assert list(pd.read_csv("again.csv"))[3:] == ["t_given", "t_std_given", "t", "t_std"]
    run("predict model.zarr --spacing 1 -o out.nc")
    assert xr.load_dataset("out.nc").t.shape == (6, 11)


def test_predict_with_a_model_fitted_to_arrays(stations, dense):
    gp = dnsgp.GaussianProcess(SPEC.kernel(), 0.1, geometry="sphere")
    gp.fit(stations[["lon", "lat"]], stations.t).save("model.zarr")
    run("predict model.zarr in.csv -o out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv").value, dense.mean(dense_points(stations)), atol=1e-4)


def dense_points(table):
    return table[["lon", "lat"]].to_numpy()


def test_a_model_replaces_nothing_but_a_model():
    run(f"grid in.csv --value t --spacing 1 -o out.zarr {FIXED}")
    assert "not a dnsgp model" in run(f"fit in.csv --value t -o out.zarr --overwrite {FIXED}", 1).stderr


def test_plan_learns_what_is_not_given():
    summary = run("plan in.csv --value t --nu 2.5").stdout
    assert re.search(r"learned +Matern\(nu=2.5.*dense", summary, re.S)


def test_a_large_table_streams_to_the_same_map(monkeypatch):
    run(f"grid in.csv --value t --spacing 1 -o whole.nc {FIXED}")
    monkeypatch.setattr("dnsgp.io.tables.IN_MEMORY_CELLS", 30)
    monkeypatch.setattr("dnsgp.labelled.slices.TASK_CELLS", 30)
    run(f"grid in.csv --value t --spacing 1 -o streamed.nc {FIXED}")
    xr.testing.assert_allclose(xr.load_dataset("streamed.nc"), xr.load_dataset("whole.nc"), atol=1e-3)


@pytest.mark.parametrize("line", [f"fill in.csv --value t {FIXED}", "predict model.zarr in.csv"])
def test_a_large_table_streams_through(monkeypatch, line):
    run(f"fit in.csv --value t -o model.zarr {FIXED}")
    run(f"{line} -o whole.csv")
    monkeypatch.setattr("dnsgp.io.tables.IN_MEMORY_CELLS", 30)
    monkeypatch.setattr("dnsgp.labelled.slices.TASK_CELLS", 30)
    monkeypatch.setattr("dnsgp.cli.actions.IN_MEMORY_BYTES", 30)
    run(f"{line} -o streamed.csv")
    pd.testing.assert_frame_equal(pd.read_csv("streamed.csv"), pd.read_csv("whole.csv"), atol=1e-3)
    for name in ("streamed.nc", "streamed.zarr"):
        run(f"{line} -o {name}")
        np.testing.assert_allclose(xr.load_dataset(name).t, pd.read_csv("whole.csv").t, atol=1e-3)


def test_slices_on_workers(cloudy):
    run(f"fill cloudy.nc --value t -o here.nc {FIXED}")
    assert "127.0.0.1" in run(f"fill cloudy.nc --value t -o there.nc --workers 1 {FIXED}").stdout
    xr.testing.assert_allclose(xr.load_dataset("there.nc"), xr.load_dataset("here.nc"))


@pytest.mark.parametrize(
    "line",
    [
        f"grid in.csv --spacing 1 {FIXED}",
        f"grid in.csv --spacing 1 --coords lon {FIXED}",
        f"fill cloudy.nc --coords lon lat time {FIXED}",
    ],
)
def test_plot(cloudy, line):
    from matplotlib.image import imread

    run(f"{line} --value t -o out.nc --plot out.png")
    assert len(np.unique(imread("out.png"))) > 50


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("grid none.csv --value t --spacing 1 -o out.nc", 1, "No file matches 'none.csv'"),
        ("grid in.csv --value rain --spacing 1 -o out.nc", 1, "no column 'rain'"),
        ("grid in.csv --value id --spacing 1 -o out.nc", 1, "Line 5 .*not a number"),
        ("grid in.csv --value t -o out.nc", 1, "--spacing"),
        ("grid in.csv --value t --spacing wide -o out.nc", 1, "spacing of 'lon'"),
        ("grid in.csv --value t --spacing 1e-9 -o out.nc", 1, "wider"),
        ("grid in.csv --value t --spacing 1 -o out.txt", 1, "must end in .nc"),
        ("grid in.csv --value t --spacing 1 -o none/out.nc", 1, "not a writable folder"),
        ("grid in.csv --value t --spacing 1 -o out.nc --tol 2", 1, "below 1"),
        ("fill in.csv --value t -o in.csv", 1, "--overwrite"),
        ("fill in.csv --value t -o out.nc --memory-limit lots", 1, "4GB"),
        ("fill in.csv --value t -o out.nc --nu -1", 2, "--nu"),
        ("fill in.csv --value t -o out.nc --encoding rot13", 2, "no text encoding"),
        ("fill in.csv -o out.nc", 1, "--value"),
        ("predict none.zarr in.csv -o out.nc", 1, "none.zarr"),
        ("krige", 2, "No such command"),
    ],
)
def test_errors_take_one_line_and_leave_nothing(line, status, message):
    assert re.fullmatch(f"dnsgp: error: .*{message}.*\n", run(line, status).stderr)
    assert os.listdir() == ["in.csv"]


def test_help_imports_nothing_heavy():
    code = "import sys; from dnsgp.cli import main\ntry: main(['grid', '--help'])\nfinally: print(*sys.modules)"
    words = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "--spacing" in words
    assert not {"numba", "finufft", "zarr", "matplotlib", "distributed", "scipy.special"} & set(words)


def test_demo_beats_nearest_neighbour_and_replaces_no_picture():
    Path("dnsgp-demo.png").write_text("mine")
    ours, nearest = map(float, re.search(r"RMSE ([\d.]+).*: ([\d.]+)", run("demo").stdout).groups())
    assert ours < nearest
    assert Path("dnsgp-demo.png").read_text() == "mine"
    assert Path("dnsgp-demo-2.png").read_bytes().startswith(b"\x89PNG")


def test_demo_without_its_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "iris_sample_data", None)
    assert re.fullmatch(r"dnsgp: error: .*pip install iris-sample-data\n", run("demo", 1).stderr)
