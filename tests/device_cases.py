"""Small uses of every estimator. Each returns numbers that must not depend on the back end."""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from support import contingency, genotypes, measurements, random_counts, survey

import smca_accel as smca
from smca_accel import backend
from smca_accel.solver import imputation


def placed(model, data, *arguments, **keywords):
    return lambda: model.fit(data, *arguments, **keywords).transform(data)


def related_cohort(n_variants=1_200):
    counts = np.array(random_counts(50, n_variants).T, dtype=float)
    counts[:, 1::4] = counts[:, ::4]
    counts[1] = counts[0]
    cohort = smca.Genotypes.from_array(counts)
    variants = cohort.variants.assign(chromosome="1", position=1_000 * (1 + np.arange(n_variants)))
    return smca.Genotypes(cohort.packed, cohort.samples, variants)


def robust():
    model = smca.MCA(1, robust=True, noise_floor=True).fit(related_cohort())
    assert len(model.relatives_) >= 1
    return [*model.row_coordinates_["dim1"], *model.assessment_["noise_ratio"]]


def arrays_of_the_device():
    on = smca.get_backend().asarray
    model = smca.DiscriminantMCA(2, n_variables=on(np.array([3, 3])), n_starts=2)
    return model.fit(SURVEY, on(np.arange(len(SURVEY)) % 4)).eigenvalues_


def in_chunks():
    rng, on = np.random.default_rng(0), smca.get_backend().asarray
    factors, targets = rng.normal(size=(2, 50, 3, 2))
    sizes = backend._UPLOAD_BYTES, imputation._MOST_SYSTEMS
    backend._UPLOAD_BYTES, imputation._MOST_SYSTEMS = 500, 16
    try:
        return backend.to_host(imputation.shortest_solution(on(factors @ factors.mT), on(targets)))
    finally:
        backend._UPLOAD_BYTES, imputation._MOST_SYSTEMS = sizes


SURVEY, GAPS, NUMBERS = survey(), survey(missing=0.05), measurements()
COHORT, FEW = genotypes(random_counts(61, 40)), {"n_starts": 2}
NUMBERS_WITH_GAPS = pd.DataFrame(NUMBERS).mask(
    np.random.default_rng(0).random(NUMBERS.shape) < 0.05
)
MIXED = GAPS[:60].join(NUMBERS_WITH_GAPS)
GENES = {"a": SURVEY.columns[:4], "b": SURVEY.columns[3:7], "c": SURVEY.columns[6:]}

CASES = {
    "MCA": placed(smca.MCA(3), GAPS),
    "SparseMCA": placed(smca.SparseMCA(2, n_variables=8, **FEW), COHORT),
    "PCA": placed(smca.PCA(2), COHORT),
    "SparsePCA": placed(smca.SparsePCA(2, column_radius=2, row_radius=5, **FEW), NUMBERS),
    "CA": placed(smca.CA(2), contingency()),
    "SparseCA": placed(smca.SparseCA(2, column_radius=2, **FEW), csr_array(contingency())),
    "DiscriminantMCA": arrays_of_the_device,
    "PCAImputer": placed(smca.PCAImputer(2), NUMBERS_WITH_GAPS),
    "MCAImputer": lambda: smca.MCAImputer(2).fit(GAPS).imputed_cells(GAPS),
    "MarkerPanel": placed(smca.MarkerPanel(2, n_variables=4), GAPS),
    "FAMD": placed(smca.FAMD(2, noise_floor=True), MIXED),
    "SparseFAMD": placed(smca.SparseFAMD(2, n_variables=4, **FEW), MIXED),
    "MFA": placed(smca.MFA(2), MIXED, blocks={"a": GAPS.columns, "b": NUMBERS.columns}),
    "FAMDImputer": lambda: smca.FAMDImputer(2).fit(MIXED).imputed_cells(MIXED),
    "PLS": placed(smca.PLS(2, n_permutations=19), GAPS[:60], NUMBERS),
    "SparsePLS": placed(
        smca.SparsePLS(1, n_variables=5, n_permutations=0), COHORT, np.arange(61.0) % 3
    ),
    "variable_tests": lambda: smca.variable_tests(smca.PCA(1).fit(NUMBERS), NUMBERS),
    "robust, with a noise floor": robust,
    "refit": placed(smca.SparseMCA(1, n_variables=2, refit=True, **FEW), SURVEY.iloc[:, :5]),
    "pocs": placed(smca.SparseMCA(1, column_radius=2, solver="pocs"), SURVEY),
    "overlap": placed(smca.SparseMCA(1, n_variables=2, **FEW), SURVEY, column_groups=GENES),
    "uploads and solves in chunks": in_chunks,
}
