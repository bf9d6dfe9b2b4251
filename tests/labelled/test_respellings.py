"""The same data, however it is spelled, gives the same map. benchmarks/spellings.py makes many more draws."""

import pytest
from respellings import check

# A seed fails here once it passes, so that its entry is removed with the defect.
KNOWN_DEFECTS = {
    "Lazy targets fail on periods and time zones.": [17, 26],
    "An update fails on a single period, or a single date in a time zone.": [30, 44, 47, 60],
    "Targets are placed at their reference time, and not at their valid_time.": [42],
    "KrigingRegressor takes a covariate among the first three columns as a coordinate.": [45],
}


def case(seed):
    """Return the seed, marked if it meets a known defect."""
    marks = [pytest.mark.xfail(reason=defect, strict=True) for defect, seeds in KNOWN_DEFECTS.items() if seed in seeds]
    return pytest.param(seed, marks=marks)


@pytest.mark.parametrize("seed", [case(seed) for seed in range(68)])
def test_any_options_entry_point_and_spelling_give_the_oracles_map(seed, tmp_path):
    miss, draw = check(seed, tmp_path)
    assert isinstance(miss, float), f"{miss}: {draw}"
    assert miss <= 1, draw
