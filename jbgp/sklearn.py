"""A scikit-learn classifier for data with one step. It needs the `sklearn` extra."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jbgp._base.optional import require
from jbgp._base.types import Data
from jbgp._data.containers import unpack
from jbgp._data.inputs import is_constant
from jbgp._data.labels import match
from jbgp._fitting.fit import fit
from jbgp._kernels.correlation import Kernel, PowerExponential
from jbgp._prediction.predict import predict

require("sklearn", "jbgp.sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets, type_of_target  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["GPClassifier"]


def _independent_columns(X: np.ndarray) -> list[int]:
    """The columns that are neither constant nor collinear with earlier ones."""
    kept: list[int] = []
    for column in np.flatnonzero(~is_constant(X)).tolist():
        centred = X[:, [*kept, column]] - X[:, [*kept, column]].mean(axis=0)
        if np.linalg.matrix_rank(centred / np.linalg.norm(centred, axis=0), tol=1e-5) > len(kept):
            kept.append(column)
    return kept


class GPClassifier(ClassifierMixin, BaseEstimator):
    """A binary classifier over `jbgp.fit`, whose arguments it shares.

    Folds and pipelines often make constant or collinear columns, so it leaves those out, with a warning,
    where `jbgp.fit` would refuse them.

    Attributes:
        model_: The fitted `jbgp.Model`.
        classes_: The two labels. The model's p is the probability of the second.
        columns_: The indices of the columns in use.
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        mean: str = "linear",
        method: str = "pql",
        orthogonal: bool = False,
        nugget: float | str = 0.0,
        fixed: Mapping[str, Data] | None = None,
        rank: int | None = None,
        starts: int | None = None,
    ) -> None:
        self.kernel = kernel
        self.mean = mean
        self.method = method
        self.orthogonal = orthogonal
        self.nugget = nugget
        self.fixed = fixed
        self.rank = rank
        self.starts = starts

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Data, y: Data) -> "GPClassifier":
        """Fit to inputs (n, d) and two labels (n,). If both have an index, y is matched to X by it."""
        if hasattr(X, "axes") and hasattr(y, "iloc") and len(X.axes[0]) == len(y.iloc[:]):
            order = match(unpack(X, "X").axes[0], unpack(y, "y").axes[0], "The rows of y", "those of X")
            y = y if order is None else y.iloc[order]
        inputs, labels = validate_data(self, X, y, dtype=np.float64, ensure_min_samples=2)
        check_classification_targets(labels)
        if (kind := type_of_target(labels, input_name="y")) != "binary":
            raise ValueError(f"Only binary classification is supported, but y is {kind}. Use OneVsRestClassifier.")
        self.classes_, responses = np.unique(labels, return_inverse=True)
        if len(self.classes_) == 1:
            raise ValueError(f"y has one class, {self.classes_[0]!r}. Pass examples of both.")
        self.columns_ = _independent_columns(inputs) or [0]
        if unused := sorted(set(range(inputs.shape[1])) - set(self.columns_)):
            warnings.warn(f"X columns {unused} are constant or collinear, and are left out.", stacklevel=2)
        options = self.get_params(deep=False) | {"kernel": self.kernel or PowerExponential()}
        self.model_ = fit(inputs[:, self.columns_], responses, progress=False, **options)
        return self

    def predict_proba(self, X: Data) -> Float[np.ndarray, "rows 2"]:
        """The probabilities (n, 2) of `classes_`."""
        check_is_fitted(self)
        p = predict(self.model_, validate_data(self, X, dtype=np.float64, reset=False)[:, self.columns_]).mean
        return np.hstack([1 - p, p])

    def predict(self, X: Data) -> np.ndarray:
        """The likelier label of each row."""
        likelier = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likelier]
