"""Datasets, transforms and noise fields in the accessor, and their pictures."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from oracle import DenseGP, Spec
from scipy import stats

import dnsgp
from dnsgp.errors import InputError

SPEC = Spec(1.5, 3.0)
GP = dnsgp.GaussianProcess(SPEC.kernel(), 0.1)
COORDS = {"y": np.arange(7.0), "x": np.arange(8.0)}
CELLS = np.column_stack([axis.ravel() for axis in np.meshgrid(COORDS["x"], COORDS["y"])])
FIELDS = {"a": np.sin(CELLS[:, 0] / 2) + CELLS[:, 1] / 5, "b": np.cos(CELLS.sum(axis=1) / 3)}
SEEN = {"a": np.arange(56) % 5 != 0, "b": np.arange(56) % 3 != 0}
DATA = xr.Dataset(
    {name: (("y", "x"), np.where(SEEN[name], FIELDS[name], np.nan).reshape(7, 8)) for name in FIELDS},
    COORDS,
    {"title": "two fields"},
).assign(label="kept", row_weight=("y", np.arange(7.0)))


def exact(name, noise=0.1, **more):
    return DenseGP(SPEC, CELLS[SEEN[name]], FIELDS[name][SEEN[name]], noise, **more)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_dataset_is_filled_and_the_rest_kept(lazy):
    data = DATA.assign(quality=DATA.a.isnull().astype(int).assign_attrs(flag_values=[0, 1]))
    filled = (data.chunk(x=4) if lazy else data).dnsgp.fill(GP).compute()
    assert set(filled) == {*data, "a_std", "b_std"}
    assert filled.attrs["title"] == "two fields"
    xr.testing.assert_equal(filled[["label", "row_weight", "quality"]], data[["label", "row_weight", "quality"]])
    for name, seen in SEEN.items():
        expected = np.where(seen, FIELDS[name], exact(name).mean(CELLS))
        np.testing.assert_allclose(filled[name].values.ravel(), expected, atol=1e-6)


def test_a_table_is_gridded_onto_one_grid():
    columns = {name: DATA[name].values.ravel() for name in FIELDS} | {"x": CELLS[:, 0], "y": CELLS[:, 1]}
    result = xr.Dataset({name: ("row", column) for name, column in columns.items()}).assign(label="kept")
    result = result.dnsgp.grid(GP, spacing=1)
    assert set(result) == {"a", "a_std", "b", "b_std", "label"}
    for name in FIELDS:
        np.testing.assert_allclose(result[name].values.ravel(), exact(name).mean(CELLS), atol=1e-6)
        np.testing.assert_allclose(result[f"{name}_std"].values.ravel(), exact(name).std(CELLS), atol=1e-6)


@pytest.mark.parametrize("by_name", [False, True])
def test_covariates_masks_and_errors_are_not_modelled(by_name):
    data = DATA.assign(b=(("y", "x"), FIELDS["b"].reshape(7, 8)), err=DATA.a * 0 + 0.3, sea=DATA.x + 0 * DATA.y < 6)
    filled = data.dnsgp.fill(GP, covariates="b" if by_name else data.b, noise_std=data.err, where=data.sea)
    assert set(filled) == {*data, "a_std"}
    mean = exact("a", 0.3, covariates=FIELDS["b"][SEEN["a"]]).mean(CELLS, FIELDS["b"])
    expected = np.where(SEEN["a"], FIELDS["a"], np.where(CELLS[:, 0] < 6, mean, np.nan))
    np.testing.assert_allclose(filled.a.values.ravel(), expected, atol=1e-6)


def test_a_mask_made_from_a_variable_does_not_hide_it():
    assert {"a_std", "b_std"} <= set(DATA.dnsgp.fill(GP, where=DATA.a.notnull()))


def test_an_empty_variable_does_not_stop_the_others():
    with pytest.warns(UserWarning, match="'b'.* is missing"):
        filled = DATA.assign(b=DATA.b * np.nan).dnsgp.fill(GP)
    assert set(filled) == {*DATA, "a_std"}


def test_a_dataset_without_numbers_is_refused():
    with pytest.raises(InputError, match="no numeric variable"):
        DATA[["label"]].dnsgp.fill(GP)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_transform_fills_in_the_units_of_the_data(lazy):
    data, gaps, logs = np.exp(DATA.a), ~SEEN["a"], exact("a")
    options = {"nu": 1.5, "length_scale": 3, "amplitude": 1, "noise_std": 0.1, "transform": "log"}
    filled = (data.chunk() if lazy else data).dnsgp.fill(**options).compute()
    law = stats.lognorm(logs.std(CELLS), scale=np.exp(logs.mean(CELLS) + 0.1**2 / 2))
    np.testing.assert_allclose(filled.a.values.ravel(), np.where(gaps, law.mean(), data.values.ravel()), rtol=1e-6)
    np.testing.assert_allclose(
        filled.a_std.values.ravel(), np.where(gaps, law.std(), 0.1 * data.values.ravel()), rtol=1e-5
    )
    with pytest.raises(InputError, match="gp already fixes"):
        data.dnsgp.fill(GP, transform="log")


def noise(points):
    return 0.05 + 0.05 * points[:, 0]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("field", [noise, xr.DataArray(noise(CELLS).reshape(7, 8), COORDS).T], ids=["function", "grid"])
def test_a_noise_field_shows_in_a_fill(field, lazy):
    data, seen = DATA.a.chunk() if lazy else DATA.a, SEEN["a"]
    filled = data.dnsgp.fill(dnsgp.GaussianProcess(SPEC.kernel(), field), include_noise=True)
    std = np.hypot(np.where(seen, 0, exact("a", noise(CELLS[seen])).std(CELLS)), noise(CELLS))
    np.testing.assert_allclose(filled.a_std.values.ravel(), std, rtol=1e-5)


def test_a_result_in_another_reference_system_is_drawn_over_the_data():
    data = DATA.a.assign_attrs(crs="EPSG:3857")
    model, degrees = data.dnsgp.fit(GP), np.degrees(np.arange(1.0, 6) / 6_378_137)
    figure = model.plot(model.grid(like=xr.Dataset(coords={"y": degrees, "x": degrees}, attrs={"crs": "EPSG:4326"})))
    dots = next(axes for axes in figure.axes if axes.get_title() == "Mean").collections[0]
    pyplot.close(figure)
    np.testing.assert_allclose(np.unique(dots.get_offsets().round(3)), np.arange(1, 6))
    np.testing.assert_allclose(dots.get_array(), exact("a").mean(dots.get_offsets()), atol=1e-5)


def test_the_map_of_the_length_scale_shows_the_kernels_own_values():
    kernel = dnsgp.Matern(1.5, length_scale=lambda p: 1 + p[:, 0] / 7, anisotropy=np.diag([9.0, 4.0]))
    model = DATA.a.dnsgp.fit(dnsgp.GaussianProcess(kernel, 0.1))
    pyplot.close(figure := model.plot(model.fill()))
    drawn = next(axes for axes in figure.axes if axes.get_title() == "Length scale").collections[0]
    assert drawn.get_clim() == pytest.approx((1, 2))
    assert "× 2.45" in drawn.colorbar.ax.get_ylabel() + drawn.colorbar.ax.get_xlabel()


def test_a_picture_shows_the_noise_and_the_anisotropy():
    kernel = dnsgp.Matern(1.5, length_scale=3, warp=lambda p: p @ np.array([[1, -1], [3, 3]]).T / 2)
    model = DATA.a.dnsgp.fit(dnsgp.GaussianProcess(kernel, noise))
    figure = model.plot(model.grid(spacing=0.2))
    panels = {axes.get_title(): axes for axes in figure.axes}
    pyplot.close(figure)
    assert panels["Noise"].collections[0].get_clim() == pytest.approx((0.05, 0.4))
    assert len(panels["Mean"].patches) > 20
    for ellipse in panels["Mean"].patches:
        outline = np.unique(ellipse.get_xy().round(9), axis=0)
        radii = np.linalg.norm(kernel.warp(outline - outline.mean(axis=0)), axis=1)
        np.testing.assert_allclose(radii, radii.mean(), rtol=0.01)
