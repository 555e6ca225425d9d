"""Estimate a response's spread, and then the shape of its noise, given a normal distribution for each cell's η.

This maximises the variational bound in the spread, as the search does in everything else, so the two can take turns.

Real values may have no noise at all. Their errors are then the surface's own, and a spread that varied would excuse the
surface wherever it is worst, which spoils whole curves. So their spread is one number until that has settled, and
stays so if the errors are not noise.
"""

import dataclasses
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jbgp._base.padding import padded_by_zeros
from jbgp._base.precision import run
from jbgp._base.types import Array, Count, PerCell
from jbgp._data.terms import Design
from jbgp._data.training import Training
from jbgp._effects.interface import TOLERATED_LOSS
from jbgp._iteration.iwls import Problem
from jbgp._iteration.regression import Regression, plain_regression
from jbgp._response.interface import Response, quadrature

Coefficients: TypeAlias = dict[str, Float[Array, " q"]]
"""Those of the features in `Spread`, for each of some parameters of the noise."""

FitAndSlopes: TypeAlias = tuple[PerCell, dict[str, PerCell]]

_MOST_ITERATIONS = 100
_LARGEST_SUM = 20.0  # No parameter is so far from usual, and a trial step that went further could overflow.
_INFORMATION = {"spread": 2.0, "zero": 0.1, "tail": 0.2, "lean": 0.1}  # about what one response says of each
_SHAPE_GAIN = 0.01  # for each cell. A shape that gains less is not worth the time that it adds to every prediction.
_NEGLIGIBLE = 0.05  # a spread on the scale of η, on which a usual change is 3
_MOST_CORRELATION = 0.5  # of noise with that of the step before


def _fit_and_slopes(
    response: Response, totals: PerCell, trials: PerCell, eta: PerCell, variance: PerCell, sums: dict[str, PerCell]
) -> FitAndSlopes:
    """Give each cell's expected log density, and its derivative in each parameter of the noise there.

    It is the sum of `Response.expected_log_density`, taken one node at a time so that it can stop early. In a plain
    regression η is certain, so the nodes coincide and the first will do.
    """
    nodes, weights = quadrature(eta, variance)
    is_certain = ~variance.any()
    node_count = jnp.where(is_certain, 1, len(weights))
    shares = jnp.where(is_certain, 1.0, weights)

    def add_node(place: Count, so_far: FitAndSlopes) -> FitAndSlopes:
        def fit(own: dict[str, PerCell]) -> PerCell:
            return shares[place] * response.with_noise(own).log_density(totals, trials, nodes[..., place])

        found, pull_back = jax.vjp(fit, sums)
        (slopes,) = pull_back(jnp.ones_like(found))
        return jax.tree.map(jnp.add, so_far, (found, slopes))

    zeros = jax.tree.map(jnp.zeros_like, (eta, sums))
    return lax.fori_loop(0, node_count, add_node, zeros)


def _features(training: Training) -> Float[np.ndarray, "T n C q"]:
    """Give the spread's features at the cells."""
    assert training.terms.spread is not None
    cells = training.locations
    return training.terms.spread.features(cells.inputs[:, None], cells.steps[:, None, None], cells.past)


def _best_noise(
    training: Training, eta: PerCell, variance: PerCell, start: Coefficients
) -> tuple[Coefficients, float, float]:
    """Give the best coefficients, and the loss at the `start` and at them. A short start has the first features."""
    from scipy.optimize import minimize

    cells = training.cells
    features = padded_by_zeros(_features(training)[..., : len(start["spread"])])
    response = training.memory.response_after(padded_by_zeros(cells.past))
    arrays = [padded_by_zeros(part) for part in (cells.totals, cells.trials, eta, variance)]
    used = features[arrays[1] > 0]
    identity = np.eye(used.shape[1])
    # These make the coordinates nearly white.
    roots = {name: np.linalg.inv(np.linalg.cholesky(_INFORMATION[name] * used.T @ used + identity)).T for name in start}

    def moved(move: Float[Array, " all"]) -> Coefficients:
        parts = zip(start, np.split(move, len(start)), strict=True)
        return {name: start[name] + roots[name] @ part for name, part in parts}

    def loss_and_gradient(move: Float[Array, " all"]) -> tuple[float, Float[Array, " all"]]:
        coefficients = moved(move)
        sums = {name: np.clip(features @ own, -_LARGEST_SUM, _LARGEST_SUM) for name, own in coefficients.items()}
        fit, slopes = run(_fit_and_slopes, response, *arrays, sums)
        gradients = [
            (own - np.tensordot(slopes[name], features, 3)) @ roots[name] for name, own in coefficients.items()
        ]
        return float(sum(own @ own for own in coefficients.values()) / 2 - fit.sum()), np.concatenate(gradients)

    no_move = np.zeros(len(start) * len(identity))
    limits = {"maxiter": _MOST_ITERATIONS, "ftol": 1e-7, "gtol": 1e-2}
    found = minimize(loss_and_gradient, no_move, jac=True, method="L-BFGS-B", options=limits)
    return moved(found.x), loss_and_gradient(no_move)[0], float(found.fun)


