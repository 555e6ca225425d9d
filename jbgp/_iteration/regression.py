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


def _step(problem: Problem, start: Regression) -> tuple[Regression, Flag]:
    """Take one Newton step, and say whether it was small."""
    xp = namespace(problem, start)
    rows = problem.design.matrix.reshape(-1, len(start.beta))
    score, weights = problem.score_and_weight(problem.design.predictor(start.beta))
    covariance = _inverse((rows.T * weights.ravel()) @ rows + start.ridge * xp.eye(len(start.beta)))
    change = covariance @ (score.ravel() @ rows - start.ridge * start.beta)
    is_small = abs((rows @ change) * (problem.trials.ravel() > 0)).max() < _SMALL_CHANGE
    return Regression(start.beta + change, covariance, start.ridge), is_small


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
    plain = Regression(zeros[0], zeros, xp.asarray(problem.ridge, zeros.dtype))
    guarded = Regression(zeros[0], zeros, xp.asarray(SEPARATION_SD**-2, zeros.dtype))
    constant = problem if xp is np else lax.stop_gradient(problem)
    with np.errstate(invalid="ignore", over="ignore"):
        found, converged = _newton(constant, plain, xp.asarray(False))
    found, _ = _newton(constant, either(converged, found, guarded), converged)
    return found if xp is np else _step(problem, found)[0]  # One more step carries the derivative.
