"""The one warning that needs scikit-learn, which takes a second to import."""

from sklearn import exceptions


class ConvergenceWarning(exceptions.ConvergenceWarning):
    """A run ended before it could show that every agent is within ``tol``. scikit-learn's filters apply to it."""

    __module__ = "torchdual.errors"
