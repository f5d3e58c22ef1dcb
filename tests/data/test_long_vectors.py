"""The quick ways to sum, rank and number a genome's figures give the plain answers."""

import numpy as np
import pandas as pd
import pytest
from support import close

from smca_accel import get_backend
from smca_accel.backend import to_host
from smca_accel.data.chromosomes import chromosome_codes
from smca_accel.data.partition import Partition, greatest
from smca_accel.fit.solution import _ranking


@pytest.mark.parametrize("width", [1, 3, 40_000])
def test_squares_of_groups(width):
    values = np.random.default_rng(0).normal(size=(120_000, 2)).T
    squares = Partition(np.arange(120_000) // width).squares(values)
    np.testing.assert_allclose(squares, (values**2).reshape(2, -1, width).sum(axis=2))


@pytest.mark.parametrize("count", [1, 7, 50, 51])
def test_the_greatest_values(backend, count):
    values = np.random.default_rng(0).integers(30, size=(3, 50)) * 1.0
    close(to_host(greatest(get_backend().asarray(values), count)), np.sort(values)[:, -count:])


@pytest.mark.parametrize("limit", [1, 10, 1_000, 60_000, None])
@pytest.mark.parametrize("kind", ["dense", "sparse", "tied", "periodic"])
def test_a_ranking_equals_a_stable_sort(kind, limit):
    shares = np.random.default_rng(0).permutation(50_000) + 1.0
    shares = {
        "dense": shares,
        "sparse": shares * (shares % 500 == 0),
        "tied": shares // 1_000,
        "periodic": shares * (np.arange(50_000) % 2),
    }[kind]
    expected = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)][:limit]
    np.testing.assert_array_equal(_ranking(shares, limit), expected)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("gap", [None, np.nan, pd.NA])
def test_chromosomes_are_numbered_in_any_order_and_dtype(dtype, gap):
    names = pd.Series(["2", "2", "chr1", "1", gap, gap, "2"], dtype=dtype)
    codes, keys = chromosome_codes(names.to_frame("chromosome"))
    assert codes.tolist() == [0, 0, 1, 1, 2, 2, 0]
    assert keys[:2].tolist() == ["2", "1"]
