"""Estimate a response's spread, given a normal distribution for each cell's η.

This maximises the variational bound in the spread, as the search does in everything else, so the two can take turns.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.padding import padded_by_zeros
from jbgp._base.precision import run
from jbgp._base.types import Array, PerCell
from jbgp._data.terms import Design
from jbgp._data.training import Training
from jbgp._effects.interface import TOLERATED_LOSS
from jbgp._iteration.iwls import Problem
from jbgp._iteration.regression import Regression, plain_regression
from jbgp._response.interface import Response

_MOST_ITERATIONS = 100
_LARGEST_LOG = 20.0  # No spread is so far from 1, and a trial step that went further could overflow.


def _fit_and_slope(
    response: Response, totals: PerCell, trials: PerCell, eta: PerCell, variance: PerCell, log_spread: PerCell
) -> tuple[PerCell, PerCell]:
    """Give each cell's expected log density, and its derivative in the log of the spread there."""

    def fit(logs: PerCell) -> PerCell:
        return response.with_spread(jnp.exp(logs)).expected_log_density(totals, trials, eta, variance)

    return jax.jvp(fit, (log_spread,), (jnp.ones_like(log_spread),))


def _features(training: Training) -> Float[np.ndarray, "T n C q"]:
    """Give the spread's features at the cells."""
    assert training.terms.spread is not None
    cells = training.locations
    return training.terms.spread.features(cells.inputs[:, None], cells.steps[:, None, None], cells.past)


def best_spread(training: Training, eta: PerCell, variance: PerCell) -> tuple[Float[np.ndarray, " q"], float]:
    """Give the spread's best coefficients, and what they gain over those of `training`."""
    from scipy.optimize import minimize

    present = training.spread
    assert present is not None
    cells = training.cells
    features = padded_by_zeros(_features(training))
    arrays = [padded_by_zeros(part) for part in (cells.totals, cells.trials, eta, variance)]

    # A normal response has an information of 2 about its log spread. That makes the coordinates nearly white.
    used = features[arrays[1] > 0]
    whitening = np.linalg.inv(np.linalg.cholesky(2 * used.T @ used + np.eye(used.shape[1]))).T

    def loss_and_gradient(move: Float[Array, " q"]) -> tuple[float, Float[Array, " q"]]:
        coefficients = present + whitening @ move
        logs = np.clip(features @ coefficients, -_LARGEST_LOG, _LARGEST_LOG)
        fit, slope = run(_fit_and_slope, training.memory.response, *arrays, logs)
        gradient = coefficients - np.tensordot(slope, features, 3)
        return float(coefficients @ coefficients / 2 - fit.sum()), gradient @ whitening

    start = np.zeros(len(whitening))
    limits = {"maxiter": _MOST_ITERATIONS, "ftol": 1e-7, "gtol": 1e-2}
    found = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options=limits)
    return present + whitening @ found.x, float(loss_and_gradient(start)[0] - found.fun)


def better_spread(training: Training, eta: PerCell, variance: PerCell | None) -> Float[np.ndarray, " q"] | None:
    """Give new coefficients for a spread that varies, or None if there is none or the present ones will do."""
    if not training.terms.has_spread_surface:
        return None
    assert variance is not None
    coefficients, gain = best_spread(training, eta, variance)
    return coefficients if gain > TOLERATED_LOSS * training.cells.trials.sum() else None


def regression_with_spread(training: Training, ridge: float, design: Design) -> tuple[Training, Regression]:
    """Fit a plain regression and any spread in turn, and give the training data with that spread."""
    if training.terms.spread is not None:
        size = _features(training).shape[-1]
        training = dataclasses.replace(training, spread=np.zeros(size))
        eta = design.predictor(plain_regression(Problem.of(training, ridge, design)).beta)
        training = dataclasses.replace(training, spread=best_spread(training, eta, np.zeros_like(eta))[0])
    return training, plain_regression(Problem.of(training, ridge, design))
