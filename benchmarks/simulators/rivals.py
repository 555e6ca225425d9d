"""Other emulators. Each learns P(y = 1) from rows of (x, step, lag), and is told the same facts as jbgp."""

import contextlib
import functools
import io
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

Predictor = Callable[[np.ndarray], np.ndarray]
_HUGE_VARIANCE = 1000.0


def quadratic(rows: np.ndarray, y: np.ndarray, _runs: np.ndarray) -> Predictor:
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import PolynomialFeatures, StandardScaler

    model = make_pipeline(StandardScaler(), PolynomialFeatures(2), LogisticRegression(max_iter=2000)).fit(rows, y)
    return lambda new: model.predict_proba(new)[:, 1]


def boosting(rows: np.ndarray, y: np.ndarray, runs: np.ndarray) -> Predictor:
    """Its depth and length are tuned by cross-validation over whole runs."""
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.model_selection import GridSearchCV, GroupKFold

    grid = {"max_depth": [2, 3, 6], "max_iter": [30, 100, 300]}
    search = GridSearchCV(
        HistGradientBoostingClassifier(random_state=0), grid, scoring="neg_log_loss", cv=GroupKFold(4)
    )
    search.fit(rows, y, groups=runs)
    return lambda new: search.predict_proba(new)[:, 1]


def gpboost_gp(rows: np.ndarray, y: np.ndarray, _runs: np.ndarray, **approximation: Any) -> Predictor:
    """A linear mean, and a Matérn GP with a range for each column.

    With one outcome rare, Laplace's method can run off to a huge variance. It is then fitted again with that held.
    """
    import gpboost

    def design(columns: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(columns)), columns])

    with contextlib.redirect_stdout(io.StringIO()):
        held = {
            "init_cov_pars": np.r_[4.0, np.ones(rows.shape[1])],
            "estimate_cov_par_index": [0] + [1] * rows.shape[1],
        }
        for params in ({}, held):
            model = gpboost.GPModel(
                gp_coords=rows, cov_function="matern_ard", likelihood="bernoulli_logit", **approximation
            )
            model.fit(y=y, X=design(rows), params=params)
            if np.ravel(model.get_cov_pars())[0] < _HUGE_VARIANCE:
                break
    return lambda new: model.predict(gp_coords_pred=new, X_pred=design(new), predict_response=True)["mu"]


RIVALS: dict[str, Callable[..., Predictor]] = {
    "quadratic logistic": quadratic,
    "gradient boosting": boosting,
    "GPBoost": functools.partial(gpboost_gp, gp_approx="fitc", num_ind_points=200),
}


def lags_of(Y: np.ndarray, initial: int) -> np.ndarray:
    return np.concatenate([np.full_like(Y[..., :1], initial), Y[..., :-1]], axis=-1)


def transitions(
    learn: Callable[..., Predictor], X: np.ndarray, Y: np.ndarray, X_new: np.ndarray, facts: Mapping[str, Any]
) -> np.ndarray:
    """A rival's probability of a 1 after a 0 and after a 1, as (2, new rows, steps)."""
    absorbing, steps = facts.get("absorbing"), Y.shape[1]

    def table(inputs: np.ndarray, lags: np.ndarray) -> np.ndarray:
        scaled = np.repeat((inputs - X.min(axis=0)) / np.ptp(X, axis=0), steps, axis=0)
        rows = np.column_stack([scaled, np.tile(np.linspace(0, 1, steps), len(inputs)), lags.ravel()])
        return rows if absorbing is None else rows[:, :-1]

    lags = lags_of(Y, facts.get("initial", 0))
    live = lags.ravel() != absorbing
    predictor = learn(table(X, lags)[live], Y.ravel()[live], np.repeat(np.arange(len(X)), steps)[live])
    pasts = np.broadcast_to(np.arange(2.0)[:, None, None], (2, len(X_new), steps))
    after = np.array([predictor(table(X_new, past)) for past in pasts]).reshape(pasts.shape)
    return np.where(pasts == absorbing, pasts, after)


def curve_of(after: np.ndarray, initial: int) -> np.ndarray:
    """P(y_t = 1), by recursion over the transitions."""
    curve = [np.full(after.shape[1], float(initial))]
    for zero, one in after.transpose(2, 0, 1):
        curve.append(zero + curve[-1] * (one - zero))
    return np.column_stack(curve[1:])
