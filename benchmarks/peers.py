"""The paper's model and its baselines in other libraries. Nothing here imports JAX."""

import contextlib
import io
from typing import Any

import numpy as np

APPROXIMATIONS = {
    "exact": {},
    **{f"FITC {size}": {"gp_approx": "fitc", "num_ind_points": size} for size in (10, 20, 30, 50, 100, 200)},
    **{f"Vecchia {size}": {"gp_approx": "vecchia", "num_neighbors": size} for size in (5, 10)},
}


def stacked(X: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Inputs, steps and the model matrix with one lag, with one row for each cell, step by step."""
    n, steps = Y.shape
    inputs, lag = np.tile(X, (steps, 1)), np.pad(Y, [(0, 0), (1, 0)])[:, :-1].T.ravel()
    return inputs, np.repeat(np.arange(steps), n), np.column_stack([np.ones(n * steps), inputs, lag])


class GPBoost:
    """GPBoost's Laplace fit, with one independent GP for each step."""

    def __init__(self, X: np.ndarray, Y: np.ndarray, approximation: str = "exact") -> None:
        import gpboost

        inputs, step, self.design = stacked(X, Y)
        self.y = Y.T.ravel()
        with contextlib.redirect_stdout(io.StringIO()):
            self.model = gpboost.GPModel(
                gp_coords=inputs,
                cluster_ids=step,
                cov_function="gaussian_ard",
                likelihood="bernoulli_logit",
                **APPROXIMATIONS[approximation],
            )

    def fit(self) -> "GPBoost":
        self.model.fit(y=self.y, X=self.design)
        self.coef = np.ravel(self.model.get_coef())
        self.log_likelihood = -self.model.get_current_neg_log_likelihood()
        return self

    def predict(self, X: np.ndarray, Y: np.ndarray, truth: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
        """One step ahead. With `truth`, the coefficients and covariance parameters are given, not fitted."""
        inputs, step, design = stacked(X, Y)
        given: dict[str, Any] = {"X_pred": design}
        if truth is not None:
            coef, covariance = truth
            given = {"y": self.y, "cov_pars": covariance, "offset": self.design @ coef, "offset_pred": design @ coef}
        found = self.model.predict(gp_coords_pred=inputs, cluster_ids_pred=step, predict_response=True, **given)
        return found["mu"].reshape(Y.shape[::-1]).T


def logistic(X: np.ndarray, Y: np.ndarray, X_new: np.ndarray, Y_new: np.ndarray, lag: bool) -> np.ndarray:
    """Unpenalised logistic regression's one-step-ahead probabilities. A missing lag counts as 0."""
    from sklearn.linear_model import LogisticRegression

    def design(inputs: np.ndarray, series: np.ndarray) -> np.ndarray:
        return stacked((inputs - X.mean(axis=0)) / X.std(axis=0), np.nan_to_num(series))[2][:, 1 : None if lag else -1]

    seen = ~np.isnan(Y.T.ravel())
    fitted = LogisticRegression(C=1e10, max_iter=1000).fit(design(X, Y)[seen], Y.T.ravel()[seen])
    return fitted.predict_proba(design(X_new, Y_new))[:, 1].reshape(Y_new.shape[::-1]).T


def gp_classifier(X: np.ndarray, Y: np.ndarray, X_new: np.ndarray) -> np.ndarray:
    """scikit-learn's GP classifier with one fitted length scale, step by step and without lags."""
    from sklearn.gaussian_process import GaussianProcessClassifier
    from sklearn.gaussian_process.kernels import RBF

    return np.column_stack([GaussianProcessClassifier(1.0 * RBF()).fit(X, y).predict_proba(X_new)[:, 1] for y in Y.T])
