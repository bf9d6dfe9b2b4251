"""Each flag changes what it claims to, or is refused."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from oracle import DenseGP, Spec

import dnsgp
from dnsgp.cli import main

FIXED = "--nu 1.5 --length-scale 3 --amplitude 2 --noise-std 0.1"
POINTS = np.column_stack([axis.ravel() for axis in np.meshgrid(np.arange(9.0), np.arange(8.0))])
VALUES = (np.cos(POINTS[:, 0] / 2) + POINTS[:, 1] / 4 + np.random.default_rng(0).normal(0, 0.05, 72)).round(4)
ERRORS, SEEN = np.linspace(0.02, 1, 72).round(3), np.arange(72) % 5 != 2
TABLE = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "v": np.where(SEEN, VALUES, np.nan), "err": ERRORS})
every_command = pytest.mark.parametrize("command", ["grid", "fill", "fit"])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("in.csv", index=False)
    TABLE[["x", "y"]].to_csv("at.csv", index=False)


def run(line, fails=False):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert bool(result.exit_code) == fails, result.output
    return result.output


def estimate(command, flags, output=""):
    """The rows that a command gives at the table's own points. ``output`` holds flags of the step that writes them."""
    if command == "fit":
        run(f"fit in.csv --value v -o model.zarr --overwrite {flags}")
        run(f"predict model.zarr at.csv -o out.csv --overwrite {output}")
    else:
        run(
            f"{command} in.csv --value v -o out.csv --overwrite {flags} {output}"
            + " --like at.csv" * (command == "grid")
        )
    return pd.read_csv("out.csv")


def oracle(nu=1.5, length=3.0, amplitude=2.0, noise=0.1, trend="constant", seen=SEEN, **more):
    return DenseGP(Spec(nu, length, amplitude, **more), POINTS[seen], VALUES[seen], noise, trend)


def assert_gaps_match(rows, exact, noise=0.0, gaps=~SEEN):
    np.testing.assert_allclose(rows.v[gaps], exact.mean(POINTS[gaps]), atol=2e-4)
    np.testing.assert_allclose(rows.v_std[gaps], np.hypot(exact.std(POINTS[gaps]), noise), rtol=1e-3)


def test_every_flag_has_a_test():
    here = Path(__file__)
    others = ("test_commands.py", "test_maps.py", "../inputs/test_dask_inputs.py")
    text = "".join(path.read_text() for path in (here, *(here.parent / name for name in others)))
    flags = {flag for command in main.commands.values() for option in command.params for flag in option.opts}
    assert not {flag for flag in flags if flag.startswith("--")} - set(re.findall(r"--[a-z-]+", text))


@pytest.mark.parametrize(
    ("flags", "meaning"),
    [
        (f"{FIXED} --nu 0.5", {"nu": 0.5}),
        (f"{FIXED} --amplitude 0.3", {"amplitude": 0.3}),
        (f"{FIXED} --noise-std 0.8", {"noise": 0.8}),
        (f"{FIXED} --trend none", {"trend": None}),
        (f"{FIXED} --trend linear", {"trend": "linear"}),
        (FIXED.replace("scale 3", "scale 5 2"), {"length": 1.0, "anisotropy": np.diag([25.0, 4])}),
        (FIXED.replace("scale 3", "scale 400 --geometry sphere"), {"length": 400.0, "geometry": "sphere"}),
        (FIXED.replace("--noise-std 0.1", "--noise err"), {"noise": ERRORS[SEEN]}),
        (FIXED.replace("--noise-std 0.1", "--noise in.csv:err"), {"noise": ERRORS[SEEN]}),
    ],
    ids=["nu", "amplitude", "noise-std", "no trend", "linear", "lengths", "sphere", "noise", "noise file"],
)
def test_model_flags_give_the_model_that_they_name(flags, meaning):
    assert_gaps_match(estimate("grid", flags), oracle(**meaning))


@every_command
def test_every_command_takes_the_model_flags(command):
    flags = "--nu 0.5 --length-scale 400 --amplitude 0.3 --noise err --trend linear --geometry sphere"
    assert_gaps_match(estimate(command, flags), oracle(0.5, 400.0, 0.3, ERRORS[SEEN], "linear", geometry="sphere"))


