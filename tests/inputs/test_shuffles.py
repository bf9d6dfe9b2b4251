"""Inputs from a shuffled Dask table are paired rightly, or refused."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import assert_within, holed_data

import dnsgp
from dnsgp.errors import InputError

X, Y, TARGETS = holed_data(200)
ROWS = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "v": Y, "key": np.arange(len(X)), "site": np.arange(len(X)) % 3})
GP = dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=0.3), 0.1)
GROUPED = dnsgp.GaussianProcess(GP.kernel, 0.1, group_std=0.1)


def merged():
    left = dd.from_pandas(ROWS[["key", "a", "b", "site"]], 3)
    right = dd.from_pandas(ROWS[["key", "v"]][::-1].reset_index(drop=True), 3)
    return left.merge(right, on="key", broadcast=False)


def as_array(table):
    return table.to_dask_array(lengths=True)


CALLS = {
    "two arrays": lambda table: GP.fit(as_array(table[["a", "b"]]), as_array(table.v)),
    "a table and an array": lambda table: GP.fit(table[["a", "b"]], as_array(table.v)),
    "an array and NumPy": lambda table: GP.fit(as_array(table[["a", "b"]]), table.v.compute().to_numpy()),
    "a table and a list": lambda table: GP.fit(table[["a", "b"]], table.v.compute().tolist()),
    "groups": lambda table: GROUPED.fit(table[["a", "b"]], table.v, groups=table.site),
    "learn": lambda table: dnsgp.learn(as_array(table[["a", "b"]]), as_array(table.v)),
    "targets": lambda table: GP.fit(X, Y).predict(table[["a", "b"]]),
}


@pytest.mark.parametrize("method", ["disk", "tasks"])
@pytest.mark.parametrize("call", CALLS)
def test_rows_that_could_be_mispaired_are_refused(call, method):
    with dask.config.set({"dataframe.shuffle.method": method}), pytest.raises(InputError, match=r"shuffle.*persist"):
        CALLS[call](merged())


@pytest.mark.parametrize("other", [dd.from_pandas(ROWS, 3), dd.from_pandas(ROWS, 3).shuffle("a")])
def test_columns_of_two_tables_are_refused(other):
    with pytest.raises(InputError, match="shuffle"):
        GP.fit(merged()[["a", "b"]], other.v)


@pytest.mark.parametrize("call", ["two arrays", "an array and NumPy"])
@pytest.mark.parametrize("make", [merged, lambda: dd.from_pandas(ROWS, 3).shuffle("key")])
def test_a_persisted_table_has_a_fixed_order(make, call):
    assert_within(CALLS[call](make().persist()).predict(TARGETS), GP.fit(X, Y).predict(TARGETS), Y, 1e-4)


def test_slices_of_one_shuffled_array_are_paired():
    values = as_array(merged()[["a", "b", "v"]])
    posterior = GP.fit(values[:, :2], values[:, 2])
    found, points = dask.compute(posterior.predict(values[:, :2]), values[:, :2])
    assert_within(found, GP.fit(X, Y).predict(points), Y, 1e-4)


def test_derived_columns_of_one_table_are_paired():
    table = merged()
    table = table[table.v > -100].assign(twice=lambda rows: 2 * rows.v)
    posterior = GP.fit(table[["a", "b"]], table.twice - table.v, noise_std=0 * table.a + 0.1)
    assert_within(posterior.predict(TARGETS), GP.fit(X, Y).predict(TARGETS), Y, 1e-4)


def test_an_indexed_array_is_no_shuffled_table(random):
    order = random.permutation(len(X))
    posterior = GP.fit(da.from_array(X, (50, 2))[order], Y[order])
    assert_within(posterior.predict(TARGETS), GP.fit(X, Y).predict(TARGETS), Y, 1e-4)
