import numpy as np
import pytest

from dnsgp.cf.sentinels import find_sentinels

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("values", "code", "count"),
    [
        (RNG.normal(10, 8, 100), -9999, 1),
        (RNG.normal(10, 8, 100), 99.9, 1),
        (RNG.normal(10, 8, 100), 1e20, 3),
        (RNG.uniform(0, 4000, 100), -999, 1),
        (RNG.uniform(0, 4000, 100), 9999, 1),
        (RNG.uniform(0.1, 2, 100), -9.99, 20),
        (RNG.integers(0, 31, 100), -1, 60),
        (RNG.normal(0, 1500, 1000).round(), -999, 50),
        (RNG.normal(10, 8, 100).astype("f4"), -99.99, 2),
        (np.zeros(0), -9999, 4),
    ],
)
def test_codes_are_found(values, code, count):
    values = np.append(values, np.full(count, code, "f4" if values.dtype == "f4" else float))
    ((found, times),) = find_sentinels(values).items()
    assert found == pytest.approx(code)
    assert times >= count


@pytest.mark.parametrize(
    "values",
    [
        np.append(RNG.integers(1003, 1030, 100), 999),
        np.append(RNG.integers(30, 95, 100), [99, 99]),
        RNG.integers(-1, 25, 2000),
        RNG.normal(0, 1500, 20000).round(),
        np.append(RNG.uniform(0, 0.01, 100), [1, 1]),
        RNG.uniform(1e18, 1e19, 100),
        np.append(RNG.uniform(1e18, 1e19, 100), 0),
        10 ** RNG.uniform(0, 20, 100),
        np.full(5, 1.0),
    ],
)
def test_ordinary_values_are_left_alone(values):
    assert find_sentinels(values.astype(float)) == {}
