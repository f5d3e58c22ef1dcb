"""The models as scikit-learn estimators, which is how Python users get them.

Importing scikit-learn takes longer than most fits, so `smca fit` uses the plain classes.
"""

from typing import Any

from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin

from smca_accel.models.analyses import ca, discriminant, famd, mca, mfa, pca, sparse_mca
from smca_accel.models.analyses.base import Model
from smca_accel.models.fitted import Fitted
from smca_accel.models.imputers import famd_imputer, mca_imputer
from smca_accel.models.imputers import measurements as pca_imputer
from smca_accel.models.imputers.base import Imputer
from smca_accel.models.panels import marker_panel


class _Transformer(TransformerMixin, BaseEstimator):
    # scikit-learn applies `set_output` only to methods that a subclass of its mixin defines.
    transform = Model.transform
    fit_transform = Model.fit_transform

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = self._takes_sparse_matrices
        tags.input_tags.allow_nan = self._allows_missing_cells
        tags.input_tags.categorical = self._is_categorical
        return tags


class MCA(_Transformer, mca.MCA):
    __doc__ = mca.MCA.__doc__


class SparseMCA(_Transformer, sparse_mca.SparseMCA):
    __doc__ = sparse_mca.SparseMCA.__doc__


class CA(_Transformer, ca.CA):
    __doc__ = ca.CA.__doc__


class SparseCA(_Transformer, ca.SparseCA):
    __doc__ = ca.SparseCA.__doc__


class PCA(_Transformer, pca.PCA):
    __doc__ = pca.PCA.__doc__


class SparsePCA(_Transformer, pca.SparsePCA):
    __doc__ = pca.SparsePCA.__doc__


class FAMD(_Transformer, famd.FAMD):
    __doc__ = famd.FAMD.__doc__


class SparseFAMD(_Transformer, famd.SparseFAMD):
    __doc__ = famd.SparseFAMD.__doc__


class MFA(_Transformer, mfa.MFA):
    __doc__ = mfa.MFA.__doc__


class DiscriminantMCA(ClassifierMixin, _Transformer, discriminant.DiscriminantMCA):
    __doc__ = discriminant.DiscriminantMCA.__doc__


class _Imputer(TransformerMixin, BaseEstimator):
    transform = Imputer.transform
    fit_transform = Imputer.fit_transform

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.categorical = self._is_categorical
        return tags


class PCAImputer(_Imputer, pca_imputer.PCAImputer):
    __doc__ = pca_imputer.PCAImputer.__doc__


class FAMDImputer(_Imputer, famd_imputer.FAMDImputer):
    __doc__ = famd_imputer.FAMDImputer.__doc__


class MCAImputer(_Imputer, mca_imputer.MCAImputer):
    __doc__ = mca_imputer.MCAImputer.__doc__


class MarkerPanel(TransformerMixin, BaseEstimator, marker_panel.MarkerPanel):
    __doc__ = marker_panel.MarkerPanel.__doc__
    transform = marker_panel.MarkerPanel.transform
    fit_transform = marker_panel.MarkerPanel.fit_transform
    _analysis_class = MCA

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = True
        return tags


ESTIMATORS: dict[str, type[Fitted]] = {
    kind.__name__: kind
    for kind in (*_Transformer.__subclasses__(), *_Imputer.__subclasses__(), MarkerPanel)
}
