"""Result files hold exactly the labels and numbers that were written."""

import csv

import numpy as np
import pandas as pd

from smca_accel.io.csv_writer import write_csv


def written(labels, numbers, path):
    write_csv(pd.DataFrame({"name": labels}), pd.DataFrame(numbers).add_prefix("dim"), path)
    with path.open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header == ["name", "dim0", "dim1"]
    return [row[0] for row in rows], np.array([row[1:] for row in rows], dtype=float)


def test_numbers_read_back_to_the_last_bit(tmp_path):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(25_001, 2)) * 10.0 ** rng.integers(-300, 300, size=(25_001, 2))
    numbers[0] = 0, 5e-324
    labels, actual = written(np.arange(25_001), numbers, tmp_path / "out.csv")
    np.testing.assert_array_equal(actual, numbers)
    assert labels == list(map(str, range(25_001)))


def test_labels_stay_text(tmp_path):
    plain = ["a,b", 'say "x"', "two\nlines", "cr\ronly", "],[", "é€", "", "007", "-1.5", "a=b"]
    formulas = ["=1+1", "+x", "-x", "@A1", " =1"]
    labels, _ = written(plain + formulas, np.ones((15, 2)), tmp_path / "out.csv")
    assert labels == plain + [f"'{formula}" for formula in formulas]
