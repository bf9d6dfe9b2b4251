import os
from pathlib import Path

import dask
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=12,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Plans depend on the count of threads, and the tests expect the same plans on every machine.
dask.config.set(num_workers=2)


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def data_folder():
    """Public data sets that are not part of the project; see docs/benchmarks.md."""
    if not os.environ.get("DNSGP_DATA"):
        pytest.skip("DNSGP_DATA does not name a folder of real data")
    return Path(os.environ["DNSGP_DATA"])
