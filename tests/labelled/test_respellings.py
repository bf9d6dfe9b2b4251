"""The same data, however it is spelled, gives the same map. benchmarks/spellings.py makes many more draws."""

import pytest
from respellings import check


@pytest.mark.parametrize("seed", [*range(68), 11673])
def test_any_options_entry_point_and_spelling_give_the_oracles_map(seed, tmp_path):
    miss, draw = check(seed, tmp_path)
    assert isinstance(miss, float), f"{miss}: {draw}"
    assert miss <= 1, draw
