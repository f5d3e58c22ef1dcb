"""Made-up data, and the analysis written out densely from its definition."""

from pathlib import Path

import numpy as np
import pandas as pd

from smca_accel import Genotypes, read
from smca_accel.data.packing import pack

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "tests" / "data"


def survey(n_rows=120, n_variables=10, seed=0, missing=0.0):
    """Answers with 2 to 4 levels, driven by two hidden factors."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n_rows, 2)) @ rng.normal(size=(2, n_variables))
    scores += rng.normal(size=scores.shape)
    # Quantiles in whole numbers: versions of pandas.qcut round their edges differently.
    ranks, n_levels = scores.argsort(axis=0).argsort(axis=0), 2 + np.arange(n_variables) % 3
    codes = np.maximum(ranks * n_levels - 1, 0) // (n_rows - 1)
    columns = {
        f"q{k}": np.array(list("abcd"), dtype=object)[column] for k, column in enumerate(codes.T)
    }
    return pd.DataFrame(columns).mask(rng.random(scores.shape) < missing)


def measurements(n_rows=60, n_variables=8, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(n_rows, 3)) @ rng.normal(size=(3, n_variables))
    values = (values + rng.normal(size=values.shape)) * rng.uniform(0.5, 4, n_variables) + 10
    return pd.DataFrame(values).add_prefix("m")


def contingency(n_rows=30, n_columns=9, seed=0):
    """Counts with two real dimensions, and many zeros."""
    rng = np.random.default_rng(seed)
    rates = np.exp(0.6 * rng.normal(size=(n_rows, 2)) @ rng.normal(size=(2, n_columns)))
    counts = rng.poisson(2 * rates)
    counts[:, 0] += 1
    return pd.DataFrame(counts).add_prefix("c")


def random_counts(n_samples, n_variants, seed=0, missing=0.03):
    rng = np.random.default_rng(seed)
    frequencies = rng.uniform(0.15, 0.6, (n_variants, 3))[:, np.arange(n_samples) % 3]
    counts = rng.binomial(2, frequencies).astype(np.int8)
    counts[rng.random(counts.shape) < missing] = -1
    return counts


def genotypes(counts):
    n_variants, n_samples = counts.shape
    samples = pd.DataFrame(index=[f"s{i}" for i in range(n_samples)])
    variants = pd.DataFrame(index=[f"rs{k}" for k in range(n_variants)])
    return Genotypes(pack(counts), samples, variants)


def dense_matrix(table, weights=None):
    """X = Dr^½ (Z/K − 1cᵀ) Dc^−½, a missing cell taking its variable's frequencies."""
    r = np.ones(len(table)) if weights is None else np.asarray(weights, dtype=float)
    r = r / r.sum()
    blocks = {}
    for name, column in table.items():
        z, seen = pd.get_dummies(column, dtype=float), column.notna().to_numpy()
        z.loc[~seen] = r[seen] @ z[seen].to_numpy() / r[seen].sum()
        blocks[name] = z
    z = pd.concat(blocks, axis=1) / table.shape[1]
    c = r @ z.to_numpy()
    return (z - c).mul(np.sqrt(r), axis=0) / np.sqrt(c)


def close(actual, expected, atol=1e-10):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


def assert_same_up_to_sign(actual, expected, atol):
    actual, expected = np.asarray(actual), np.asarray(expected)
    signs = np.sign((actual * expected).sum(axis=0))
    np.testing.assert_allclose(actual * signs, expected, rtol=0, atol=atol)


def group_norms(vectors, labels):
    return np.sqrt((vectors**2).groupby(np.asarray(labels)).sum())


def assert_constraints(model, *, row_radius=None, column_radius=None, row_groups=None):
    """Unit norm, orthogonality, centring and the radii, from the public results alone."""
    p, q = model.row_vectors_, model.column_vectors_
    row_labels = np.arange(len(p)) if row_groups is None else row_groups
    sides = [
        (p, model.row_masses_, row_labels, row_radius),
        (q, model.column_masses_, q.index.get_level_values("variable"), column_radius),
    ]
    for vectors, masses, labels, radius in sides:
        x = vectors.to_numpy()
        np.testing.assert_allclose(x.T @ x, np.eye(x.shape[1]), rtol=0, atol=1e-9)
        np.testing.assert_allclose(np.sqrt(masses.to_numpy()) @ x, 0, atol=1e-9)
        if radius is not None:
            norms = group_norms(vectors, labels).to_numpy()
            assert (norms.sum(axis=0) <= radius + 1e-9).all()
            assert not ((norms > 0) & (norms < 1e-11)).any(), "a dropped group is not exactly zero"
    assert model.diagnostics_["converged"].all()


def all_results(model):
    names = (
        "eigenvalues_ explained_inertia_ratio_ row_masses_ column_masses_ row_vectors_ "
        "column_vectors_ row_coordinates_ column_coordinates_ row_contributions_ "
        "column_contributions_ row_cos2_ column_cos2_ variable_contributions_ eta2_"
    )
    return {name: getattr(model, name) for name in names.split()}


def assert_finite(model):
    for name, result in all_results(model).items():
        assert np.asarray(result).dtype == np.float64, name
        assert np.isfinite(np.asarray(result)).all(), name
    assert model.diagnostics_.notna().all(axis=None)


def reference_tables(shared):
    """The data and row groups of each case in sparse_mca.json."""
    cheese, folder = read(shared / "data" / "cheese.csv"), shared / "data" / "hapmap3"
    hapmap = read(folder / "hapmap3.bed")
    complete = np.flatnonzero(hapmap.to_frame().notna().all())
    populations = pd.read_csv(folder / "populations.csv")["population"]
    return {
        "cheese_4": (cheese.drop(columns="City"), cheese["City"]),
        "cheese_8": (cheese.drop(columns="City"), cheese["City"]),
        "hapmap_134": (hapmap.take_variants(complete[:134]), None),
        "hapmap_134_populations": (hapmap.take_variants(complete[:134]), populations),
        "hapmap_1000": (hapmap.take_variants(complete[:1000]), None),
        "hapmap_all": (hapmap, None),
    }
