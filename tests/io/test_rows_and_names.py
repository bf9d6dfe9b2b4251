"""Every row and every name of a text table survives, or the error names the cause."""

import csv
import datetime
import sqlite3
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dnsgp.errors import InputError
from dnsgp.io import text
from dnsgp.io.writing import write_result

pytestmark = pytest.mark.filterwarnings("ignore:.*(not UTF-8|row\\(s\\)|continue the row):UserWarning")


def sites(names):
    count = np.arange(len(names))
    return pd.DataFrame({"site": names, "x": count + 0.5, "y": count % 7 + 0.25, "v": count % 5 + 0.5})


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Иркутск", "Томск", "Вологда"]),
        ("koi8-r", ["Иркутск", "Томск", "Вологда"]),
        ("cp866", ["Иркутск", "Томск", "Вологда"]),
        ("cp1250", ["Białystok", "Częstochowa", "Świnoujście"]),
        ("cp1252", ["Düsseldorf", "Saarbrücken", "Görlitz"]),
        ("cp1253", ["Θεσσαλονίκη", "Ηράκλειο", "Καβάλα"]),
        ("cp1254", ["Eskişehir", "Elazığ", "Diyarbakır"]),
        ("cp1256", ["الإسكندرية", "أسوان", "بغداد"]),
        ("cp932", ["仙台", "福岡", "つくば"]),
        ("gbk", ["南京", "武汉", "哈尔滨"]),
        ("cp949", ["인천", "광주", "제주"]),
        ("utf-8", ["Sète", "B", "C"]),
        ("utf-16-le", ["Томск", "仙台", "C"]),
        ("utf-32", ["Томск", "仙台", "C"]),
    ],
)
def test_names_come_through_their_encoding(reader, encoding, names):
    sites(names * 3).to_csv("in.csv", index=False, encoding=encoding)
    assert list(reader().read(["in.csv"], "v", others=True).data.site.values) == names * 3


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8"])
def test_names_that_come_after_the_first_megabyte(reader, encoding):
    sites(["plain " * 20] * 10_000 + ["Иркутск", "Вологда"]).to_csv("in.csv.gz", index=False, encoding=encoding)
    assert reader().read(["in.csv.gz"], "v", others=True).data.site[-1] == "Вологда"


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
@pytest.mark.parametrize("units", ["µg/m³", "°C", "m³/s", "‰"])
def test_units_alone_are_not_taken_for_a_language(reader, units, encoding):
    Path("in.csv").write_text(f"x,y,w,v ({units})\n1,2,3,4\n2,3,4,5\n", encoding)
    assert f"v ({units})" in reader().read(["in.csv"], "w", others=True).source


def test_a_wrong_encoding_is_named(reader):
    sites(["Томск", "Омск"]).to_csv("in.csv", index=False, encoding="cp1251")
    with pytest.raises(InputError, match="--encoding"):
        reader(encoding="utf-8").read(["in.csv"], "v")


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("header", ["{}\n", "# A survey, 2 of 3\n# {}\n"])
@pytest.mark.parametrize("names", [["#7", "W8", "#9"], ["#7", "#8", "#9"], ["!Xai", "%a", "//b"]])
def test_names_that_start_like_comments(reader, names, header, separator):
    heading, *rows = sites(names * 2).to_csv(index=False, sep=separator).splitlines()
    Path("in.txt").write_text(header.format(heading) + "\n".join([*rows[:3], "# moved in 1987", *rows[3:]]))
    assert list(reader().read(["in.txt"], "v", others=True).data.site.values) == names * 2


def test_a_row_of_numbers_that_is_commented_out_stays_out(reader):
    Path("in.csv").write_text("x,y,v\n1,2,3\n#2,3,99\n3,4,5\n")
    with pytest.warns(UserWarning, match="left out as comments"):
        assert list(reader().read(["in.csv"], "v").data) == [3, 5]


def test_a_marked_number_among_numbered_rows_is_refused(reader):
    sites(["1", "#2", "3"]).to_csv("in.csv", index=False)
    with pytest.raises(InputError, match=r"Line 3 .*a name or a comment"):
        reader().read(["in.csv"], "v")
    assert reader(skip_bad_rows=True).read(["in.csv"], "v").data.size == 2


def test_line_breaks_in_remarks_survive_reading_and_writing(reader):
    remarks = ["a\rb", "a\nb", "a\r\nb", "end\r", 'say "a",\rb', "a\u2028b", "a\x0cb"]
    sites(remarks).to_csv("in.csv", index=False, lineterminator="\r\n")
    write_result(reader().read(["in.csv"], "v", others=True).data.to_dataset(), "out.csv", overwrite=False)
    with open("out.csv", newline="", encoding="utf-8") as file:
        assert [row["site"] for row in csv.DictReader(file)] == remarks


def write_heights(separator, heights):
    rows = [["x", "y", "h"], *([str(10 * i), str(i * i), height] for i, height in enumerate(heights))]
    Path("in.csv").write_text("\n".join(map(separator.join, rows)))


@pytest.mark.parametrize(
    ("separator", "heights"),
    [
        *((separator, ["870", "1.130", "995"]) for separator in ",;\t |"),
        *((separator, ["2.870", "-3.130", "2.995"]) for separator in ";\t"),
    ],
)
def test_points_that_may_mark_thousands_are_refused(reader, separator, heights):
    write_heights(separator, heights)
    with pytest.raises(InputError, match="--decimal"):
        reader().read(["in.csv"], "h")
    found = reader(decimal=",").read(["in.csv"], "h").data
    assert list(found) == [float(height.replace(".", "")) for height in heights]