def _errors(training: Training, eta: PerCell) -> PerCell:
    """Give each cell's error in units of its spread, or NaN if the cell says little about that."""
    score, weights = training.score_and_weight(eta)
    return score / np.sqrt(np.where(weights * training.response.spread**2 > 0.5, weights, np.nan))


def _is_even(training: Training) -> bool:
    """Say whether the spread of real values is still one number."""
    assert training.spread is not None
    return not training.memory.response.domain.is_whole and not training.spread[1:].any()


def _is_noiseless(training: Training, eta: PerCell) -> bool:
    """Say whether the errors under an even spread are negligible, or too like their neighbours in time to be noise."""
    errors = _errors(training, eta)
    are_alike = abs(np.nansum(errors[1:] * errors[:-1])) > _MOST_CORRELATION * np.nansum(errors**2)
    return bool(are_alike or np.max(training.response.spread) < _NEGLIGIBLE)


def _best_spread(training: Training, eta: PerCell, variance: PerCell, even: bool) -> tuple[Float[Array, " q"], float]:
    """Give the best coefficients of the spread, or of an `even` one, and what they gain over the present ones."""
    present = training.spread
    assert present is not None
    best, before, after = _best_noise(training, eta, variance, {"spread": present[:1] if even else present})
    return np.pad(best["spread"], (0, len(present) - len(best["spread"]))), before - after


def better_spread(training: Training, eta: PerCell, variance: PerCell | None) -> Float[Array, " q"] | None:
    """Give new coefficients for a spread that varies, or None if there is none or the present ones will do."""
    if not training.terms.has_spread_surface:
        return None
    assert variance is not None
    tolerance = TOLERATED_LOSS * training.cells.trials.sum()
    if _is_even(training):
        coefficients, gain = _best_spread(training, eta, variance, even=True)
        if gain > tolerance:
            return coefficients
        if _is_noiseless(training, eta):
            return None
    coefficients, gain = _best_spread(training, eta, variance, even=False)
    return coefficients if gain > tolerance else None


def regression_with_spread(training: Training, ridge: float, design: Design) -> tuple[Training, Regression]:
    """Fit a plain regression and any spread in turn, and give the training data with that spread."""
    if training.terms.spread is not None:
        training = dataclasses.replace(training, spread=np.zeros(_features(training).shape[-1]))
        eta = design.predictor(plain_regression(Problem.of(training, ridge, design)).beta)
        spread, _ = _best_spread(training, eta, np.zeros_like(eta), _is_even(training))
        training = dataclasses.replace(training, spread=spread)
    return training, plain_regression(Problem.of(training, ridge, design))


def _promised_gain(training: Training, eta: PerCell) -> float:
    """Estimate what a shape would gain, from the skewness and the kurtosis of the errors (Jarque and Bera, 1980)."""
    errors = _errors(training, eta)
    errors = errors[~np.isnan(errors)]
    if not errors.size or not errors.std():
        return 0.0
    errors = (errors - errors.mean()) / errors.std()
    return float(len(errors) * (np.mean(errors**3) ** 2 / 12 + max(np.mean(errors**4) - 3, 0) ** 2 / 48))


def with_shape(training: Training, eta: PerCell, variance: PerCell | None) -> Training:
    """Add the chance of stopping at any hurdle, and skew and heavy tails if the errors clearly have them."""
    response = training.memory.response
    if "tail" not in response.by_cell:
        return training
    assert variance is not None and training.spread is not None
    zeros = np.zeros_like(training.spread)
    normal: Coefficients = {"spread": training.spread}
    shape = None
    if response.hurdle:
        shape, _, _ = _best_noise(training, eta, variance, normal | {"zero": zeros})
    price = _SHAPE_GAIN * training.cells.trials.sum() + len(zeros)
    if _promised_gain(training, eta) > price and not (_is_even(training) and _is_noiseless(training, eta)):
        normal, _, of_normal = _best_noise(training, eta, variance, shape or normal)
        shaped, _, loss = _best_noise(training, eta, variance, normal | {"tail": zeros, "lean": zeros})
        shape = shaped if of_normal - loss > price else shape
    return dataclasses.replace(training, shape=shape)
