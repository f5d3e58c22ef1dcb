"""The models as scikit-learn estimators, which is how Python users get them.

Importing scikit-learn takes longer than most fits, so the command line uses the plain classes.
"""

from sklearn.base import BaseEstimator

from smca_accel.models import mca, sparse_mca


class MCA(mca.MCA, BaseEstimator):
    __doc__ = mca.MCA.__doc__


class SparseMCA(sparse_mca.SparseMCA, BaseEstimator):
    __doc__ = sparse_mca.SparseMCA.__doc__
