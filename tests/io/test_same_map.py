"""A table saved with another separator, encoding, letter case or spelling of dates gives the same map."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from dnsgp.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*not UTF-8:UserWarning")

DATES = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%d %b %Y", "%d-%b-%y", "%Y%m%d", "%Y/%m/%d 00:00"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850", "mac-roman"]


def survey():
    random = np.random.default_rng(3)
    table = pd.DataFrame(random.uniform([6, 46], [8, 47], (8, 2)).round(4), columns=["lon", "lat"])
    table.insert(0, "site", ["Zürich", "Genève", "Neuchâtel", "St. Gallen"] * 2)
    table = table.merge(pd.Series(pd.to_datetime(["1968-12-02", "1968-12-27", "1969-01-09"]), name="date"), how="cross")
    return table.assign(rain=random.uniform(0, 30, 24).round(1))


def map_of(folder, table, **saving):
    table.to_csv(folder / "in.csv", index=False, **saving)
    model = "--nu 1.5 --length-scale 90 90 20 --amplitude 9 --noise-std 1 --spacing 0.5 0.5 10"
    flags = f"--value rain --coords lon lat date {model} --overwrite".split()
    result = CliRunner().invoke(main, ["grid", str(folder / "in.csv"), *flags, "-o", str(folder / "out.nc")])
    assert result.exit_code == 0, result.output
    return xr.load_dataset(folder / "out.nc").rain


@pytest.fixture(scope="module")
def clean_map(tmp_path_factory):
    return map_of(tmp_path_factory.mktemp("clean"), survey())


@pytest.mark.parametrize("seed", range(16))
def test_the_map_does_not_depend_on_how_the_table_was_saved(tmp_path, clean_map, seed):
    random = np.random.default_rng(seed)
    separator, decimal = random.choice([",.", ";.", ";,", "\t.", "\t,", "|.", " ."])
    table = survey().rename(columns=random.choice([str.lower, str.upper, str.title]))
    found = map_of(
        tmp_path,
        table,
        sep=separator,
        decimal=decimal,
        encoding=ENCODINGS[seed % len(ENCODINGS)],
        date_format=DATES[seed % len(DATES)],
        lineterminator=str(random.choice(["\n", "\r\n"])),
    )
    xr.testing.assert_allclose(found, clean_map, rtol=1e-9)
