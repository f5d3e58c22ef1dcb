"""A p-value for each variable, and a scan for selection. docs/developers/method.md says why."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.backend import to_host
from smca_accel.data.chromosomes import AUTOSOME, chromosome_kinds, placed_variants
from smca_accel.data.coded_table import MISSING_LEVEL, factorize
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import as_list
from smca_accel.data.numbers import LEAST_P, ratio
from smca_accel.data.tables import columns_of, frame_of
from smca_accel.docstrings import documented_by
from smca_accel.encoding.counts import CountCoding
from smca_accel.encoding.dataset import backend_for
from smca_accel.encoding.problem import on_device
from smca_accel.errors import InputError, Rank, name_some, notify, spell
from smca_accel.fit.evidence import STRUCTURE, UNCHECKED
from smca_accel.fit.fitted_table import dosages_of, fitted_operator, fitted_table
from smca_accel.fit.folds import FoldAxes, Folds, genome_folds, table_folds
from smca_accel.fit.solution import Solution
from smca_accel.models.analyses.results import RowAnalysis
from smca_accel.models.fitted import dimension_number, solution_of, title_of
from smca_accel.models.parameters import seed_of
from smca_accel.operators.base import Operator

# A fold finds an axis again if it shares half of its variance with it.
LEAST_AGREEMENT = 0.7
# The folds share most of their variants, so an axis of noise can pass that. Few pass this.
_CLOSE_AGREEMENT = 0.95
# Below this a fold has found another axis altogether, and its variables get a p-value of 1.
_ANOTHER_AXIS = 0.5
_RETRIES, _MOST_LEVELS = 2, 200
_LEAST_VARIABLES, _LEAST_VARIANTS = 5, 500
# A variable with less than this share of its variance left after the regression is not tested.
_LEAST_LEFT = 1e-5


@documented_by()
def variable_tests(
    model: Any, X: Any, *, drift_dimensions: Sequence[int | str] | None = None
) -> pd.DataFrame:
    """Test whether each variable follows each component, with a false discovery rate.

    The variables are divided into folds, which for genotypes are whole chromosomes. Each is tested
    against the component as it is found without its fold, given the covariates, the earlier
    components, and the later ones that every fold finds again. A notice says when the tests cannot
    be trusted.

    Parameters
    ----------
    model : fitted estimator
        An MCA, PCA, FAMD or MFA, sparse or classical.
    X : DataFrame, Genotypes or array
        The data of the fit. It may have further variables, such as pruned ones, which are tested
        too.
    drift_dimensions : list of int or str
        For genotypes, the components of the scan for selection, as 1 or "dim1". By default they are
        those judged to be structure, and any unchecked ones that the folds find again.

    Returns
    -------
    DataFrame
        A line for each variable of `X`. `p_dim1` is its p-value for the first component, and
        `q_dim1` the Benjamini-Hochberg q-value. They are NaN for a variable that does not vary.
        Genotypes also get `chromosome`, `position`, and `p_drift` and `q_drift`, which ask whether
        a variant differs more along the components than most do. `attrs` has each component's
        least correlation with a fold's axis ("agreement"), the components that cannot be trusted
        ("untrusted"), and the scan's "inflation" and "drift_dimensions".

    Examples
    --------
    >>> import numpy as np, smca_accel as smca
    >>> rng = np.random.default_rng(0)
    >>> table = rng.normal(size=(200, 8)) + rng.normal(size=(200, 1)) * (np.arange(8) < 5)
    >>> tests = smca.variable_tests(smca.PCA(1).fit(table), table)
    >>> (tests["q_dim1"] < 0.01).tolist()
    [True, True, True, True, True, False, False, False]
    """
    solution = _testable(model)
    table, backend = fitted_table(solution, X, type(model).__name__), backend_for(X)
    is_cohort, names = isinstance(table, Genotypes), columns_of(table)
    if drift_dimensions is not None and not is_cohort:
        raise InputError(f"{spell('drift_dimensions')} applies to genotypes. Leave it out.")
    with progress.task("Testing"), fitted_operator(solution, table, backend) as parts:
        operator, variable_of, positions = parts
        is_fitted = names.isin(solution.labels.variables[solution.margins.informative])
        folds = _folds_of(table, is_fitted)
        axes = _Axes(solution, operator)
        training = folds.training[:, positions] & is_fitted[positions]
        axes.refit(variable_of, training, seed_of(model.random_state))
    result = pd.DataFrame(index=names.rename("variable"))
    untrusted = solution.dimensions[axes.agreement < LEAST_AGREEMENT]
    if isinstance(table, Genotypes):
        result = table.variants.filter(items=["chromosome", "position"]).set_axis(result.index)
        scanned = _drift_axes(model, drift_dimensions, axes.agreement)
        with on_device(table, backend, 1):
            dosages = _Variants(table, solution, backend, axes)
            p_values = [dosages.p_values(number, folds.of_variable) for number in axes.numbers]
            drift, inflation = dosages.scan(scanned)
        columns = {**dict(zip(solution.dimensions, p_values, strict=True)), "drift": drift}
        about = {"inflation": inflation, "drift_dimensions": list(solution.dimensions[scanned])}
    else:
        by_variable = _of_table(frame_of(table), solution, axes, folds.of_variable)
        columns, about = dict(zip(solution.dimensions, by_variable.T, strict=True)), {}
    for name, values in columns.items():
        result[f"p_{name}"], result[f"q_{name}"] = np.maximum(values, LEAST_P), _q_values(values)
    agreement = dict(zip(solution.dimensions, axes.agreement.tolist(), strict=True))
    result.attrs = {"agreement": agreement, "untrusted": list(untrusted), **about}
    _report_limits(table, is_fitted, result.attrs)
    return result


def _testable(model: Any) -> Solution:
    if not isinstance(model, RowAnalysis) or isinstance(solution_of(model).coding, CountCoding):
        raise InputError(
            "Variables are tested after an MCA, PCA, FAMD or MFA, as in variable_tests(model, X). "
            f"This is a {title_of(type(model))}."
        )
    solution = solution_of(model)
    if solution.coding.joint_columns(solution.labels) is not None:
        raise InputError(
            "Single variables cannot be tested after a fit with a full metric or a fuzzy table. "
            "Fit the variables as they are."
        )
    if solution.margins.informative.sum() < 2:
        raise InputError("A variable is tested against the others, so the fit needs at least two.")
    return solution


def _folds_of(table: Any, is_fitted: np.ndarray) -> Folds:
    """A table's variable that did not shape the axes gets the fold −1, which is the whole fit."""
    if isinstance(table, Genotypes):
        return genome_folds(table.variants, is_fitted)
    fitted = table_folds(int(is_fitted.sum()))
    folds, training = (
        np.full(len(is_fitted), -1),
        np.zeros((len(fitted.training), len(is_fitted)), bool),
    )
    folds[is_fitted], training[:, is_fitted] = fitted
    return Folds(folds, training)