@every_command
def test_include_noise(command):
    assert_gaps_match(estimate(command, FIXED, output="--include-noise"), oracle(), 0.1)


def test_outliers():
    TABLE.assign(v=TABLE.v.mask(TABLE.index == 31, 512.5)).to_csv("in.csv", index=False)
    assert estimate("fill", f"{FIXED} --outliers keep").v[32] > 30
    seen = SEEN & (TABLE.index != 31)
    assert_gaps_match(estimate("fill", f"{FIXED} --outliers drop"), oracle(seen=seen), gaps=~seen)


def test_circular():
    TABLE.assign(v=(TABLE.v - 1) % 360).to_csv("in.csv", index=False)
    found = estimate("fit", f"{FIXED} --circular 360").v[~SEEN]
    np.testing.assert_allclose(found, (oracle().mean(POINTS[~SEEN]) - 1) % 360, atol=0.01)


def test_stationary(random):
    x = np.sort(random.random(400))
    pd.DataFrame({"x": x, "v": np.sin(3 / (x + 0.06)) + random.normal(0, 0.03, 400)}).to_csv("in.csv", index=False)
    for flag in ("", "--stationary"):
        said = run(f"plan in.csv --value v --nu 2.5 {flag}")
        assert bool(re.search(r"learned .*length_scale=\d", said)) == bool(flag)


def test_solver_tol_and_store():
    errors = []
    for tol in (0.1, 1e-6):
        said = run(f"fill in.csv --value v {FIXED} -o {tol}.csv --solver iterative --tol {tol} --store work{tol}")
        errors.append(float(re.search(r"solved +iterative.*estimated error (\S+)", said)[1]))
        assert list(Path(f"work{tol}").rglob("zarr.json"))
    assert errors[1] <= 1e-6 < errors[0] <= 0.1


def test_plan_follows_the_flags_and_writes_nothing():
    said = run(f"plan in.csv --value v {FIXED} --solver iterative --store work")
    assert "iterative" in said
    assert "as asked" in said
    assert sorted(os.listdir()) == ["at.csv", "in.csv"]


@pytest.mark.parametrize(
    ("start", "flags", "x", "y"),
    [
        (f"grid in.csv --value v {FIXED}", "--spacing 4", [0, 4, 8], [0, 4, 8]),
        (f"grid in.csv --value v {FIXED}", "--spacing 8 4 --region 0 8 1 5", [0, 8], [1, 5]),
        ("predict model.zarr", "--spacing 1 --region -1 1 2 3", [-1, 0, 1], [2, 3]),
    ],
)
def test_spacing_and_region(start, flags, x, y):
    if "predict" in start:
        run(f"fit in.csv --value v {FIXED} -o model.zarr")
    run(f"{start} {flags} --output out.csv")
    rows = pd.read_csv("out.csv")
    assert (sorted(set(rows.x)), sorted(set(rows.y))) == (x, y)
    np.testing.assert_allclose(rows.v, oracle().mean(rows[["x", "y"]].to_numpy()), atol=2e-4)


def test_coords_name_the_columns_of_the_data_and_of_the_targets():
    TABLE.rename(columns={"x": "p", "y": "q"}).assign(x=1.0, y=ERRORS).to_csv("in.csv", index=False)
    pd.DataFrame({"b": POINTS[:, 1], "a": POINTS[:, 0]}).to_csv("at.csv", index=False)
    assert_gaps_match(estimate("fit", f"{FIXED} --coords p q", output="--coords a b"), oracle())


@pytest.mark.parametrize("flag", ["--where wet", "--where mask.nc:wet", "--where-observed"])
def test_masks_limit_the_cells_that_are_filled(flag):
    grid = TABLE.set_index(["y", "x"]).v.to_xarray()
    wet = (grid.x > 3).astype("i1")
    xr.Dataset({"v": xr.concat([grid, grid.fillna(0).where(wet)], "day"), "wet": wet}).to_netcdf("in.nc")
    wet.rename("wet").to_netcdf("mask.nc")
    run(f"fill in.nc --value v {FIXED} {flag} -o out.nc")
    found = xr.load_dataset("out.nc").isel(day=0)
    assert_gaps_match(found.to_dataframe(["y", "x"]), oracle(), gaps=~SEEN & (POINTS[:, 0] > 3))
    np.testing.assert_array_equal(found.v[:, :4], grid[:, :4])


