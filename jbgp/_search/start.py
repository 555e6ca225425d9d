"""Starting points, from each component's look at a logistic regression's residuals."""

import math

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from jbgp._base.types import Array
from jbgp._data.training import Training
from jbgp._effects.screen import Residuals, evenly
from jbgp._iteration.logistic import Logistic
from jbgp._record.layout import Layout

_SCREENED_SITES = 400
_CLEAR_EVIDENCE = 8.0
_HALVINGS = (0, 3, -3, 6, 1.5, -1.5, 4.5, -6, 8, -4.5)
"""How many times each of the `MOST_STARTS` starts halves the θ that the screen likes best."""


def _residuals(training: Training, design: Float[Array, "T n C m"], logistic: Logistic) -> Residuals:
    sites, cells = training.sites, training.cells
    keep = evenly(len(sites), _SCREENED_SITES)
    design, trials = design[:, keep], cells.trials[:, keep]
    probability = expit(design @ logistic.beta)
    weights = trials * probability * (1 - probability)
    values, vectors = np.linalg.eigh(logistic.covariance)
    return Residuals(
        sites=sites[keep],
        values=(cells.successes[:, keep] - trials * probability).sum(axis=2),
        weights=weights.sum(axis=2),
        explained=(vectors * np.sqrt(np.abs(values))).T @ np.einsum("tic,ticm->mi", weights, design),
        series=math.prod(training.responses.trials.shape[:2]) / len(sites),
    )


def starting_points(
    training: Training, design: Float[Array, "T n C m"], logistic: Logistic, layout: Layout
) -> tuple[list[Float[np.ndarray, " p"]], bool]:
    """Points from the most promising down, and whether the first stands out enough to be used alone."""
    residuals, starts = _residuals(training, design, logistic), []
    for component in reversed(layout.options.family.components):  # Z_t takes what the effects leave.
        starts.append(start := component.start(residuals))
        residuals = start.rest
    guesses = [{name: value for start in starts for name, value in start.values(h).items()} for h in _HALVINGS]
    return list(map(layout.point, guesses)), bool(max(start.evidence for start in starts) > _CLEAR_EVIDENCE)
