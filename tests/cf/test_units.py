"""Units convert as UDUNITS defines them."""

import pytest

from dnsgp.cf.units import conversion
from dnsgp.errors import InputError


@pytest.mark.parametrize(
    ("given", "wanted", "factor", "offset"),
    [
        ("mm d-1", "mm/day", 1, 0),
        ("m.s-1", "km h**-1", 3.6, 0),
        ("kg m-2 s-1", "g/m^2/h", 3.6e6, 0),
        ("%", "1", 0.01, 0),
        ("1e-3", "g/kg", 1, 0),
        ("Mg", "mg", 1e9, 0),
        ("Meters", "feet", 1 / 0.3048, 0),
        ("mb", "Pa", 100, 0),
        ("degrees Celsius", "K", 1, 273.15),
        ("deg F", "degree_C", 5 / 9, -160 / 9),
        ("degC/day", "K h-1", 1 / 24, 0),
        ("counts of owls", "counts of owls", 1, 0),
        (None, "m", 1, 0),
    ],
)
def test_a_pair_of_units_converts(given, wanted, factor, offset):
    assert conversion(given, wanted, "It") == pytest.approx((factor, offset))


@pytest.mark.parametrize("given", ["kg m-2", "owls", "m (", "9**9**9**9", "__import__('os')", "psu"])
def test_other_units_are_refused_by_name(given):
    with pytest.raises(InputError, match="has the units"):
        conversion(given, "mm", "It")
