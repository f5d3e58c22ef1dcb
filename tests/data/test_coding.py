"""Columns coded together get the codes that each would get alone."""

import numpy as np
import pandas as pd
import pytest
from support import dense_matrix, genotypes, random_counts

from smca_accel import MCA
from smca_accel.data.coded_table import encode, factorize

CASES = {
    "integers": ([0, 1, 2, 5], "int64"),
    "negative": ([-99, -90, -70], "int8"),
    "top of a byte": ([99, 127], "int8"),
    "unsigned": ([0, 1, 30], "uint8"),
    "far apart": ([0, 1, 256, 65_537], "int64"),
    "huge": ([2**62, 2**62 + 1], "int64"),
    "floats": ([-1.0, 0.0, 2.0, np.nan], "float64"),
    "halves": ([0.0, 0.5, 1.0, np.nan], "float32"),
    "infinite": ([0.0, 1.0, np.inf], "float64"),
    "nothing": ([np.nan], "float64"),
    "texts": (["b", "a", "", "nan", None, np.nan, pd.NA], "object"),
    "strings": (["b", "a", None], "string"),
    "texts and numbers": (["1", 1, 2.5, None], "object"),
    "many texts": ([f"level{number}" for number in range(300)], "object"),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("n_rows", [3, 2000])
def test_a_batch_codes_as_its_columns_do(case, n_rows):
    values, rng = pd.Series(CASES[case][0], dtype=CASES[case][1]), np.random.default_rng(0)
    draws = rng.integers(len(values), size=(7, n_rows))
    frame = pd.DataFrame({k: values[draw].reset_index(drop=True) for k, draw in enumerate(draws)})
    before = frame.copy()

    table = encode(frame)

    for position, column in frame.items():
        codes, levels = factorize(column.array, "It")
        np.testing.assert_array_equal(table.codes[position], codes + 1)
        assert repr(table.levels[position]) == repr(levels)
    pd.testing.assert_frame_equal(frame, before)


def test_equal_texts_are_one_level_whatever_their_objects():
    frame = pd.DataFrame({"a": [f"x{number % 2}" for number in range(20)]}, dtype=object)
    assert encode(frame).levels == [["x0", "x1"]]


@pytest.mark.parametrize("gap", [np.nan, 9])
def test_a_wide_table_of_four_codes_is_packed(kernels, gap):
    table = genotypes(random_counts(61, 300)).to_frame().astype(float).fillna(gap)
    table.iloc[:, :40] = table.iloc[:, :40].clip(upper=1)
    model = MCA(3).fit(table)
    assert model.kernels_ == f"packed, {kernels}"
    x = dense_matrix(table)
    assert model.column_vectors_.index.tolist() == x.columns.tolist()
    expected = x.to_numpy() @ model.column_vectors_.to_numpy()
    np.testing.assert_allclose(model.row_vectors_ * model.eigenvalues_**0.5, expected, atol=1e-12)
    np.testing.assert_allclose(model.eigenvalues_, np.linalg.svdvals(x)[:3] ** 2)
