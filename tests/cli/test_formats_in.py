"""The field's usual file formats give the map of the numbers that they hold."""

import gzip
import re
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from click.testing import CliRunner
from oracle import DenseGP, Spec

from dnsgp.cli import main

FIXED, SPEC = "--nu 1.5 --length-scale 3 --amplitude 2 --noise-std 0.1", Spec(1.5, 3.0, 2.0)
POINTS = np.random.default_rng(4).uniform(0, [9, 6], (40, 2)).round(2)
TABLE = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "zinc": (np.sin(POINTS[:, 0]) + POINTS[:, 1]).round(3)})


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line, status=0):
    result = CliRunner().invoke(main, f"{line} --value zinc {FIXED}".split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def assert_gives_the_map(source, names=("x", "y"), flags=""):
    said = run(f"grid {source} --spacing 3 -o out.csv --overwrite {flags}")
    rows, exact = pd.read_csv("out.csv"), DenseGP(SPEC, POINTS, TABLE.zinc, 0.1)
    assert len(rows) == 12
    np.testing.assert_allclose(rows.zinc, exact.mean(rows[list(names)].to_numpy()), atol=5e-4)
    return said


def lines(form):
    return "".join(form.format(*row, i=i) + "\n" for i, row in enumerate(TABLE.to_numpy()))


TEXTS = {
    "gslib": "Soil cores\n3\nx\ny\nzinc\n" + lines("{} {} {}"),
    "gslib with a numeric title": "1998 cores, 40 of them\n4\nid\nx\ny\nzinc\n" + lines("  {i}   {}\t{}  {}"),
    "gslib with grid sizes": "cores\n3 40 1 1\nx\ny\nzinc\n" + lines("{} {} {}"),
    "gslib with units": "cores\n3\nx (m)\ny (m)\nzinc (ppm)\n" + lines("{} {} {}"),
    "commented header": "# Cores of 1998\n# x y zinc\n" + lines("{} {} {}"),
    "commented header and units": "#x,y,zinc\n#m,m,ppm\n" + lines("{},{},{}"),
    "spaces within tabs": "site name\tx\ty\tzinc\n" + lines("Pit {i} B 2\t{}\t{}\t{}"),
    "spaces within commas": "site,x,y,zinc\n" + lines("Pit {i} 7 8,{},{},{}"),
    "commas within semicolons": "site;x;y;zinc\n" + lines("Pit {i}, north, 3;{};{};{}"),
    "quoted commas": "site,x,y,zinc\n" + lines('"Pit, {i}",{},{},{}'),
    "quoted spaces": "site x y zinc\n" + lines('"Pit {i}" {} {} {}'),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_tables(form):
    Path("in.dat").write_text(TEXTS[form])
    assert_gives_the_map("in.dat")


@pytest.mark.parametrize("names", [("XLoc", "YLoc"), ("x_coord", "y_coord"), ("UTM_E", "UTM_N"), ("PosX", "PosY")])
def test_usual_names_of_coordinates(names):
    TABLE.set_axis([*names, "zinc"], axis=1).iloc[:, ::-1].to_csv("in.csv", index=False)
    assert_gives_the_map("in.csv", [name.lower() for name in names])


# The step between rows, and the format of each column.
DATES = {
    "five columns": ("390min", {"YY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"}),
    "short years": ("1D", {"yr": "%y", "mo": "%m", "dy": "%d"}),
    "day first": ("1D", {"Day": "%d", "Month": "%m", "Year": "%Y"}),
    "day of year": ("1D", {"year": "%Y", "doy": "%j"}),
    "day of year and hour": ("7h", {"year": "%Y", "doy": "%j", "hour": "%H"}),
    "date and hour": ("7h", {"date": "%Y-%m-%d", "hour": "%H"}),
    "months": ("MS", {"year": "%Y", "month": "%m"}),
}


@pytest.mark.parametrize(
    ("form", "name", "flag"),
    [
        *[(form, "in.csv", "") for form in DATES],
        *[(form, "in.parquet", "") for form in ("five columns", "day of year", "date and hour")],
        ("five columns", "in.csv.gz", "--coords time"),
    ],
)
def test_dates_split_over_columns(form, name, flag):
    step, columns = DATES[form]
    times, seen = pd.date_range("1999-12-29", periods=70, freq=step), np.arange(70) % 6 != 3
    days = ((times - times[0]) / pd.Timedelta("1D")).to_numpy()
    table = pd.DataFrame({column: times.strftime(code) for column, code in columns.items()})
    table["zinc"] = np.where(seen, np.sin(days / 2).round(3), np.nan)
    if name == "in.parquet":
        types = {column: "datetime64[s]" if column == "date" else int for column in columns}
        table.astype(types).to_parquet(name, row_group_size=30)
    else:
        table.to_csv(name, index=False)
    run(f"fill {name} {flag} -o out.nc")
    found, exact = xr.load_dataset("out.nc"), DenseGP(SPEC, days[seen], table.zinc[seen], 0.1)
    np.testing.assert_array_equal(found.time, times)
    np.testing.assert_allclose(found.zinc[~seen], exact.mean(days[~seen]), atol=2e-4)


def test_an_impossible_date_is_refused():
    Path("in.csv").write_text("year,month,day,zinc\n2001,2,27,1\n2001,2,28,2\n2001,2,29,3\n")
    assert "day = 29" in run("fill in.csv -o out.nc", status=1)


CORNER = "ncols 4\nnrows 3\nxllcorner 10\nyllcorner 40\ncellsize 2\n"
BODY = "1 2 3 4\n2 {} 5 6\n4 5 7 9\n"
GRIDS = {
    "corner": CORNER + "NODATA_value -1\n" + BODY.format(-1),
    "default code": CORNER + BODY.format(-9999),
    "centre": "NCOLS 4\r\nNROWS 3\r\nXLLCENTER 11\r\nYLLCENTER 41\r\nCELLSIZE 2\r\nNODATA_VALUE 0\r\n" + BODY.format(0),
    "one line": CORNER.replace("cellsize 2", "dx 2,0\ndy 2,0") + BODY.format(-9999).replace("\n", " "),
}


def assert_grid_filled(spec):
    found, seen = xr.load_dataset("out.nc", decode_coords="all"), np.arange(12) != 5
    assert (list(found.x), list(found.y)) == ([11, 13, 15, 17], [45, 43, 41])
    cells = np.column_stack([axis.ravel() for axis in np.meshgrid(found.x, found.y)])
    values = np.array(BODY.format("nan").split(), float)
    values[5] = DenseGP(spec, cells[seen], values[seen], 0.1).mean(cells[5:6])[0]
    np.testing.assert_allclose(found.zinc.values.ravel(), values, atol=5e-4)
    return found


@pytest.mark.parametrize("form", GRIDS)
def test_esri_grids(form):
    Path("in.asc").write_bytes(GRIDS[form].encode())
    run("fill in.asc -o out.nc")
    assert_grid_filled(SPEC)


@pytest.mark.parametrize("name", ["in.asc", "in.asc.gz"])
@pytest.mark.parametrize(("code", "geometry"), [(32633, "euclidean"), (4326, "sphere")])
def test_a_prj_file_gives_an_esri_grid_its_reference_system(code, geometry, name):
    Path(name).write_bytes((gzip.compress if name.endswith("gz") else bytes)(GRIDS["corner"].encode()))
    Path("in.prj").write_text(pyproj.CRS(code).to_wkt("WKT1_ESRI"))
    run(f"fill {name} -o out.nc")
    found = assert_grid_filled(Spec(1.5, 3.0, 2.0, geometry=geometry))
    crs = pyproj.CRS.from_cf(found[found.zinc.encoding["grid_mapping"]].attrs)
    assert crs.equals(code, ignore_axis_order=True)


def test_an_esri_grid_that_is_cut_short_is_refused():
    Path("in.asc").write_text(GRIDS["corner"][:-4])
    assert "3 × 4 values, but 10 follow" in run("fill in.asc -o out.nc", status=1)


def test_gdal_places_the_map_of_a_table():
    rasterio = pytest.importorskip("rasterio")
    TABLE.to_csv("in.csv", index=False)
    run("grid in.csv --spacing 3 -o out.nc")
    with rasterio.open("netcdf:out.nc:zinc") as opened:
        assert tuple(opened.bounds) == (-1.5, -1.5, 10.5, 7.5)


@pytest.mark.parametrize("ending", ["", "/", "/*.parquet"])
def test_a_folder_of_parquet_files_on_an_object_store(tmp_path, ending):
    system, folder = fsspec.filesystem("memory"), f"memory://{tmp_path.name}/cores"
    try:
        for part in range(3):
            system.pipe(f"{folder}/part.{part}.parquet", TABLE[part::3].to_parquet())
        system.pipe(f"{folder}/_SUCCESS", b"")
        assert "from 3 files" in assert_gives_the_map(folder + ending)
    finally:
        system.rm(folder, recursive=True)


def test_a_fit_from_parquet_resumes_from_its_store():
    # A table that is too long to be loaded is known by its file, and not by its values.
    x = np.arange(3_400_000) % 1000 / 100
    pd.DataFrame({"x": x, "zinc": np.sin(x)}).to_parquet("in.parquet")
    line, written = "fit in.parquet --solver streaming --tol 0.1 --store work -o model.zarr --overwrite", []
    for _ in range(2):
        assert re.search(r"solved +streaming", run(line))
        arrays = (file for file in Path("work").rglob("*") if file.is_file() and file.name != "zarr.json")
        written.append({file: file.stat().st_mtime_ns for file in arrays})
    assert written[0]
    assert written[1] == written[0]
