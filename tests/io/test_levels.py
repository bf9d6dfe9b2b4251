"""A table whose positions repeat at several times or depths holds several fields, however it says so."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from oracle import DenseGP, Spec

from dnsgp.cli import main
from dnsgp.errors import InputError
from dnsgp.io import tables, text

DATES = pd.to_datetime(["2023-01-30", "2023-02-02", "2023-03-15"])
STATIONS = pd.DataFrame(np.random.default_rng(0).uniform(0, 9, (12, 2)).round(2), columns=["x", "y"])
TABLE = pd.concat([STATIONS.assign(v=np.sin(STATIONS.x) + day) for day in range(3)], ignore_index=True)
WHEN = DATES.repeat(12)
STEP = np.repeat([0, 1, 2], 12)

# The columns that are added, and the coordinate that they make.
FORMS = {
    "date": ({"sampled": WHEN}, "sampled"),
    "local date": ({"Datum": WHEN.strftime("%d.%m.%Y")}, "Datum"),
    "split date": ({"año": WHEN.year, "mes": WHEN.month, "día": WHEN.day}, "time"),
    "date and its parts": ({"date": WHEN, "year": WHEN.year, "month": WHEN.month}, "date"),
    "time of day": ({"date": "2023-01-30", "time": [f"0{step}:30" for step in STEP]}, "date"),
    "year": ({"Year": 2000 + STEP}, "Year"),
    "depth": ({"Depth (m)": 10 * STEP}, "Depth (m)"),
    "depth on one date": ({"date": "2023-01-30", "Tiefe": 10 * STEP}, "Tiefe"),
    "date and a height that stays": ({"z": TABLE.x * 7, "date": WHEN}, "date"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_fill_takes_the_column_and_anything_else_is_refused(reader, form):
    columns, third = FORMS[form]
    TABLE.assign(**columns).to_csv("in.csv", index=False)
    assert reader().read(["in.csv"], "v", others=True).coords == ["x", "y", third]
    with pytest.raises(InputError, match=r"with --coords x y \S+.*pool.*--coords x y"):
        reader().read(["in.csv"], "v")
    assert reader().read(["in.csv"], "v", ["x", "y"]).data.size == 36


def test_a_fill_is_that_of_the_process_in_space_and_time(reader):
    seen = np.arange(36) % 5 != 2
    TABLE.assign(date=WHEN, v=TABLE.v.where(seen)).to_csv("in.csv", index=False)
    line = "fill in.csv --nu 1.5 --length-scale 3 --amplitude 2 --noise-std 0.1 -o out.csv"
    assert CliRunner().invoke(main, line.split(), catch_exceptions=False).exit_code == 0
    points = np.column_stack([TABLE.x, TABLE.y, (WHEN - WHEN[0]).days])
    exact = DenseGP(Spec(1.5, 3.0, 2.0), points[seen], TABLE.v[seen], 0.1).mean(points[~seen])
    np.testing.assert_allclose(pd.read_csv("out.csv").v[~seen], exact, atol=5e-4)


def test_dates_that_do_not_part_rows_are_not_even_read(reader):
    unclear = [f"0{1 + row % 9}/02/2020" for row in range(12)]
    pd.concat([TABLE[:12].assign(date=unclear)] * 2).to_csv("twice.csv", index=False)
    assert reader().read(["twice.csv"], "v").coords == ["x", "y"]
    track = pd.DataFrame({"x": np.r_[0:99, 0], "y": 1, "date": pd.date_range("2020", periods=100), "v": np.r_[:100]})
    track.to_csv("track.csv", index=False)
    assert reader().read(["track.csv"], "v").coords == ["x", "y"]


def test_times_and_depths_together_are_refused(reader):
    pd.concat([TABLE.assign(date=WHEN, depth=depth) for depth in (0, 5)]).to_csv("in.csv", index=False)
    with pytest.raises(InputError, match=r"'date', 'depth'.*--coords"):
        reader().read(["in.csv"], "v", others=True)


def test_one_place_is_filled_along_time(reader):
    TABLE.assign(date=WHEN)[::12].to_csv("in.csv", index=False)
    assert reader().read(["in.csv"], "v", others=True).coords == ["date"]


def write_layout(layout):
    dated = TABLE.assign(date=WHEN)
    if layout == "a file for each station":
        for number in range(12):
            dated[number::12].to_csv(f"in/{number}.csv", index=False)
    elif layout == "dates in the names":
        for date, rows in TABLE.groupby(WHEN):
            rows.to_csv(f"in/rain{date:%Y%m%d}.csv", index=False)
    elif layout == "dates as text in Parquet":
        dated.astype({"date": str}).to_parquet("in/all.parquet", row_group_size=5)
    elif layout == "partitioned by date":
        dated.to_parquet("in", partition_cols=["date"])
    elif layout == "partitioned by its parts":
        TABLE.assign(year=WHEN.year, month=WHEN.month, day=WHEN.day).to_parquet(
            "in", partition_cols=["year", "month", "day"]
        )
    else:
        dated.to_csv("in/large.csv", index=False)


@pytest.mark.parametrize(
    "layout",
    [
        "a file for each station",
        "dates in the names",
        "dates as text in Parquet",
        "partitioned by date",
        "partitioned by its parts",
        "too large to hold",
    ],
)
def test_every_layout_gives_each_row_its_date(reader, monkeypatch, layout):
    monkeypatch.setattr(tables, "IN_MEMORY_CELLS", 60)
    monkeypatch.setattr(text, "BATCH_CELLS", 1)
    Path("in").mkdir()
    write_layout(layout)
    found = reader().read(["in/*"], "v", others=True)
    order = np.lexsort([found.data.values, found.data.x.values])
    np.testing.assert_array_equal(found.data[found.coords[2]].values[order], WHEN[np.lexsort([TABLE.v, TABLE.x])])
    with pytest.raises(InputError, match=r"--coords x y (date|time)"):
        reader().read(["in/*"], "v")


def test_partitions_give_back_numbers_text_and_gaps(reader):
    table = TABLE.assign(x=TABLE.x - 5, area=["North/East", "007", None] * 12)
    table.to_parquet("in.parquet", partition_cols=["area", "x"])
    assert reader().only_value("in.parquet") == "v"
    data = reader().read(["in.parquet"], "v", others=True).data
    found = sorted(zip(data.x.values, data.values, data.area.values, strict=True))
    assert found == sorted(zip(table.x, table.v, table.area.fillna(""), strict=True))
