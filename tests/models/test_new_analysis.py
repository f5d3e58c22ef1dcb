"""The recipe for a new analysis in CONTRIBUTING.md, tried on the log-ratio PCA of compositions."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pytest
from support import close, contingency

import smca_accel as smca
from smca_accel.encoding.measurements import (
    MeasurementCoding,
    MeasurementOptions,
    encode_measurements,
)
from smca_accel.errors import whole_number
from smca_accel.models.analyses.results import RowAnalysis, SparseAnalysis
from smca_accel.models.parameters import ROW_RADIUS, estimator, parameter


def log_ratios(table, pseudocount):
    logs = np.log(table + pseudocount)
    return logs.sub(logs.mean(axis=1), axis=0)


@dataclass(frozen=True, eq=False)
class LogRatioCoding(MeasurementCoding):
    pseudocount: int

    def joint_columns(self, labels):
        return labels.variables

    def encode(self, new):
        return super().encode(new._replace(table=log_ratios(new.table, self.pseudocount)))


def encode_log_ratios(dataset, pseudocount):
    dataset = replace(dataset, table=log_ratios(dataset.table, pseudocount))
    problem = encode_measurements(dataset, MeasurementOptions(False, "error", None, None))
    return replace(problem, coding=LogRatioCoding(**vars(problem.coding), pseudocount=pseudocount))


@estimator
class LogRatioPCA(SparseAnalysis, RowAnalysis):
    """The PCA of centred log-ratios (Aitchison 1983), which can be sparse."""

    row_radius: float | None = ROW_RADIUS()
    pseudocount: int = parameter(1, "int", "What is added to every count.", whole_number)

    def fit(self, X, y=None, *, sample_weight=None, covariates=None):
        return self._fit(locals())

    def _encoder(self, given):
        return partial(encode_log_ratios, pseudocount=given["pseudocount"])


def test_it_inherits_the_fit_the_verdicts_and_the_placing_of_rows():
    counts = contingency(60)
    model = LogRatioPCA(2, pseudocount=2, noise_floor=True).fit(counts)
    expected = np.linalg.eigvalsh(np.cov(log_ratios(counts, 2).T, bias=True))[:-3:-1]
    close(model.eigenvalues_, expected)
    close(model.transform(counts[:5]), model.row_coordinates_[:5])
    assert model.assessment_["verdict"].iloc[0] == "structure"


def test_it_is_checked_documented_tuned_and_reported(tmp_path):
    counts = contingency(60)
    with pytest.raises(smca.InputError, match="pseudocount must be a whole number"):
        LogRatioPCA(pseudocount=0).fit(counts)
    assert "pseudocount : int, default=1" in LogRatioPCA.__doc__
    tuning = smca.tune(LogRatioPCA(2), counts, n_variables=[3, 5])
    assert len(tuning.model.selected_variables_["dim1"]) == tuning.best["n_variables"]
    smca.report(tuning, tmp_path / "report.html")
    assert "LogRatioPCA of 60 rows" in (tmp_path / "report.html").read_text("utf-8")
