"""Tables as people save them give the clean table's numbers, or an error that names the cause."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dnsgp.errors import InputError
from dnsgp.io import tables, text
from dnsgp.io.options import ReadOptions
from dnsgp.io.reading import Reader

pytestmark = pytest.mark.filterwarnings("ignore:.*(not UTF-8|row\\(s\\)):UserWarning")

HEADER = "name,lon,lat,air_temp\n"
ROWS = "Zürich,8.55,47.37,-1.5\nGenève,6.14,46.2,3.25\nLugano,8.95,46.0,1204.5\nChur,-9.53,46.85,0.125\n"
CLEAN = HEADER + ROWS
LON, LAT, TEMP = [8.55, 6.14, 8.95, -9.53], [47.37, 46.2, 46.0, 46.85], [-1.5, 3.25, 1204.5, 0.125]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, value="air_temp", coords=(), name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Reader(ReadOptions(**options), str(tmp_path)).read([str(path)], value, coords).data

    return read


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "latin-1": CLEAN.encode("latin-1"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "aligned with tabs": CLEAN.replace(",", "\t").replace("Chur", "Chur\t"),
    "padded": CLEAN.replace(",", " , "),
    "decimal comma": GERMAN,
    "decimal comma and spaces": GERMAN.replace(";", " "),
    "thousands points": GERMAN.replace("1204", "1.204"),
    "thousands spaces": GERMAN.replace("1204", "1\u00a0204"),
    "thousands commas": CLEAN.replace("1204.5", '"1,204.5"'),
    "quoted": re.sub(r"[^,\n]+", lambda cell: f'"{cell[0]}"', CLEAN),
    "quoted decimal comma": re.sub(r"-?\d+\.\d+", lambda cell: f'"{cell[0].replace(".", ",")}"', CLEAN),
    "line break in a text": CLEAN.replace("Chur", '"Chur,\nGR"'),
    "words as names": "Name,LONGITUDE (°E),Latitude,Air Temp (°C)\n" + ROWS,
    "comments": '# "made\n# by, me\n' + CLEAN.replace("Chur", "# moved in 1999\nChur"),
    "commented header": "# survey\n# " + CLEAN,
    "title": "Stations 2024,,,\nExported,2024-01-01,,\n,,,\n" + CLEAN,
    "group names": ",Position,,Weather\n" + CLEAN,
    "units": HEADER + ",deg,deg,m\n" + ROWS,
    "sep line": "sep=;\n" + GERMAN,
    "empty rows": CLEAN.replace("Chur", "\n  \n,,,\nChur") + ",,,\n\n",
    "trailing separators": HEADER + ROWS.replace("\n", ",\n"),
    "totals": CLEAN + "Total,14.11,186.42,1206.375\nSource: 2 surveys\n",
    "header again": CLEAN.replace("Chur", HEADER + "Chur"),
    "typographic": CLEAN.replace("-", "−").replace("3.25", "３.２５"),
    "accountants": CLEAN.replace("-1.5", "(1.5)").replace("-9.53", "9.53-"),
    "fortran": CLEAN.replace("1204.5", "1.2045D+03"),
    "hemispheres": CLEAN.replace("-9.53", "9.53W").replace("46.2,", "46°12'N,"),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_numbers(read, form):
    data = read(SAME[form])
    np.testing.assert_allclose([c.values for c in data.coords.values()], [LON, LAT], rtol=1e-14)
    np.testing.assert_array_equal(data, TEMP)


def test_compressed_and_headless(read):
    data = read(gzip.compress(ROWS.encode()), "4", ["2", "3"], name="table.csv.gz")
    np.testing.assert_array_equal([data["2"], data["3"], data], [LON, LAT, TEMP])


def test_units_come_from_the_heading_or_their_row(read):
    assert read(SAME["words as names"]).attrs["units"] == "°C"
    assert read(SAME["units"]).attrs["units"] == "m"


def test_degrees_west_count_westward(read):
    data = read("lon (°W),lat,v\n97.5,30,1.5\n98,31,2\n", "v")
    np.testing.assert_array_equal(data.lon, [-97.5, -98])


@pytest.mark.parametrize("word", ["", "NA", "n/a", "NaN", "-", "NULL", "#N/A", "#DIV/0!", "M", "inf"])
@pytest.mark.parametrize("row", [0, 1, 3])
def test_words_for_missing(read, word, row):
    values = read(CLEAN.replace(f",{TEMP[row]}\n", f",{word}\n")).values
    np.testing.assert_array_equal(np.where(np.isfinite(values), values, 7), [*TEMP[:row], 7, *TEMP[row + 1 :]])


REFUSED = {
    "": "is empty",
    HEADER: "no rows of numbers",
    ROWS: "no header.*by number",
    CLEAN.replace("46.2", "46,2"): "Line 3 has 5 fields.*decimal point",
    CLEAN.replace("3.25", "ca. 3"): "Line 3 has 'ca. 3' in column 'air_temp'.*--skip-bad-rows",
    CLEAN.replace("-1.5", "cold"): "Line 2 has 'cold'",
    CLEAN.replace(",", " ").replace("46.2 ", ""): "Line 3 has 3 fields",
    CLEAN.replace("Zürich", '"Zürich'): "quotation mark",
    CLEAN.replace("air_temp", "t2m"): "no column 'air_temp'.*'t2m'",
    CLEAN.replace("name", "air_temp"): "air_temp.*column 1",
    CLEAN.replace("lon,lat", "a,b"): "--coords",
    CLEAN.replace("3.25", "-9999"): "-9999.*--missing=-9999",
    "x;y;air_temp\n1;2;1,250\n2;3;2,500\n": "Line 2 has '1,250'.*--decimal",
    "x;y;air_temp\n1,5;2;1.250\n2,5;3;2.500\n": "Line 2 has '1.250'.*--decimal",
    "date,air_temp\n01/02/2024,1\n02/02/2024,2\n": "Line 2.*--date-order",
    "date,air_temp\n2024-02-28,1\n2024-02-30,2\n": "Line 3.*not a date",
    "PK\x03\x04" + CLEAN: "spreadsheet.*CSV",
}


@pytest.mark.parametrize("content", REFUSED, ids=list(REFUSED.values()))
def test_doubt_is_an_error_that_names_its_cause(read, content):
    with pytest.raises(InputError, match=REFUSED[content]):
        read(content)


def test_options_settle_the_doubt(read):
    ambiguous = "x;y;air_temp\n1;2;1,250\n2;3;2,500\n"
    assert read(ambiguous, decimal=",").values.tolist() == [1.25, 2.5]
    assert read(ambiguous, decimal=".").values.tolist() == [1250, 2500]
    coded = CLEAN.replace("3.25", "-9999")
    assert np.isnan(read(coded, missing=("-9999",))[1])
    assert read(coded, missing=("none",))[1] == -9999
    assert np.isnan(read(CLEAN.replace("3.25", "Trace"), missing=("trace",))[1])
    assert read("经度,y,v\n1,2,3\n4,5,6\n".encode("gbk"), "v", ["经度"], encoding="gbk")["经度"][1] == 4
    with pytest.warns(UserWarning, match="1 row.*skipped.*line 3"):
        assert read(CLEAN.replace("46.2", "46,2"), skip_bad_rows=True).size == 3


@pytest.mark.parametrize(
    ("first", "second", "order"),
    [
        ("2024-02-01", "2024-02-13T06:30", None),
        ("2024-02-01T01:00+01:00", "2024-02-13T01:30:00-0500", None),
        ("01/02/2024", "13/02/2024 06:30", None),
        ("2/1/2024", "2/13/2024 6:30 AM", None),
        ("01.02.2024", "13.02.2024 06:30", None),
        ("2024/02/01", "2024/2/13 6:30", None),
        ("1 Feb 2024", "February 13, 2024 06:30", None),
        ("20240201", "202402130630", None),
        ("01/02/24", "13/02/24 06:30", "dmy"),
    ],
)
def test_dates(read, first, second, order):
    data = read(f"Date;air_temp\n{first};1\n{second};2\n;3\n", date_order=order)
    np.testing.assert_array_equal(data.date, np.array(["2024-02-01", "2024-02-13T06:30", "NaT"], "M8[s]"))


def test_a_time_of_day_joins_its_date(read):
    data = read('"Date","Time (GMT)","air_temp"\n"2021/01/01","00:06","1"\n"2021/01/02","23:54","2"\n')
    np.testing.assert_array_equal(data.date, np.array(["2021-01-01T00:06", "2021-01-02T23:54"], "M8[s]"))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    cells=st.lists(st.tuples(*[st.integers(-(10**6), 10**6)] * 3), min_size=1, max_size=6),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|,"]),
)
def test_any_numbers_survive_any_dialect(tmp_path_factory, cells, dialect):
    separator, mark = dialect
    expected = np.array(cells) / 100
    lines = [["x", "y", "v"], *([f"{v:.2f}".replace(".", mark) for v in row] for row in expected)]
    path = tmp_path_factory.mktemp("table") / "table.txt"
    path.write_text("\n".join(map(separator.join, lines)))
    data = Reader(ReadOptions(missing=("none",)), "").read([str(path)], "v").data
    np.testing.assert_array_equal(np.column_stack([data.x, data.y, data]), expected)


def test_a_large_table_streams(read, monkeypatch):
    monkeypatch.setattr(text, "BATCH_CELLS", 300)
    monkeypatch.setattr(tables, "IN_MEMORY_CELLS", 600)
    frame = pd.DataFrame(np.random.default_rng(0).random((1000, 3)), columns=["x", "y", "v"])
    data = read(frame.to_csv(index=False) + "Total,1.5,2\n", "v")
    assert max(data.chunks[0]) <= 120
    np.testing.assert_array_equal(np.column_stack([data.x, data.y, data]), frame)


@pytest.mark.parametrize("form", [form for form in SAME if isinstance(SAME[form], str)])
def test_long_tables_read_like_short_ones(read, monkeypatch, form):
    monkeypatch.setattr(text, "BATCH_CELLS", 1)
    lines = SAME[form].splitlines(keepends=True)
    plain = next(i for i, line in enumerate(lines) if "Lugano" in line)
    data = read("".join([*lines[:plain], *[lines[plain]] * 100, *lines[plain:]]))
    np.testing.assert_array_equal(data, [*TEMP[:2], *[TEMP[2]] * 100, *TEMP[2:]])


def test_an_error_deep_in_a_long_table_names_its_line(read, monkeypatch):
    monkeypatch.setattr(text, "BATCH_CELLS", 1000)
    with pytest.raises(InputError, match="Line 1202 has 'warm'"):
        read(HEADER + ROWS * 300 + "Sion,7.3,46.2,warm\n" + ROWS * 300)


def test_globs_join_parquet_and_text(tmp_path):
    frame = pd.DataFrame({"Lon": LON, "Lat": LAT, "v": TEMP, "site": list("abcd")})
    frame[:2].to_parquet(tmp_path / "a.parquet", row_group_size=1)
    frame[2:].rename(columns={"Lon": "longitude"}).to_csv(tmp_path / "b.csv")
    data = Reader(ReadOptions(), "").read([str(tmp_path / "*")], "v").data
    np.testing.assert_array_equal([data.lon, data.lat, data], [LON, LAT, TEMP])
    with pytest.raises(InputError, match="'site' has the type"):
        Reader(ReadOptions(), "").read([str(tmp_path / "a.parquet")], "site")
