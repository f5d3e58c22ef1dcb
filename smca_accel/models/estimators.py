"""The models as scikit-learn estimators, which is how Python users get them.

Importing scikit-learn takes longer than most fits, so `smca fit` uses the plain classes.
"""

from typing import Any

from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin

from smca_accel.models.analyses import ca, discriminant, famd, mca, mfa, pca, pls
from smca_accel.models.fitted import Fitted
from smca_accel.models.imputers import levels, measurements
from smca_accel.models.panels import marker_panel


def _members_of(kind: Any) -> tuple[Any, Any, Any]:
    """Return what a class has to define anew, since `set_output` ignores inherited methods."""
    return kind.__doc__, kind.transform, kind.fit_transform


class MCA(mca.MCA, TransformerMixin, BaseEstimator):
    __doc__, transform, fit_transform = _members_of(mca.MCA)


class SparseMCA(mca.SparseMCA, TransformerMixin, BaseEstimator):
    __doc__, transform, fit_transform = _members_of(mca.SparseMCA)


class CA(ca.CA, TransformerMixin, BaseEstimator):
    __doc__, transform, fit_transform = _members_of(ca.CA)


class SparseCA(ca.SparseCA, TransformerMixin, BaseEstimator):
    __doc__, transform, fit_transform = _members_of(ca.SparseCA)


class PCA(pca.PCA, TransformerMixin, BaseEstimator):
    __doc__, transform, fit_transform = _members_of(pca.PCA)


class SparsePCA(pca.SparsePCA, TransformerMixin, BaseEstimator):
    __doc__, transform, fit_transform = _members_of(pca.SparsePCA)


class FAMD(famd.FAMD, TransformerMixin, BaseEstimator):
    __doc__, transform, fit_transform = _members_of(famd.FAMD)


class SparseFAMD(famd.SparseFAMD, TransformerMixin, BaseEstimator):
    __doc__, transform, fit_transform = _members_of(famd.SparseFAMD)


class MFA(mfa.MFA, TransformerMixin, BaseEstimator):
    __doc__, transform, fit_transform = _members_of(mfa.MFA)


class DiscriminantMCA(
    ClassifierMixin, discriminant.DiscriminantMCA, TransformerMixin, BaseEstimator
):
    __doc__, transform, fit_transform = _members_of(discriminant.DiscriminantMCA)


class PLS(pls.PLS, TransformerMixin, BaseEstimator):
    __doc__, transform, fit_transform = _members_of(pls.PLS)


class SparsePLS(pls.SparsePLS, TransformerMixin, BaseEstimator):
    __doc__, transform, fit_transform = _members_of(pls.SparsePLS)


class PCAImputer(measurements.PCAImputer, TransformerMixin, BaseEstimator):
    __doc__, transform, fit_transform = _members_of(measurements.PCAImputer)


class FAMDImputer(levels.FAMDImputer, TransformerMixin, BaseEstimator):
    __doc__, transform, fit_transform = _members_of(levels.FAMDImputer)


class MCAImputer(levels.MCAImputer, TransformerMixin, BaseEstimator):
    __doc__, transform, fit_transform = _members_of(levels.MCAImputer)


class MarkerPanel(marker_panel.MarkerPanel, TransformerMixin, BaseEstimator):
    __doc__, transform, fit_transform = _members_of(marker_panel.MarkerPanel)
    _analysis_class = MCA


ESTIMATORS: dict[str, type[Fitted]] = {
    kind.__name__: kind for kind in TransformerMixin.__subclasses__() if kind.__module__ == __name__
}