@pytest.mark.parametrize("proof", ["0.125", "1.25", "1250", "1.250e3"])
def test_one_cell_proves_the_decimal_point(reader, proof):
    write_heights(";", ["870", "1.130", proof])
    assert reader().read(["in.csv"], "h").data[1] == 1.13


@pytest.mark.parametrize("first", [1958, 1993])
@pytest.mark.parametrize("form", ["%y,%m,%d", "%d/%m/%y", "%d-%b-%y", "%d.%m.%y"])
def test_two_digit_years_stay_in_sequence(reader, form, first):
    dates = pd.date_range(f"{first}-01-01", periods=40, freq="200D")
    header = "yy,mm,dd" if "," in form else "date"
    Path("in.csv").write_text(f"{header},v\n" + "".join(f"{date:{form}},{date.day}\n" for date in dates))
    np.testing.assert_array_equal(reader().read(["in.csv"], "v").data["time" if "," in form else "date"], dates)


def test_two_digit_years_on_both_sides_of_this_year_are_refused(reader):
    years = (datetime.date.today().year + np.arange(-3, 4)) % 100
    pd.DataFrame({"yy": years, "mm": 1, "v": np.arange(7)}).to_csv("in.csv", index=False)
    with pytest.raises(InputError, match="years with four digits"):
        reader().read(["in.csv"], "v")


@pytest.mark.parametrize("header", ["x,y,z", "ID,X,Y,Z", ",Easting,Northing,Z (m)", "year,month,x,y,z"])
def test_z_is_the_value_where_nothing_else_can_be(reader, header):
    width = header.count(",") + 1
    Path("in.csv").write_text(header + "\n" + "".join(",".join([str(i)] * width) + "\n" for i in range(1, 5)))
    assert reader().only_value("in.csv") == header.split(",")[-1]


@pytest.mark.parametrize("batch", [1, 10**6])
@pytest.mark.parametrize(
    ("header", "station", "continued"),
    [
        ("Cruise\tStation\tType\tlon\tlat\tBot. Depth [m]\tDepth [m]\tv", "A\t{0}\tC\t{0}.5\t40.5\t900\t", "\t" * 6),
        ("hole;x;y;top;v", "H{0};{0}.5;40.5;", ";;;"),
        ("hole,x,y,depth,v", "H{0},{0}.5,40.5,", "H{0},,,"),
        ("x,y,depth,v", "{0}.5,40.5,", ",,"),
    ],
)
def test_levels_of_a_profile_take_its_position(reader, monkeypatch, header, station, continued, batch):
    monkeypatch.setattr(text, "BATCH_CELLS", batch)
    lines = [header]
    for number in range(30):
        for depth in range(7):
            lines.append(f"{(continued if depth else station).format(number)}{depth}{continued[-1]}{depth / 2}")
    Path("in.txt").write_text("\n".join(lines))
    coords = ["lon", "lat"] if "lon" in header else ["x", "y"]
    data = reader().read(["in.txt"], "v", coords).data
    np.testing.assert_array_equal(data[coords[0]], np.repeat(np.arange(30) + 0.5, 7))


def test_sites_that_were_never_located_take_no_position(reader):
    table = sites(list("abcdefghijkl")).assign(height=np.random.default_rng(0).integers(100, 900, 12))
    table.loc[1::2, ["x", "y"]] = np.nan
    table.to_csv("in.csv", index=False)
    np.testing.assert_array_equal(reader().read(["in.csv"], "v").data.x, table.x)


def test_columns_that_only_some_files_have_are_kept(reader):
    sites(["a", "b"]).to_csv("1.csv", index=False)
    sites(["c", "d"]).assign(remark="wet").to_csv("2.csv", index=False)
    assert list(reader().read(["?.csv"], "v", others=True).data.remark.values) == ["", "", "wet", "wet"]


def test_an_archive_gives_its_one_table_and_never_the_first_of_several(reader):
    with zipfile.ZipFile("in.zip", "w") as archive:
        archive.writestr("README.txt", "Soil cores")
        archive.writestr("north.csv", "x,y,v\n1,2,3\n2,3,4\n")
    assert reader().read(["in.zip"], "v").data.size == 2
    with zipfile.ZipFile("in.zip", "a") as archive:
        archive.writestr("south.csv", "x,y,v\n1,-2,3\n")
    with pytest.raises(InputError, match=r"south\.csv.*Unpack"):
        reader().read(["in.zip"], "v")


def test_other_formats_are_named(reader):
    base = sqlite3.connect("GeoPackage")
    base.execute("CREATE TABLE cores (v REAL)")
    base.close()
    Path("shapefile").write_bytes((9994).to_bytes(4, "big") + bytes(96))
    Path("GRIB").write_bytes(b"GRIB\0\0\0\2" + bytes(50))
    Path("GeoJSON").write_text('{\n "type": "FeatureCollection", "features": []}')
    Path("binary file").write_bytes(np.arange(500.0).tobytes())
    for name in ("GeoPackage", "shapefile", "GRIB", "GeoJSON", "binary file"):
        with pytest.raises(InputError, match=f"This is .*{name}"):
            reader().read([name], "v")
