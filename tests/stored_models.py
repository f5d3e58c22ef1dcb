"""Small models that between them use every record of the model format.

Their data comes from arithmetic, not from a random generator, so that it can never change.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from support import genotypes

import smca_accel as smca

CELLS = np.array(
    [[(7 * (i + 1) ** 2 * (j + 2) + 3 * i * j * j) % 31 for j in range(5)] for i in range(15)]
)
NUMBERS = pd.DataFrame(CELLS).add_prefix("v")
LABELS = (NUMBERS % 3).map("abc".__getitem__).mask(CELLS == 4)
MIXED = LABELS.iloc[:, :3].join(NUMBERS.iloc[:, 3:].mask(CELLS[:, 3:] == 4))
GROUPS = pd.Series(list("xyz") * 5, name="site")


def cohort():
    plain = genotypes(np.where(CELLS == 4, -1, CELLS % 3).T.astype(np.int8))
    loci = {"chromosome": "1", "position": range(5), "allele1": "A", "allele2": "G"}
    return replace(plain, variants=plain.variants.assign(**loci))


def case(model, data, for_transform=None, **arguments):
    placing = for_transform or {}
    return lambda: (model.fit(data, **placing, **arguments), data, placing)


CASES = {
    "mca": case(
        smca.MCA(2, burt=True, missing="level", min_frequency=0.2, passive_levels={"v0": ["b"]}),
        LABELS,
        supplementary_categorical=GROUPS,
        supplementary_quantitative=NUMBERS["v1"],
    ),
    "fuzzy": case(
        smca.MCA(2, fuzzy=True, correction="benzecri"), pd.get_dummies(LABELS, prefix_sep="=")
    ),
    "sparse_mca": case(
        smca.SparseMCA(2, column_radius=1.5, row_radius=1.4, min_frequency=0.2),
        cohort(),
        {"row_groups": GROUPS},
    ),
    "ca": case(smca.CA(2), NUMBERS, supplementary_columns="v4"),
    "sparse_ca": case(smca.SparseCA(2, row_radius=2.5), csr_array(CELLS)),
    "pca": case(smca.PCA(2), NUMBERS, metric=np.eye(5) + 1),
    "sparse_pca": case(smca.SparsePCA(2, n_variables=[2, None]), cohort()),
    "discriminant": case(smca.DiscriminantMCA(n_variables=3), LABELS, y=GROUPS),
    "grouped": case(
        smca.SparseMCA(2, n_variables=1, row_radius=1.6, n_starts=2),
        LABELS,
        {"row_groups": smca.Nested(GROUPS, CELLS[:, 0] % 2)},
        column_groups={"g": ["v0", "v1", "v2"], "h": ["v2", "v3", "v4"]},
    ),
    "imputed_mca": case(smca.SparseMCA(2, n_variables=3, missing="impute"), cohort()),
    "imputed_pca": case(smca.PCA(2, missing="impute"), NUMBERS.mask(CELLS == 4)),
    "mca_imputer": case(smca.MCAImputer(1), LABELS),
    "tuned_imputer": case(smca.MCAImputer("auto"), LABELS),
    "pca_imputer": case(smca.PCAImputer(2), NUMBERS.mask(CELLS == 4)),
}
# Those that format version 1 could not hold.
SINCE_FORMAT_2 = {
    "robust": case(smca.SparseMCA(2, n_variables=3, robust=True), cohort()),
    "adjusted": case(smca.SparseMCA(2, row_radius=3.2), LABELS, {"covariates": GROUPS}),
    "famd": case(smca.SparseFAMD(2, n_variables=3, missing="impute"), MIXED),
    "mfa": case(
        smca.MFA(2, scale={"b": False}), MIXED, blocks={"a": ["v0", "v1", "v3"], "b": ["v2", "v4"]}
    ),
    "famd_imputer": case(smca.FAMDImputer(1), MIXED),
    "panel": case(smca.MarkerPanel(2, n_variables=3), cohort()),
}
SINCE_FORMAT_3 = {
    "adjusted_discriminant": case(
        smca.DiscriminantMCA(1, n_variables=3, ridge=0.2),
        cohort(),
        {"covariates": CELLS[:, 0] % 2},
        y=GROUPS.to_numpy(),
    ),
}
# With these, the files of release 0.2.0 cover every estimator, and each step of a fit.
OF_RELEASE_0_2 = {
    **CASES,
    **SINCE_FORMAT_2,
    "plain_famd": case(smca.FAMD(2, robust=True), MIXED, {"covariates": GROUPS}),
    "robust_pca": case(smca.PCA(2, robust=True, noise_floor=True), cohort()),
    "imputed_mfa": case(
        smca.MFA(2, n_variables=1, missing="impute", robust=True),
        MIXED,
        {"covariates": GROUPS},
        blocks={"a": ["v0", "v1", "v3"], "b": ["v2", "v4"]},
        column_groups="blocks",
    ),
    "refit": case(smca.SparseMCA(2, n_variables=2, refit=True), LABELS),
    "separating_panel": case(smca.MarkerPanel(2, n_variables=3), LABELS, y=GROUPS),
}


def figures_of(model, data, arguments):
    if hasattr(model, "imputed_cells"):
        return {"imputed_cells": model.imputed_cells(data).tolist()}
    if hasattr(model, "markers_"):
        shares = model.markers_.filter(like="recovered").to_numpy()
        return {
            "recovered": shares.tolist(),
            "transform": model.transform(data).to_numpy().tolist(),
        }
    names = (
        "eigenvalues_ explained_inertia_ratio_ row_coordinates_ column_coordinates_ column_cos2_"
    )
    figures = {name: getattr(model, name) for name in names.split()}
    figures |= {
        "transform": model.transform(data, **arguments),
        "row_cos2": model.row_cos2(data, covariates=arguments.get("covariates")),
    }
    return {name: np.asarray(values).tolist() for name, values in figures.items()}


def with_additions():
    """A model that holds every kind of addition, and one of two tables, each with its new rows."""
    data = cohort()
    model = smca.rotate(smca.ancestry(data, 3).model).model
    model = smca.reference_groups(smca.cluster(model, 2).model, data, GROUPS.to_numpy()).model
    pls = smca.SparsePLS(1, n_variables=2, whiten=True).fit(LABELS, MIXED)
    return {"additions": (model, data), "pls": (pls, LABELS)}


def said_of_rows(model, data):
    said = model.predict(data) if hasattr(model, "x_scores_") else smca.assign(model, data)
    return said.reset_index(drop=True)
