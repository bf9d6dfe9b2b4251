"""The shape of the graphs that are run."""

import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback

from dnsgp.engine.graph import map_nodes
from dnsgp.engine.runtime import compute
from dnsgp.inputs.source import Source


def test_each_of_many_blocks_is_one_task_that_reads_its_chunk_once(random):
    reads, keys, points = [], [], random.random((400, 2))

    def read(chunk):
        reads.append(len(chunk))
        return chunk

    x = da.from_array(points, (20, 2)).map_blocks(read, meta=np.empty((0, 0)))
    sums = map_nodes("sum", lambda rows: rows.y.sum(), Source(x, da.sin(x[:, 0]) + x[:, 1]).blocks(20))
    with Callback(pretask=lambda key, *_: keys.append(key)):
        total = sum(compute(sums, "sum"))
    assert total == pytest.approx(np.sum(np.sin(points[:, 0]) + points[:, 1]))
    assert reads == [20] * 20
    assert len(keys) < 25
