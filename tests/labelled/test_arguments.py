"""Each argument of the accessor and of its model changes what it claims to, or is refused."""

import numpy as np
import pytest
import xarray as xr
from oracle import DenseGP, Spec, rms

import dnsgp
from dnsgp.errors import InputError, TooLargeError

LON, LAT = np.arange(9.0), np.arange(40.0, 48)
CELLS = np.column_stack([axis.ravel() for axis in np.meshgrid(LON, LAT)])
SEEN = np.arange(72) % 5 != 2
VALUES = np.sin(CELLS[:, 0] / 2) + CELLS[:, 1] / 4 + np.random.default_rng(0).normal(0, 0.05, 72)
DATA = xr.DataArray(np.where(SEEN, VALUES, np.nan).reshape(8, 9), {"lat": LAT, "lon": LON}, name="u")
FIXED = {"nu": 1.5, "length_scale": 300.0, "amplitude": 2.0, "noise_std": 0.1}
GP = dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=300.0, amplitude=2.0), 0.1, geometry="sphere")
NOISE = DATA.copy(data=np.linspace(0.02, 1, 72).reshape(8, 9))
METRIC = np.array([[2, 0.5], [0.5, 1.0]])
every_method = pytest.mark.parametrize("method", ["fill", "grid", "fit"])
eager_and_lazy = pytest.mark.parametrize("data", [DATA, DATA.chunk(lat=4)], ids=["eager", "lazy"])
every_route = pytest.mark.parametrize(
    ("method", "data"), [("fill", DATA), ("grid", DATA.chunk(lat=4)), ("fit", DATA)], ids=["fill", "lazy grid", "fit"]
)


def call(method, data=DATA, **arguments):
    """The result on the data's own cells."""
    if method == "fit":
        return data.dnsgp.fit(**arguments).grid(like=data)
    return data.dnsgp.fill(**arguments) if method == "fill" else data.dnsgp.grid(like=data, **arguments)


def oracle(nu=1.5, length_scale=300.0, amplitude=2.0, noise_std=0.1, trend="constant", seen=SEEN, **more):
    spec = Spec(nu, length_scale, amplitude, more.get("anisotropy"), more.get("geometry", "sphere"))
    return DenseGP(spec, CELLS[seen], VALUES[seen], np.broadcast_to(noise_std, (8, 9)).ravel()[seen], trend)


def assert_gaps_match(found, exact, noise=0.0, gaps=~SEEN):
    found = found.compute()
    np.testing.assert_allclose(found.u.values.ravel()[gaps], exact.mean(CELLS[gaps]), atol=2e-4)
    np.testing.assert_allclose(found.u_std.values.ravel()[gaps], np.hypot(exact.std(CELLS[gaps]), noise), rtol=1e-3)