class _Axes:
    """What the variables are tested against. All vectors are row vectors of X, times √r."""

    def __init__(self, solution: Solution, operator: Operator) -> None:
        self._solution, self._operator, p = solution, operator, solution.p
        self.masses, self.numbers = solution.margins.row_masses, range(len(p))
        scores = np.ones((1, p.shape[1]))
        if solution.adjustment is not None:
            scores = np.vstack([scores, solution.adjustment.scores])
        self.fixed = scores * np.sqrt(self.masses)
        # A sparse component is a noisy copy of an axis of all the variables, such as ancestry. One
        # power step gives that axis, so that what the copy misses of it can be taken out too.
        self.dense, sparse = p.copy(), np.flatnonzero(solution.diagnostics["sparse_columns"])
        if len(sparse):
            self.dense[sparse] = to_host(
                operator.row_gram(operator.backend.asarray(p[sparse]), True)
            )
        vectors = orthonormal(np.vstack([self.fixed, p, self.dense[sparse]]))[len(scores) :]
        # The further vectors that a test can be conditional on, and the component of each.
        is_kept = vectors.any(axis=1)
        self.optional, self.owners = (
            vectors[is_kept],
            np.append(self.numbers, sparse).astype(int)[is_kept],
        )
        # For each component: the scores of each fold, and then those of the whole fit.
        self.scores: list[np.ndarray] = []
        self.agreement = np.zeros(len(p))
        # For each component, marks the others that its tests are conditional on.
        self.others = np.tri(len(p), k=-1, dtype=bool)

    def refit(self, variable_of: np.ndarray, training: np.ndarray, seed: int) -> None:
        solution, p = self._solution, self._solution.p
        folds = FoldAxes(
            self._operator, variable_of, training, self.fixed, self.optional, len(p), seed
        )
        for number in reversed(self.numbers):
            # Where eigenvalues nearly tie, a fold would mix this axis with a later real one.
            self.others[number] |= self.agreement >= _CLOSE_AGREEMENT
            is_sparse = solution.diagnostics["sparse_columns"].iloc[number]
            count = int(np.count_nonzero(solution.contributions[number])) if is_sparse else None
            removed = np.tile(self.others[number], (len(training), 1))
            for _ in range(1 + _RETRIES):
                found = folds.axis(removed[:, self.owners], count)
                # A fold that finds a later component first has to look beyond that one.
                likeness = np.abs(found @ p.T)
                later = (likeness > LEAST_AGREEMENT) & (likeness > likeness[:, [number]])
                if not later.any():
                    break
                removed |= later
            self.agreement[number] = likeness[:, number].min()
            is_same = ~later.any(axis=1) & (likeness[:, number] >= _ANOTHER_AXIS)
            vectors = np.vstack([found * is_same[:, None], p[number]])
            self.scores.insert(0, self._normal_scores(vectors, self.given(number)))

    def given(self, number: int) -> np.ndarray:
        return np.vstack([self.fixed, self.optional[self.others[number, self.owners]]])

    def size(self, scores: np.ndarray, spreads: Any = 1.0) -> Any:
        """Return the number of rows behind a test, which `sample_sizes` explains."""
        weighting = self._solution.weighting
        if weighting.effective_sizes is None:
            return weighting.root_count[0, 0] ** 2 + 1 + np.zeros(scores.shape[:-1])
        squares = scores**2 * spreads
        return ratio(squares.sum(axis=-1), squares @ self.masses)

    def _normal_scores(self, vectors: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Replace the rows' scores by normal ranks. A few far rows would make rare alleles pass."""
        from scipy.special import ndtri

        roots, held, scores = np.sqrt(self.masses), self.masses > 0, np.zeros_like(vectors)
        for row, vector in zip(scores, vectors, strict=True):
            # Equal rows have to keep equal ranks, whatever the rounding.
            ranks = np.unique((vector[held] / roots[held]).round(5), return_inverse=True)[1]
            shares = np.bincount(ranks, self.masses[held])
            row[held] = (
                ndtri(np.clip(shares.cumsum() - shares / 2, 1e-12, 1 - 1e-12))[ranks] * roots[held]
            )
        scores -= scores @ given.T @ given
        lengths = np.linalg.norm(scores, axis=1, keepdims=True)
        return ratio(scores, lengths) * (lengths > 1e-8)


class _Variants:
    """Every variant of a cohort as a standardised dosage."""

    def __init__(self, cohort: Genotypes, solution: Solution, backend: Any, axes: _Axes) -> None:
        problem = dosages_of(cohort, solution.margins.row_masses, backend)
        self._operator, self._axes, self._whole = (
            problem.operator,
            axes,
            problem.margins.column_inertias,
        )
        self._left = self._whole - (self._products(axes.fixed) ** 2).sum(axis=0)
        self._explained = self._products(axes.optional) ** 2
        self._is_autosomal = chromosome_kinds(cohort.variants) == AUTOSOME

    def p_values(self, number: int, folds: np.ndarray) -> np.ndarray:
        axes, scores = self._axes, self._axes.scores[number][:-1]
        covariances = self._products(scores)[folds, np.arange(len(folds))]
        explained = self._explained[axes.others[number, axes.owners]].sum(axis=0)
        left = self._testable(self._left - explained)
        sizes = axes.size(scores)[folds] - len(axes.given(number))
        return _p_values(covariances**2 / left, 1, sizes)

    def scan(self, numbers: list[int]) -> tuple[np.ndarray, float]:
        """Return the p-values of the scan for selection, and its inflation factor."""
        from scipy.special import chdtrc, chdtri

        if not numbers:
            return np.full(len(self._left), np.nan), np.nan
        fixed = self._axes.fixed
        vectors = orthonormal(np.vstack([fixed, self._axes.dense[numbers]]))[len(fixed) :]
        squares = self._products(vectors) ** 2 / self._testable(self._left)
        total = np.clip(squares.sum(axis=0), 1e-300, 1 - 1e-12)
        # Each axis gets its share of the likelihood ratio, which does not level off as r² does.
        squares *= -np.log1p(-total) / total * (self._axes.size(vectors)[:, None] - len(fixed))
        usual = np.isfinite(total) & (self._is_autosomal | ~self._is_autosomal.any())
        median = chdtri(len(numbers), 0.5)
        statistics = (squares / np.median(squares[:, usual], axis=1, keepdims=True)).sum(axis=0)
        statistics *= median / np.median(statistics[usual])
        inflation = np.median(squares[:, usual].sum(axis=0)) / median
        return chdtrc(len(numbers), statistics), float(inflation)

    def _products(self, vectors: np.ndarray) -> np.ndarray:
        return to_host(self._operator.apply_adjoint(self._operator.backend.asarray(vectors)))

    def _testable(self, left: np.ndarray) -> np.ndarray:
        return np.where(left > _LEAST_LEFT * self._whole + 1e-12, left, np.nan)


def _of_table(
    frame: pd.DataFrame, solution: Solution, axes: _Axes, folds: np.ndarray
) -> np.ndarray:
    """Return the p-values of the partial F tests of the columns: (n_columns, n_components)."""
    given = [axes.given(number) for number in axes.numbers]
    levels = dict(zip(solution.labels.variables, solution.coding.table_levels, strict=False))
    shares, freedoms, sizes = np.full((3, len(folds), len(given)), np.nan)
    for at, (name, column) in enumerate(frame.items()):
        is_labels = solution.coding.is_indicator or bool(levels.get(name))
        design = _design(column, axes.masses, is_labels, MISSING_LEVEL in levels.get(name, ()))
        if design is None:
            continue
        gram, spreads = design @ design.T, ratio((design**2).sum(axis=0), axes.masses)
        for number, known in enumerate(given):
            scores, explained = axes.scores[number][folds[at]], design @ known.T
            values, vectors = np.linalg.eigh(gram - explained @ explained.T)
            if (kept := values > _LEAST_LEFT).any():
                shares[at, number] = ((design @ scores @ vectors)[kept] ** 2 / values[kept]).sum()
                freedoms[at, number] = kept.sum()
                sizes[at, number] = axes.size(scores, spreads) - len(known)
    return _p_values(shares, freedoms, sizes)


def _design(column: pd.Series, masses: np.ndarray, is_labels: bool, gap_is_level: bool) -> Any:
    """Return one variable's standardised columns as rows, times √r. A gap is 0 in them."""
    observed = column.notna().to_numpy() | gap_is_level
    if is_labels or column.infer_objects().dtype.kind not in "iuf":
        codes = factorize(column.array, f"Column {column.name!r}")[0]
        used = np.unique(codes[observed & (masses > 0)])
        if len(used) > min(_MOST_LEVELS, np.count_nonzero(masses) / 2):
            return None
        values = 1.0 * (codes == used[:, None])
    else:
        values = column.to_numpy(float, na_value=0)[None]
    weights = masses * observed
    centred = (values - ratio(values @ weights, weights.sum())[:, None]) * np.sqrt(weights)
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    return ratio(centred, lengths) * (lengths > 1e-12 * np.abs(values).max(initial=0))


def orthonormal(vectors: np.ndarray) -> np.ndarray:
    """Do Gram-Schmidt on the rows. One that adds nothing to those before it becomes 0."""
    result = np.zeros_like(vectors)
    for row, vector in zip(result, vectors, strict=True):
        rest = vector - vector @ result.T @ result
        if (
            length := np.linalg.norm(rest := rest - rest @ result.T @ result)
        ) > 1e-4 * np.linalg.norm(vector):
            row[:] = rest / length
    return result


def _p_values(shares: np.ndarray, freedoms: Any, sizes: Any) -> np.ndarray:
    """By chance, d degrees of freedom explain a share that is Beta(d / 2, (size − d) / 2)."""
    from scipy.special import betaincc

    p_values = betaincc(freedoms / 2, np.maximum(sizes - freedoms, 1e-9) / 2, np.clip(shares, 0, 1))
    return np.where((sizes <= freedoms) & ~np.isnan(shares), 1.0, p_values)


def _q_values(p_values: np.ndarray) -> np.ndarray:
    q_values, order = p_values.copy(), np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    raised = np.maximum(p_values[order], LEAST_P) * len(order) / np.arange(1, len(order) + 1)
    q_values[order] = np.minimum.accumulate(raised[::-1])[::-1]
    return q_values


def _drift_axes(model: Any, given: Any, agreement: np.ndarray) -> list[int]:
    if given is not None:
        return sorted({dimension_number(model, dimension) for dimension in as_list(given)})
    verdicts = model.assessment_["verdict"].to_numpy()
    is_real = (verdicts == STRUCTURE) | ((verdicts == UNCHECKED) & (agreement >= _CLOSE_AGREEMENT))
    if not is_real.any():
        notify(
            "No component is structure, so there is no scan for selection. To choose its "
            f"components, give {spell('drift_dimensions')}."
        )
    return np.flatnonzero(is_real).tolist()


def _report_limits(table: Any, is_fitted: np.ndarray, about: dict[Any, Any]) -> None:
    doubts = []
    if names := about["untrusted"]:
        least = min(about["agreement"].values())
        doubts.append(
            f"Without some of the variables, {name_some(names)} cannot be found again (the "
            f"correlation falls to {least:.2f}). That happens with noise, with an axis of one "
            "region, and with nearly equal eigenvalues. Do not trust the tests of those components."
        )
    is_cohort = isinstance(table, Genotypes)
    if is_cohort and not (placed := placed_variants(table.variants) & is_fitted).any():
        doubts.append(
            "The variants have no positions, so the folds are stretches of the file. The tests "
            "hold only if linked variants are neighbours in it."
        )
    elif is_cohort and table.variants["chromosome"][placed].nunique() == 1:
        doubts.append(
            "All the variants are on one chromosome, so the folds are stretches of it. Linkage "
            "across over a twentieth of it, as in an inversion, makes the p-values too small."
        )
    if (count := int(is_fitted.sum())) < (_LEAST_VARIANTS if is_cohort else _LEAST_VARIABLES):
        also = ", and the scan has too few to know what drift does" * is_cohort
        doubts.append(f"With only {count:,} variables, each axis changes much with a fold{also}.")
    for doubt in doubts:
        notify(doubt, rank=Rank.VERDICT)
