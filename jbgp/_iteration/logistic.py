"""The model with no latent part: a logistic regression."""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from jbgp._base.types import Array
from jbgp._data.cells import Cells

SEPARATION_SD = 10.0
"""The prior standard deviation of each coefficient, on scaled inputs, when the data are separated."""


@dataclasses.dataclass(frozen=True)
class Logistic:
    """`ridge` is positive exactly when the plain maximum-likelihood estimate does not exist."""

    beta: Float[np.ndarray, " m"]
    covariance: Float[np.ndarray, "m m"]
    ridge: float


def logistic_regression(cells: Cells, design: Float[Array, "T n C m"], ridge: float = 0.0) -> Logistic:
    """Newton's method. It converges quadratically unless the data are separated, and then never."""
    used = cells.trials > 0
    columns, successes, trials = (np.ascontiguousarray(design[used].T), cells.successes[used], cells.trials[used])
    beta = np.zeros(len(columns))
    for _ in range(30):
        logit = np.einsum("m,mi->i", beta, columns)
        yes, no = expit(logit), expit(-logit)
        information = np.einsum("ki,li->kl", columns * (trials * yes * no), columns) + ridge * np.eye(len(beta))
        score = np.einsum("mi,i->m", columns, successes * no - (trials - successes) * yes) - ridge * beta
        try:
            step = np.linalg.solve(information, score)
        except np.linalg.LinAlgError:
            break
        beta = beta + step
        if np.abs(np.einsum("m,mi->i", step, columns)).max() < 1e-3:
            return Logistic(beta, np.linalg.inv(information), ridge)
    if ridge:
        return Logistic(beta, np.linalg.inv(information), ridge)
    return logistic_regression(cells, design, SEPARATION_SD**-2)