@every_method
@pytest.mark.parametrize(
    "change",
    [
        {"nu": 0.5},
        {"length_scale": 120.0},
        {"amplitude": 0.3},
        {"noise_std": 0.7},
        {"noise_std": NOISE},
        {"trend": None},
        {"trend": "linear"},
        {"geometry": "euclidean", "length_scale": 3.0},
        {"anisotropy": METRIC, "geometry": "euclidean", "length_scale": 3.0},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_given_parameter_is_the_one_used(method, change):
    assert_gaps_match(call(method, **FIXED | change), oracle(**change))


@every_route
@pytest.mark.parametrize("noise", [NOISE.values, NOISE.T.chunk(3)], ids=["plain", "dask"])
def test_noise_for_each_observation_replaces_that_of_gp(method, data, noise):
    assert_gaps_match(call(method, data, gp=GP, noise_std=noise), oracle(noise_std=NOISE))


@pytest.mark.parametrize("given", [{"nu": 0.5}, {"length_scale": 222.0}, {"amplitude": 3.0}], ids=str)
def test_learning_keeps_what_is_given(given):
    gp = DATA.dnsgp.fit(**{"nu": 1.5} | given, noise_std=0.2, trend="linear", stationary=True).gp
    assert {name: getattr(gp.kernel, name) for name in given} == given
    assert (gp.noise_std, gp.trend) == (0.2, "linear")


@every_method
def test_coords_choose_the_axes_and_leave_the_rest_as_slices(method):
    data = DATA.rename(lon="a", lat="b")
    arguments = FIXED | {"length_scale": 3.0}
    assert_gaps_match(call(method, data, coords=["a", "b"], **arguments), oracle(geometry="euclidean", **arguments))
    row = DenseGP(Spec(1.5, 3.0, 2.0), LON[SEEN[:9]], VALUES[:9][SEEN[:9]], 0.1)
    assert call(method, data, coords="a", **arguments).u[0, 2].item() == pytest.approx(row.mean(LON[2:3])[0], abs=1e-4)


@eager_and_lazy
@pytest.mark.parametrize("include_noise", [False, True])
def test_include_noise_widens_the_std_alone(data, include_noise):
    model, option, exact = data.dnsgp.fit(GP), {"include_noise": include_noise}, oracle()
    direct = [call(method, data, gp=GP, **option) for method in ("fill", "grid")]
    for found in (*direct, model.fill(**option), model.grid(like=data, **option)):
        assert_gaps_match(found, exact, 0.1 * include_noise)
        assert ("new observation" in found.u_std.long_name) == include_noise
    for predictor in (model, GP.fit(CELLS[SEEN], VALUES[SEEN])):
        mean, std = predictor.predict(CELLS, return_std=True, **option)
        np.testing.assert_allclose(std, np.hypot(exact.std(CELLS), 0.1 * include_noise), rtol=1e-3)
        np.testing.assert_allclose([mean, predictor.predict(CELLS)], [exact.mean(CELLS)] * 2, atol=2e-4)


@eager_and_lazy
def test_where_limits_the_cells_that_are_filled(data):
    for found in (data.dnsgp.fill(GP, where=data.lon > 3), data.dnsgp.fit(GP).fill(where=data.lon > 3)):
        assert_gaps_match(found, oracle(), gaps=~SEEN & (CELLS[:, 0] > 3))
        np.testing.assert_array_equal(found.u[:, :4], DATA[:, :4])


@pytest.mark.parametrize(
    ("arguments", "lon", "lat"),
    [
        ({"spacing": 4}, [0, 4, 8], [40, 44, 48]),
        ({"spacing": (8, 4)}, [0, 8], [40, 44, 48]),
        ({"spacing": 0.5, "region": (1, 2, 41, 41.5)}, [1, 1.5, 2], [41, 41.5]),
        ({"like": xr.Dataset(coords={"lat": [45.5, 41], "lon": [7, 0.5]})}, [7, 0.5], [45.5, 41]),
    ],
)
def test_spacing_region_and_like_choose_the_grid(arguments, lon, lat):
    for found in (DATA.dnsgp.grid(GP, **arguments), DATA.dnsgp.fit(GP).grid(**arguments)):
        assert (list(found.lon), list(found.lat)) == (lon, lat)
        rows = found.to_dataframe().reset_index()
        np.testing.assert_allclose(rows.u, oracle().mean(rows[["lon", "lat"]].to_numpy()), atol=2e-4)


@every_route
def test_outliers_are_kept_unless_dropped(method, data):
    wild = data.where((data.lon != 4) | (data.lat != 43), 500)
    assert rms(call(method, wild, gp=GP, outliers="keep").u.values.ravel() - VALUES) > 30
    with pytest.warns(UserWarning, match="is 500 .* dropped"):
        found = call(method, wild, gp=GP, outliers="drop").compute()
    seen = SEEN & (np.arange(72) != 31)
    assert_gaps_match(found, oracle(seen=seen), gaps=~seen)


@every_method
def test_circular_makes_whole_turns_irrelevant(method):
    turned = DATA + 50 * (LON % 2)
    found = [call(method, one, gp=GP, circular=50).u.values.ravel() for one in (DATA, turned)]
    np.testing.assert_allclose(found[1][~SEEN], found[0][~SEEN], atol=1e-6)
    np.testing.assert_allclose(found[0][~SEEN], oracle().mean(CELLS[~SEEN]), atol=0.02)


@every_route
def test_solver_and_store_reach_the_fit(method, data, tmp_path):
    found = call(method, data, gp=GP, solver="iterative", store=tmp_path)
    np.testing.assert_allclose(found.u.values.ravel()[~SEEN], oracle().mean(CELLS[~SEEN]), atol=1e-3)
    assert any('"iterative"' in file.read_text() for file in tmp_path.rglob("zarr.json"))


def test_tol_sets_the_error_that_is_reached():
    loose, tight = (DATA.dnsgp.fit(GP, solver="iterative", tol=tol) for tol in (0.1, 1e-6))
    assert tight.report.estimated_error <= 1e-6 < loose.report.estimated_error <= 0.1
    assert rms(tight.predict(CELLS) - oracle().mean(CELLS)) <= 1e-6 * VALUES.std()


@every_method
def test_memory_limit_refuses_what_would_not_fit(method):
    with pytest.raises(TooLargeError):
        call(method, gp=GP, solver="dense", memory_limit="1kB")


@every_method
@pytest.mark.parametrize("progress", [True, False])
def test_progress_shows_or_hides_the_bar(method, progress, capsys):
    call(method, xr.concat([DATA, DATA.where(DATA.lon > 0)], "day"), gp=GP, progress=progress, coords=["lon", "lat"])
    assert ("slices" in capsys.readouterr().err) == progress


def test_stationary_and_seed_reach_learning(random):
    x = np.sort(random.random(400))
    series = xr.DataArray(np.sin(3 / (x + 0.06)) + random.normal(0, 0.03, 400), {"x": x})
    assert callable(series.dnsgp.fit(nu=2.5).gp.kernel.length_scale)
    lengths = [series.dnsgp.fit(nu=2.5, stationary=True, seed=seed).gp.kernel.length_scale for seed in (1, 1, 2)]
    assert float(lengths[0]) == lengths[1] != lengths[2]


@every_method
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *[({"gp": GP, name: value}, f"fixes '{name}'") for name, value in FIXED.items()],
        *[({"gp": GP, name: 1}, f"fixes '{name}'") for name in ("anisotropy", "stationary", "trend", "seed")],
        ({"gp": GP, "geometry": "euclidean"}, "fixes 'geometry'"),
        ({"gp": GP.kernel}, "gp must be"),
        ({"lengthscale": 3}, "no option 'lengthscale'"),
        ({"coords": ["lon", "depth"]}, "'depth'"),
        ({"noise_std": NOISE[:4]}, "noise_std must have the data's own coordinates"),
        ({"noise_std": NOISE.expand_dims(run=2)}, "'run'"),
        ({"gp": GP, "noise_std": -NOISE}, "noise_std"),
        *[({name: "some"}, name) for name in ("geometry", "solver", "outliers", "circular", "tol", "trend")],
        *[({name: "some"}, name) for name in ("stationary", "seed")],
        *[(FIXED | {name: "some"}, name) for name in ("memory_limit", "include_noise")],
    ],
)
def test_what_cannot_be_used_is_refused(method, arguments, message):
    with pytest.raises(InputError, match=message):
        call(method, **arguments)


@pytest.mark.parametrize("arguments", [{}, {"like": DATA, "spacing": 1}, {"like": DATA, "region": (0, 1, 40, 41)}])
def test_exactly_one_grid_must_be_named(arguments):
    with pytest.raises(InputError, match="either a template"):
        DATA.dnsgp.grid(GP, **arguments)


def test_save_replaces_a_model_only_if_told_to(tmp_path):
    (DATA + 1).dnsgp.fit(GP).save(path := tmp_path / "model.zarr")
    with pytest.raises(dnsgp.Error, match="overwrite"):
        DATA.dnsgp.fit(GP).save(path)
    DATA.dnsgp.fit(GP).save(path, overwrite=True)
    assert_gaps_match(dnsgp.load(path).grid(like=DATA), oracle())


def test_plot_shows_the_slice_that_is_named():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    model = DATA.expand_dims(level=[850, 500]).dnsgp.fit(GP)
    figure = model.plot(model.fill(), level=1)
    pyplot.close(figure)
    assert "level = 500" in figure.get_suptitle()
    with pytest.raises(InputError, match="level"):
        model.plot(model.fill(), depth=1)
