"""NetCDF and Zarr in; NetCDF, Zarr and CSV out."""

import csv
import os

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dnsgp.errors import InputError
from dnsgp.io import writing
from dnsgp.io.options import ReadOptions
from dnsgp.io.reading import Reader
from dnsgp.io.writing import write_result

READER = Reader(ReadOptions(), "")


@pytest.fixture
def field():
    coords = {"time": pd.date_range("2020-01-01", periods=3), "lat": [10.0, 5.0], "lon": [0.0, 1.5, 3.0, 4.5]}
    return xr.DataArray(np.arange(24.0).reshape(3, 2, 4) + 0.5, coords, name="t").to_dataset()


def test_files_of_a_glob_are_joined_in_time_order(tmp_path, field):
    for name, steps in {"a": [2], "b": [0, 1]}.items():
        field.isel(time=steps).to_netcdf(tmp_path / f"{name}.nc")
    xr.testing.assert_equal(READER.read([str(tmp_path / "*.nc")], "T").data, field.t)


def test_files_on_different_grids_are_not_joined(tmp_path, field):
    field.isel(time=[0]).to_netcdf(tmp_path / "a.nc")
    field.isel(time=[1]).assign_coords(lon=field.lon + 0.1).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(InputError, match="cannot be joined"):
        READER.read([str(tmp_path / "*.nc")], "t")


def test_undeclared_positions_unwritten_cells_and_the_valid_range(tmp_path):
    with netCDF4.Dataset(tmp_path / "old.cdf", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("report", 4)
        for name, units in {"a": "degrees_N", "b": "degrees_E", "T": "celsius"}.items():
            file.createVariable(name, "f4", "report").units = units
        file["a"][:], file["b"][:], file["T"][:3] = [1, 2, 3, 4], [5, 6, 7, 8], [20, 70, 21]
        file["T"].valid_range = np.array([-60, 60], "f4")
    data = READER.read([str(tmp_path / "old.cdf")], "T").data
    assert set(data.coords) == {"a", "b"}
    np.testing.assert_array_equal(data, [20, np.nan, 21, np.nan])


def test_bad_files_are_named(tmp_path, field):
    field.to_netcdf(tmp_path / "a.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:500])
    (tmp_path / "cut.csv.gz").write_bytes(b"not gzip")
    cases = {
        "cut.nc": "cut short",
        "cut.csv.gz": "damaged",
        "none*": "No file",
        "": "folder",
        "a.nc": "from: 't'",
    }
    for name, message in cases.items():
        with pytest.raises(InputError, match=message):
            READER.read([str(tmp_path / name)], "q")


@pytest.mark.parametrize("chunks", [None, {"time": (1, 2), "lon": 3}])
@pytest.mark.parametrize("name", ["out.nc", "out.zarr", "out.csv"])
def test_results_read_back(tmp_path, field, name, chunks, monkeypatch):
    monkeypatch.setattr(writing, "_CSV_ROWS", 5)
    path = str(tmp_path / name)
    write_result(field.chunk(chunks) if chunks else field, path, overwrite=False)
    assert os.listdir(tmp_path) == [name]
    if name.endswith("csv"):
        expected = field.to_dataframe().reset_index()
        pd.testing.assert_frame_equal(pd.read_csv(path, parse_dates=["time"]), expected, check_dtype=False)
    else:
        xr.testing.assert_equal(READER.read([path], "t").data, field.t)


@pytest.mark.parametrize("name", ["out.nc", "out.zarr", "out.csv"])
def test_a_failed_or_unasked_write_leaves_the_old_output(tmp_path, field, name):
    def fail(block):
        raise InputError("midway")

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    path = str(tmp_path / name)
    write_result(field, path, overwrite=False)
    before = contents()
    with pytest.raises(InputError, match="--overwrite"):
        write_result(field + 1, path, overwrite=False)
    broken = field.copy(data={"t": field.t.chunk().data.map_blocks(fail, meta=np.empty((0, 0, 0)))})
    with pytest.raises(InputError, match="midway"):
        write_result(broken, path, overwrite=True)
    assert contents() == before
    write_result(field + 1, path, overwrite=True)
    assert contents() != before


def test_a_folder_of_other_things_is_never_replaced(tmp_path, field):
    (tmp_path / "out.zarr").mkdir()
    (tmp_path / "out.zarr" / "thesis.tex").write_text("...")
    with pytest.raises(InputError, match="never replaced"):
        write_result(field, str(tmp_path / "out.zarr"), overwrite=True)


def test_text_in_csv_is_no_formula(tmp_path):
    texts = ["=1+1", "@SUM(A1)", "+cmd", " -2+3", "-3.5", "007", 'a,"b"\nc']
    table = xr.Dataset({"=v": ("row", np.arange(7.0))}, {"site": ("row", np.array(texts, dtype=object))})
    write_result(table, str(tmp_path / "out.csv"), overwrite=False)
    with open(tmp_path / "out.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["site", "'=v"]
    assert [row[0] for row in rows] == [f"'{text}" for text in texts[:4]] + texts[4:]
