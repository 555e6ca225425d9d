"""The model with no latent part: a logistic regression. It runs in NumPy, or under a trace."""

from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Float

from jbgp._base.control import either, repeat_while
from jbgp._base.precision import namespace
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Flag, Scalar
from jbgp._data.cells import Cells
from jbgp._kernels.factors import general_inverse
from jbgp._kernels.likelihood import score_and_weight

SEPARATION_SD = 10.0
"""The prior standard deviation of each coefficient, on scaled inputs, when the data are separated."""

_MOST_STEPS = 30


@pytree
class Logistic:
    """`ridge` is positive exactly when the plain maximum-likelihood estimate does not exist."""

    beta: Float[Array, " m"]
    covariance: Float[Array, "m m"]
    ridge: Scalar


def _inverse(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    if namespace(matrix) is not np:
        return general_inverse(matrix)
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.nan * matrix


def _step(cells: Cells, design: Float[Array, "T n C m"], start: Logistic) -> tuple[Logistic, Flag]:
    """One of Newton's, and whether it was small."""
    xp = namespace(cells, design, start)
    rows = design.reshape(-1, design.shape[-1])
    trials = cells.trials.ravel()
    score, weights = score_and_weight(cells.successes.ravel(), trials, rows @ start.beta)
    covariance = _inverse((rows.T * weights) @ rows + start.ridge * xp.eye(len(start.beta)))
    change = covariance @ (score @ rows - start.ridge * start.beta)
    return Logistic(start.beta + change, covariance, start.ridge), abs((rows @ change) * (trials > 0)).max() < 1e-3


def _newton(cells: Cells, design: Float[Array, "T n C m"], start: Logistic, done: Flag) -> tuple[Logistic, Flag]:
    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        return state[0] + 1, *_step(cells, design, state[1])

    first: tuple[Any, ...] = 0, start, done
    return repeat_while(lambda state: (state[0] < _MOST_STEPS) & ~state[2], step, first, cells, design)[1:]


def logistic_regression(cells: Cells, design: Float[Array, "T n C m"], ridge: Scalar = 0.0) -> Logistic:
    """Newton's method. It converges quadratically unless the data are separated, and then never."""
    xp = namespace(cells, design, ridge)
    size = design.shape[-1]
    data = (cells, design) if xp is np else lax.stop_gradient((cells, design))
    zeros = xp.zeros((size, size))
    plain, guarded = (Logistic(zeros[0], zeros, xp.asarray(r, zeros.dtype)) for r in (ridge, SEPARATION_SD**-2))
    with np.errstate(invalid="ignore", over="ignore"):
        found, converged = _newton(*data, plain, xp.asarray(False))
    found = _newton(*data, either(converged, found, guarded), converged)[0]
    return found if xp is np else _step(cells, design, found)[0]  # One more step carries the derivative.
