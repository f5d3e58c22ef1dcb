import numpy as np
import pytest
from support import close, genotypes, measurements, random_counts, survey

from smca_accel import MCA, PCA
from smca_accel.backend import to_host
from smca_accel.fit.pipeline import prepare
from smca_accel.models.tasks import task_of
from smca_accel.operators.flipped import SignFlipped

COHORT = genotypes(random_counts(37, 50))
PROBLEMS = {
    "packed": lambda: task_of(MCA(missing="level"), COHORT, sample_weight=np.arange(37)),
    "coded": lambda: task_of(MCA(), survey(37, missing=0.1)),
    "dense": lambda: task_of(PCA(), measurements(37)),
}


@pytest.mark.parametrize("name", [*PROBLEMS, "packed, masked as it is read"])
def test_the_products_are_those_of_the_flipped_residuals(name, backend, monkeypatch):
    if "masked" in name:
        monkeypatch.setattr("smca_accel.operators.calls._MOST_BYTES_COPIED", 100)
    rng = np.random.default_rng(0)
    with prepare(PROBLEMS[name.partition(",")[0]]()) as problem:
        margins, whole = problem.margins, problem.operator
        matrix = to_host(whole.apply_adjoint(backend.asarray(np.eye(37))))
        vectors = np.linalg.qr(
            np.column_stack([np.sqrt(margins.row_masses), rng.normal(size=(37, 2))])
        ).Q.T
        vectors[0] = np.sqrt(margins.row_masses)
        n_variables, variable_of = len(margins.informative), margins.variable_of_column
        flips, patterns = rng.random((4, 37)) < 0.5, np.arange(n_variables) % 4
        scales = rng.uniform(1, 2, n_variables)
        flipped = SignFlipped.of(whole, flips, patterns, variable_of, vectors, scales)
        expected = (matrix - vectors.T @ vectors @ matrix) * (
            1 - 2 * flips[patterns[variable_of]].T
        )
        expected *= scales[variable_of]

        some = np.flatnonzero(np.isin(variable_of, [1, 3, 5]))
        for operator, dense in (
            (flipped, expected),
            (flipped.restrict(backend.asarray(some)), expected[:, some]),
        ):
            close(to_host(operator.apply_adjoint(backend.asarray(np.eye(37)))), dense)
            close(to_host(operator.apply(backend.asarray(np.eye(dense.shape[1])))), dense.T)
