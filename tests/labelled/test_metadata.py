"""What CF attributes and reference systems say about values and positions, on the way in and on the way out."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from click.testing import CliRunner
from oracle import DenseGP, Spec

import dnsgp
from dnsgp.cli import main
from dnsgp.errors import InputError

ROUTES = ("eager", "lazy", "shell")
PLANE, GLOBE, METRES = Spec(1.5, 4.0, 5.0), Spec(1.5, 400.0, 5.0, geometry="sphere"), Spec(1.5, 6e4, 5.0)
X, Y = np.arange(8.0), np.arange(6.0)
HOLE = (np.array([2, 2, 3, 5]), np.array([3, 4, 3, 0]))
COUNTS = np.round(150 + 40 * np.sin(X / 2) * np.cos(Y[:, None] / 3))
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def krige(route, verb, data, spec, like=None, **grid):
    """The result of ``fill`` or ``grid`` through one entry point, which is left to find the geometry."""
    model = {"nu": spec.shape, "length_scale": spec.length_scale, "amplitude": spec.amplitude, "noise_std": 0.1}
    if route != "shell":
        data, targets = data.chunk(4) if route == "lazy" else data, {} if like is None else {"like": like}
        return getattr(data.dnsgp, verb)(**model, **grid, **targets).compute()
    for name, holder in (("in.nc", data), ("like.nc", like)):
        if holder is not None:
            holder.to_netcdf(name)
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in (model | grid).items()]
    line = [verb, "in.nc", "--value=h", "-o", "out.nc", *flags, *["--like=like.nc"] * (like is not None)]
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    if result.exit_code:
        raise InputError(result.stderr)
    return xr.load_dataset("out.nc", decode_coords="all")


def cells(x, y):
    return np.column_stack([axis.ravel() for axis in np.meshgrid(x, y)])


def raster(x=X, y=Y, values=None, names=("x", "y"), attrs=({}, {}), mapping=None):
    values = COUNTS[: len(y), : len(x)] / 10 if values is None else values
    coords = {names[1]: (names[1], y, attrs[1]), names[0]: (names[0], x, attrs[0])}
    data = xr.DataArray(values, coords, names[::-1], name="h")
    if mapping is None:
        return data
    data = data.assign_coords(crs=((), 0, mapping if isinstance(mapping, dict) else pyproj.CRS(mapping).to_cf()))
    data.encoding["grid_mapping"] = "crs"
    return data


def geographic(lon, lat):
    return raster(lon, lat, names=("lon", "lat"), attrs=(EAST, NORTH))


def assert_kriged(found, spec, points, targets):
    exact = DenseGP(spec, points, COUNTS.ravel() / 10, 0.1)
    np.testing.assert_allclose(found.h.values.ravel(), exact.mean(targets), atol=1e-3)
    np.testing.assert_allclose(found.h_std.values.ravel(), exact.std(targets), atol=1e-3)


PACKING = {"scale_factor": 0.25, "add_offset": -20.0}
# The stored type, the code in the hole, and the attributes.
CODINGS = {
    "fill value": ("f4", 0, {"_FillValue": 0.0}),
    "missing value": ("f8", 7, {"missing_value": 7.0}),
    "two missing values": ("i2", [7, 8, 7, 8], {"missing_value": np.int16([7, 8])}),
    "double code for single values": ("f4", 1e20, {"missing_value": 1e20}),
    "packed": ("i2", -1, {"_FillValue": np.int16(-1), **PACKING}),
    "unsigned": ("i1", 255, {"_Unsigned": "true", "_FillValue": np.int8(-1), **PACKING}),
    "unsigned range": ("i1", 253, {"_Unsigned": "true", "valid_range": np.int8([0, -6])}),
    "range": ("f8", 251, {"valid_range": [0.0, 250.0]}),
    "minimum": ("f4", 3, {"valid_min": np.float32(COUNTS.min())}),
    "maximum": ("i2", 251, {"valid_max": np.int16(COUNTS.max())}),
    "packed minimum": ("i2", 3, {"valid_min": np.int16(100), **PACKING}),
    "packed maximum": ("i2", 251, {"valid_max": np.int16(250), **PACKING}),
    "packed with unpacked limits": ("i2", 251, {"valid_min": 0.0, "valid_max": 40.0, **PACKING}),
    "negative scale": ("i2", 251, {"valid_max": np.int16(250), "scale_factor": -0.25}),
}


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize("route", [*ROUTES, "decoded by xarray"])
@pytest.mark.parametrize("coding", CODINGS)
def test_codes_are_gaps_and_packed_values_are_unpacked(coding, route):
    dtype, code, attrs = CODINGS[coding]
    stored, physical = COUNTS.copy(), COUNTS * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    stored[HOLE] = code
    data = raster(values=stored.astype("u1").view("i1") if dtype == "i1" else stored.astype(dtype)).assign_attrs(attrs)
    if route == "decoded by xarray":
        data = xr.decode_cf(data.to_dataset()).h
    if route == "shell" and "_FillValue" not in attrs:
        data.encoding["_FillValue"] = None
    found, seen = krige(route, "fill", data, PLANE), (stored == COUNTS).ravel()
    exact = DenseGP(PLANE, cells(X, Y)[seen], physical.ravel()[seen], 0.1)
    np.testing.assert_allclose(found.h.values.ravel(), np.where(seen, physical.ravel(), exact.mean(cells(X, Y))), 1e-4)
    assert not set(attrs) & set(found.h.attrs)
    assert "scale_factor" not in found.h.encoding


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("side", ["data", "template"])
@pytest.mark.parametrize(
    ("units", "signs"),
    [(("degrees_west", "degrees_north"), (-1, 1)), (("degreeE", "degrees_south"), (1, -1)), (("degrees",) * 2, (1, 1))],
    ids=["west", "south", "plain"],
)
def test_units_say_which_way_degrees_count(units, signs, side, route):
    axes = {"data": (X - 70, Y - 35), "template": (X[:3] - 68.5, Y[:2] - 33.5)}
    held = {key: geographic(*pair) for key, pair in axes.items()}
    lon, lat = axes[side]
    held[side] = raster(signs[0] * lon, signs[1] * lat, names=("lon", "lat"), attrs=[{"units": u} for u in units])
    found = krige(route, "grid", held["data"], GLOBE, held["template"])
    assert_kriged(found, GLOBE, cells(*axes["data"]), cells(*axes["template"]))


def test_negative_degrees_west_are_refused():
    with pytest.raises(InputError, match="sign is unclear"):
        krige("eager", "fill", raster(X - 70, names=("lon", "lat"), attrs=({"units": "degrees_west"}, NORTH)), GLOBE)


POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 40.0,
    "grid_north_pole_longitude": -170.0,
}
ROTATED = [{"standard_name": f"grid_{name}", "units": "degrees"} for name in ("longitude", "latitude")]
# Grids over the same part of Germany: the axes, the CRS, the units of the CRS in one of the axes', and the attributes.
SYSTEMS = {
    "degrees": (8 + X / 3, 49 + Y / 4, "OGC:CRS84", 1, (EAST, NORTH)),
    "utm": (4.4e5 + 2e4 * X, 5.43e6 + 2e4 * Y, "EPSG:32632", 1, [{"units": "m"}] * 2),
    "utm km": (450 + 20 * X, 5440 + 20 * Y, "EPSG:32632", 1000, [{"units": "km"}] * 2),
    "laea": (4.2e6 + 2e4 * X, 2.88e6 + 2e4 * Y, "EPSG:3035", 1, [{"units": "m"}] * 2),
    "laea km": (4200 + 20 * X, 2880 + 20 * Y, "EPSG:3035", 1000, [{"units": "km"}] * 2),
    "rotated": (X / 4 - 1.2, Y / 4 - 1, POLE, 1, ROTATED),
}


def in_system(name):
    x, y, crs, _, attrs = SYSTEMS[name]
    names = ("rlon", "rlat") if name == "rotated" else ("x", "y")
    return geographic(x, y) if name == "degrees" else raster(x, y, names=names, attrs=attrs, mapping=crs)


def cells_in(name, system):
    (x, y, source, unit, _), (*_, target, target_unit, _) = SYSTEMS[name], SYSTEMS[system]
    source, target = (pyproj.CRS.from_cf(crs) if crs is POLE else crs for crs in (source, target))
    move = pyproj.Transformer.from_crs(source, target, always_xy=True).transform
    return np.column_stack(move(*cells(x, y).T * unit)) / target_unit


@pytest.mark.parametrize(
    ("ours", "theirs", "route"),
    [
        *[(*pair, route) for pair in [("utm", "degrees"), ("degrees", "utm"), ("utm", "laea")] for route in ROUTES],
        ("utm km", "degrees", "eager"),
        ("degrees", "utm km", "lazy"),
        ("utm km", "laea", "shell"),
        ("utm", "laea km", "eager"),
        ("degrees", "rotated", "eager"),
        ("rotated", "degrees", "shell"),
    ],
)
def test_a_template_in_another_system_gets_the_values_of_its_own_places(ours, theirs, route):
    spec = {"degrees": GLOBE, "utm": METRES, "utm km": Spec(1.5, 60.0, 5.0), "rotated": Spec(1.5, 1.0, 5.0)}[ours]
    like = in_system(theirs)
    found = krige(route, "grid", in_system(ours), spec, like)
    assert_kriged(found, spec, cells(*SYSTEMS[ours][:2]), cells_in(theirs, ours))
    mappings = [coord.attrs for coord in found.coords.values() if "grid_mapping_name" in coord.attrs]
    assert (
        [m["grid_mapping_name"] for m in mappings] == [like.crs.grid_mapping_name]
        if "crs" in like.coords
        else not mappings
    )


@pytest.mark.parametrize("route", ROUTES)
def test_kilometres_are_not_taken_for_metres(route):
    found = krige(route, "grid", in_system("utm"), METRES, in_system("utm km"))
    assert_kriged(found, METRES, cells_in("utm", "utm"), cells_in("utm km", "utm"))


def test_a_rotated_pole_that_is_not_described_is_refused():
    with pytest.raises(InputError, match="rotated pole"):
        krige("eager", "grid", in_system("rotated").drop_vars("crs"), PLANE, in_system("degrees"))


def test_a_saved_model_remembers_its_reference_system():
    in_system("utm").dnsgp.fit(dnsgp.GaussianProcess(METRES.kernel(), 0.1)).save("model.zarr")
    found = dnsgp.load("model.zarr").grid(like=in_system("degrees"))
    assert_kriged(found, METRES, cells_in("utm", "utm"), cells_in("degrees", "utm"))


@pytest.mark.parametrize("route", ROUTES)
def test_x_and_y_in_a_geographic_system_reach_across_the_date_line(route):
    found = krige(route, "grid", raster(172 + X, Y, mapping="EPSG:4326"), GLOBE, geographic(X[:2] - 179.5, Y))
    assert_kriged(found, GLOBE, cells(172 + X, Y), cells(X[:2] - 179.5, Y))


@pytest.mark.parametrize("route", ROUTES)
def test_a_new_grid_carries_its_own_geotransform(route):
    mapping = pyproj.CRS("EPSG:32632").to_cf() | {"GeoTransform": "-5 10 0 55 0 -10"}
    found = krige(route, "grid", raster(10 * X, 10 * Y[::-1], mapping=mapping), PLANE, spacing=5)
    assert [float(word) for word in found.crs.GeoTransform.split()] == [-2.5, 5, 0, -2.5, 0, 5]
    assert pyproj.CRS.from_cf(found.crs.attrs).to_epsg() == 32632


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("mapping", [None, "EPSG:32632"])
def test_gdal_finds_the_map_where_it_belongs(route, mapping):
    rasterio = pytest.importorskip("rasterio")
    found = krige(route, "grid", raster(3e5 + 100 * X, 6e6 + 100 * Y, mapping=mapping), METRES, spacing=50)
    if route != "shell":
        found.to_netcdf("out.nc")
    with rasterio.open("netcdf:out.nc:h") as opened:
        np.testing.assert_allclose(opened.bounds, [3e5 - 25, 6e6 - 25, 3e5 + 725, 6e6 + 525], atol=1e-3, rtol=0)
        assert next(opened.sample([(3e5 + 100, 6e6)]))[0] == pytest.approx(found.h.sel(x=3e5 + 100, y=6e6).item())
        assert (opened.crs and opened.crs.to_string()) == mapping


@pytest.mark.parametrize("route", ROUTES[:2])
@pytest.mark.parametrize("key", ["bounds", "climatology"])
def test_no_attribute_names_an_absent_variable(route, key):
    data = raster(attrs=({key: "edges", "long_name": "across"}, {})).assign_attrs(cell_measures="area: a", units="m")
    found = krige(route, "fill", data, PLANE)
    assert found.x.attrs == {"long_name": "across"}
    assert found.h.attrs == {"units": "m", "ancillary_variables": "h_std"}
    assert data.x.attrs[key] == "edges"


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("route", ROUTES[:2])
@pytest.mark.parametrize(("before", "after"), [(2, 3), (3, 2)])
def test_a_result_can_be_written_in_another_zarr_format(before, after, route):
    raster().to_zarr("in.zarr", zarr_format=before)
    data = xr.open_zarr("in.zarr", chunks=None).h
    krige(route, "grid", data, PLANE, data).to_zarr("out.zarr", zarr_format=after)
    assert_kriged(xr.open_zarr("out.zarr"), PLANE, cells(X, Y), cells(X, Y))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("dim", ["Time", "member"])
def test_positions_repeated_along_a_dimension_leave_it_a_slice(dim, route):
    dims, values = (dim, "j", "i"), np.stack([COUNTS / 10, COUNTS / 10 + 30])
    lon, lat = (np.broadcast_to(axis, values.shape) for axis in np.meshgrid(X, Y))
    data = xr.DataArray(values, {"glam": (dims, lon, EAST), "gphi": (dims, lat, NORTH)}, dims, name="h")
    found = krige(route, "grid", data, GLOBE, geographic(X + 0.5, Y))
    assert_kriged(found.isel({dim: 0}), GLOBE, cells(X, Y), cells(X + 0.5, Y))
    np.testing.assert_allclose(found.h.diff(dim), 30, atol=1e-3)