@pytest.mark.parametrize(
    ("flag", "written"),
    [
        ("--missing 1.25", {"na_rep": "1.25"}),
        ("--missing broken", {"na_rep": "broken"}),
        ("--separator ~", {"sep": "~"}),
        ("--encoding cp500", {"encoding": "cp500"}),
    ],
)
def test_reading_flags_make_a_table_readable(flag, written):
    TABLE.to_csv("in.csv", index=False, **written)
    assert_gaps_match(estimate("grid" if "missing" in flag else "fill", f"{FIXED} {flag}"), oracle())


def test_decimal():
    Path("in.csv").write_text("x;v\n1;1,250\n2;2,500\n3;3,750\n")
    assert list(estimate("fill", f"{FIXED} --decimal comma").v) == [1.25, 2.5, 3.75]
    assert list(estimate("fill", f"{FIXED} --decimal point").v) == [1250, 2500, 3750]


@pytest.mark.parametrize(("order", "first"), [("dmy", "2019-04-03"), ("mdy", "2019-03-04")])
def test_date_order(order, first):
    Path("in.csv").write_text("date,v\n03/04/2019,1\n04/04/2019,2\n05/04/2019,4\n")
    assert estimate("fill", f"{FIXED} --date-order {order}").date[0].startswith(first)


def test_skip_bad_rows():
    lines = Path("in.csv").read_text().splitlines()
    Path("in.csv").write_text("\n".join([*lines[:30], "3.5,oops,9,1", *lines[30:]]))
    assert "oops" in run(f"fit in.csv --value v {FIXED} -o model.zarr", fails=True)
    assert_gaps_match(estimate("grid", f"{FIXED} --skip-bad-rows"), oracle())


@pytest.mark.parametrize("line", ["fill -o out.csv", "fit -o model.zarr"])
def test_overwrite(line):
    run(f"{line} in.csv --value v {FIXED}")
    assert "overwrite" in run(f"{line} in.csv --value err {FIXED}", fails=True)
    run(f"{line} in.csv --value err {FIXED} --overwrite")
    assert "err_std" in (pd.read_csv("out.csv") if "fill" in line else dnsgp.load("model.zarr").grid(spacing=4))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fill --noise err", "--noise-std"),
        ("fill --memory-limit 1kB --solver dense", "memory"),
        ("fill --memory-limit plenty", "--memory-limit"),
        ("fill --workers 0", "--workers"),
        ("fill --circular -1", "--circular"),
        ("fill --tol 0", "tol"),
        ("fill --where-observed", "compares slices"),
        ("fill --spacing 1", "--spacing"),
        ("fill --plot map.txt", ".png"),
        ("fit --include-noise", "--include-noise"),
        ("grid --like at.csv --region 0 1 0 1", "either a template"),
        ("grid --like at.csv --spacing 1", "either a template"),
    ],
)
def test_flags_that_cannot_apply_are_refused(line, message):
    assert message in run(f"{line} --value v in.csv {FIXED} -o out.zarr", fails=True)
    assert sorted(os.listdir()) == ["at.csv", "in.csv"]


def test_background_and_regions():
    guess, east = POINTS[:, 0] ** 2 / 20, POINTS[:, 0] > 4
    TABLE.assign(guess=guess, basin=np.where(east, "east", "west")).to_csv("in.csv", index=False)
    found = estimate("fill", f"{FIXED} --background guess --regions basin")
    for part in (east, ~east):
        exact = DenseGP(Spec(1.5, 3.0, 2.0), POINTS[SEEN & part], (VALUES - guess)[SEEN & part], 0.1)
        gaps = ~SEEN & part
        np.testing.assert_allclose(found.v[gaps], exact.mean(POINTS[gaps]) + guess[gaps], atol=2e-4)


def test_groups_static_and_period():
    orbit = np.arange(72) % 7
    TABLE.assign(v=TABLE.v + orbit, orbit=[f"pass{k}" for k in orbit]).to_csv("in.csv", index=False)
    assert np.std((estimate("fill", "--groups orbit").v - VALUES - orbit)[~SEEN]) < 0.15
    said = run("plan in.csv --value v --static --period 4")
    assert "Static(" in said
    assert "period=4" in said
    assert "Static(" not in run("plan in.csv --value v --no-static --period no")
