"""The model with no latent part: a plain regression on the mean's terms. It runs in NumPy, or under a trace."""

from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Float

from jbgp._base.control import either, repeat_while
from jbgp._base.precision import has_tracer, namespace
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Flag, Scalar
from jbgp._iteration.iwls import Problem
from jbgp._solvers.factors import general_inverse

SEPARATION_SD = 10.0
"""The prior standard deviation of each coefficient, on scaled inputs, when the data are separated."""

_MOST_STEPS = 30
_SMALL_CHANGE = 1e-3  # in η
_SHORTEST_STEP = 1e-9


@pytree
class Regression:
    """`ridge` is positive if one was asked for, or if the plain maximum-likelihood estimate does not exist."""

    beta: Float[Array, " m"]
    covariance: Float[Array, "m m"]
    ridge: Scalar


def _inverse(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Invert a matrix. A singular one gives NaN in NumPy too, so that Newton's method just fails to converge."""
    if has_tracer(matrix):
        return general_inverse(matrix)
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.nan * matrix


def _step_size(problem: Problem, start: Regression, change: Float[Array, " m"]) -> Scalar:
    """Halve a step from 1 until it does not raise the loss. Under the log link a whole one can overshoot by far."""
    xp = namespace(problem, start)
    if xp is not np:
        problem, start, change = lax.stop_gradient((problem, start, change))

    def loss(size: Scalar) -> Scalar:
        beta = start.beta + size * change
        return start.ridge * beta @ beta / 2 - problem.log_density(problem.design.predictor(beta)).sum()

    before = loss(0.0)
    ceiling = before + xp.finfo(change.dtype).eps ** 0.5 * (1 + xp.abs(before))

    def overshoots(size: Scalar) -> Flag:
        return (loss(size) > ceiling) & (size > _SHORTEST_STEP)

    return repeat_while(overshoots, lambda size: size / 2, xp.ones(()), problem, change)


def _first_coefficients(problem: Problem) -> Float[Array, " m"]:
    """Fit the responses' `first_eta` by least squares."""
    xp = namespace(problem)
    size = problem.design.matrix.shape[-1]
    rows = (problem.design.matrix * (problem.trials[..., None] > 0)).reshape(-1, size)
    target = problem.response.first_eta(problem.totals) - problem.design.predictor(xp.zeros(size))
    return _inverse(rows.T @ rows + SEPARATION_SD**-2 * xp.eye(size)) @ (target.ravel() @ rows)


def _step(problem: Problem, start: Regression) -> tuple[Regression, Flag]:
    """Take one Newton step, shortened if it overshoots, and say whether the whole step was small."""
    xp = namespace(problem, start)
    rows = problem.design.matrix.reshape(-1, len(start.beta))
    score, weights = problem.score_and_weight(problem.design.predictor(start.beta))
    covariance = _inverse((rows.T * weights.ravel()) @ rows + start.ridge * xp.eye(len(start.beta)))
    change = covariance @ (score.ravel() @ rows - start.ridge * start.beta)
    is_small = abs((rows @ change) * (problem.trials.ravel() > 0)).max() < _SMALL_CHANGE
    size = _step_size(problem, start, change)
    return Regression(start.beta + size * change, covariance, start.ridge), is_small


def _newton(problem: Problem, start: Regression, is_done: Flag) -> tuple[Regression, Flag]:
    """Step until a step is small, unless the work `is_done` already, and say whether that happened in time."""

    def is_going(state: tuple[Any, ...]) -> Flag:
        count, _, converged = state
        return (count < _MOST_STEPS) & ~converged

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, last, _ = state
        return count + 1, *_step(problem, last)

    first: tuple[Any, ...] = 0, start, is_done
    _, found, converged = repeat_while(is_going, step, first, problem)
    return found, converged


def plain_regression(problem: Problem) -> Regression:
    """Fit by Newton's method with the problem's ridge.

    It converges quadratically unless the data are separated, and then never. So if it fails, it runs again under the
    prior for separated data.
    """
    xp = namespace(problem)
    size = problem.design.matrix.shape[-1]
    zeros = xp.zeros((size, size))
    constant = problem if xp is np else lax.stop_gradient(problem)
    first = _first_coefficients(constant)
    plain = Regression(first, zeros, xp.asarray(problem.ridge, zeros.dtype))
    guarded = Regression(first, zeros, xp.asarray(SEPARATION_SD**-2, zeros.dtype))
    with np.errstate(invalid="ignore", over="ignore"):
        found, converged = _newton(constant, plain, xp.asarray(False))
    found, _ = _newton(constant, either(converged, found, guarded), converged)
    return found if xp is np else _step(problem, found)[0]  # One more step carries the derivative.
