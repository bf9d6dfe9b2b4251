"""Real files that are awkward, in the folder that DNSGP_DATA names."""

import os
import re
from pathlib import Path

import pytest
from click.testing import CliRunner

from dnsgp.cli import main

pytestmark = pytest.mark.skipif("DNSGP_DATA" not in os.environ, reason="DNSGP_DATA is not set")


@pytest.mark.parametrize(
    ("name", "value", "status", "message"),
    [
        ("tables/479615.latlon.csv", "4", 1, "Line 3 has 5 fields"),
        ("tables/co2_mm_mlo.csv", "sdev", 1, "--missing=-9.99"),
        ("tables/CO-OPS_9415020_wl.csv", "preliminary", 1, "no observations"),
        ("tables/erddap_buoy.csv", "wtmp", 1, "one place.*--coords time"),
        ("tables/pw.dat", "pw", 0, "32 observations from 22.4 to 50.4"),
        ("tables/ogd-smn_meta_stations.csv", "station_height_masl", 0, "158 observations from 203 to 3571"),
        ("netcdf/95031812_sao.cdf", "SST", 1, "--missing=-9999"),
    ],
)
def test_plan(name, value, status, message):
    path = Path(os.environ["DNSGP_DATA"], name)
    result = CliRunner().invoke(main, ["plan", str(path), "--value", value, "--stationary"])
    assert result.exit_code == status
    assert re.search(message, result.output)
