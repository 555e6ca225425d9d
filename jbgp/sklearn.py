"""A scikit-learn classifier for data with one step. It needs the `sklearn` extra."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Float

from jbgp._base.optional import require
from jbgp._base.types import Data
from jbgp._data.categories import declared_levels
from jbgp._data.column_subset import ColumnSubset, independent_columns
from jbgp._data.containers import Labelled, unpack
from jbgp._data.inputs import default_names, training_numbers
from jbgp._data.labels import Axis, match
from jbgp._fitting.fit import fit
from jbgp._kernels.correlation import Kernel, PowerExponential
from jbgp._prediction.predict import predict

require("sklearn", "jbgp.sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets, type_of_target  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_X_y, validate_data  # noqa: E402

__all__ = ["GPClassifier"]


def _paired(values: Any, X: Data, name: str) -> Any:
    """Put `values` in the order of the rows of X, if both have an index."""
    if not (hasattr(X, "axes") and hasattr(values, "iloc") and len(X.axes[0]) == len(values)):
        return values
    order = match(unpack(X, "X").axes[0], unpack(values, name).axes[0], f"The rows of {name}", "those of X")
    return values if order is None else values.iloc[order]


def _has_categorical_column(X: Data) -> bool:
    """Say whether X is a frame with a column of a categorical type."""
    frame = nw.from_native(X, pass_through=True)
    return isinstance(frame, nw.DataFrame) and any(
        dtype in (nw.Categorical, nw.Enum) for dtype in frame.schema.dtypes()
    )


class GPClassifier(ClassifierMixin, BaseEstimator):
    """A binary classifier over `jbgp.fit`, whose arguments it shares.

    Folds and pipelines often make constant or collinear columns, so it leaves those out, with a warning,
    where `jbgp.fit` would refuse them. `fixed`, `drop` and `box` always refer to the columns that were passed, by a
    frame's names or as "x0", "x1" and so on. A frame's categorical columns are categories. If X and y both have an
    index, `fit` and `score` pair their rows by it.

    Attributes:
        model_: The fitted `jbgp.Model`.
        classes_: The two labels. The model's p is the probability of the second.
        columns_: The indices of the columns in use.
    """

    _takes_categories = False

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
        *,
        max_iterations: int = 200,
        drop: Sequence[str] = (),
        box: Data | None = None,
        prior_scales: Mapping[str, float] | None = None,
    ) -> None:
        self.kernel = kernel
        self.mean = mean
        self.method = method
        self.orthogonal = orthogonal
        self.nugget = nugget
        self.fixed = fixed
        self.rank = rank
        self.starts = starts
        self.max_iterations = max_iterations
        self.drop = drop
        self.box = box
        self.prior_scales = prior_scales

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _cells(self, X: Data, reset: bool) -> np.ndarray:
        """Check X by scikit-learn's rules. It knows nothing of categories, so jbgp checks frames that have them."""
        if not self._takes_categories:
            return validate_data(self, X, dtype=np.float64, reset=reset, ensure_min_samples=2 if reset else 1)
        validate_data(self, X, skip_check_array=True, reset=reset)
        return np.asarray(unpack(X, "X").cells)

    def _responses(self, y: Data, inputs: np.ndarray) -> np.ndarray:
        """Check the labels, record the two classes, and code them as 0 and 1."""
        _, labels = check_X_y(inputs, y, estimator=self)
        check_classification_targets(labels)
        kind = type_of_target(labels, input_name="y")
        if kind != "binary":
            raise ValueError(f"Only binary classification is supported, but y is {kind}. Use OneVsRestClassifier.")
        self.classes_, responses = np.unique(labels, return_inverse=True)
        if len(self.classes_) == 1:
            raise ValueError(f"y has one class, {self.classes_[0]!r}. Pass examples of both.")
        return responses

    def fit(self, X: Data, y: Data) -> "GPClassifier":
        """Fit to inputs (n, d) and two labels (n,)."""
        self._takes_categories = _has_categorical_column(X)
        cells = self._cells(X, reset=True)
        names = tuple(getattr(self, "feature_names_in_", default_names(cells.shape[1])))
        levels = declared_levels(cells)
        inputs = np.asarray(training_numbers(Labelled(cells, (Axis(), Axis(names))), names, levels).cells)
        responses = self._responses(_paired(y, X, "y"), inputs)
        self.columns_ = independent_columns(inputs, levels) or [0]
        unused = sorted(set(range(len(names))) - set(self.columns_))
        if unused:
            warnings.warn(f"X columns {unused} are constant or collinear, and are left out.", stacklevel=2)

        subset = ColumnSubset(names, self.columns_)
        options = self.get_params(deep=False) | {
            "kernel": self.kernel or PowerExponential(),
            "fixed": subset.fixed(self.fixed),
            "drop": subset.drop(self.drop),
            "box": subset.box(self.box, inputs, levels),
        }
        is_unnamed = tuple(subset.kept_names) == default_names(len(self.columns_))
        table: Any = Labelled(cells[:, self.columns_], (Axis(), Axis(() if is_unnamed else subset.kept_names)))
        self.model_ = fit(table, responses, progress=False, **options)
        return self

    def predict_proba(self, X: Data) -> Float[np.ndarray, "rows 2"]:
        """Give the probabilities (n, 2) of `classes_`."""
        check_is_fitted(self)
        p = predict(self.model_, self._cells(X, reset=False)[:, self.columns_]).mean
        return np.hstack([1 - p, p])

    def predict(self, X: Data) -> np.ndarray:
        """Give the likelier label of each row."""
        likelier = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likelier]

    def score(self, X: Data, y: Data, sample_weight: Data | None = None) -> float:
        """Give the share of rows whose label is predicted, weighted by any `sample_weight`."""
        return super().score(X, _paired(y, X, "y"), _paired(sample_weight, X, "sample_weight"))
