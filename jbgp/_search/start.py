"""Starting points, from each component's look at a logistic regression's residuals."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from jbgp._base.subsets import even_subset
from jbgp._base.types import Array, Values
from jbgp._data.training import Training
from jbgp._effects.family import Family
from jbgp._effects.screen import TESTED_SITES, Residuals
from jbgp._iteration.logistic import Logistic

_CLEAR_EVIDENCE = 8.0
_HALVINGS = (0, 3, -3, 6, 1.5, -1.5, 4.5, -6, 8, -4.5)
"""How many times each of the `MOST_STARTS` starts halves the θ that the screen likes best."""


def _residuals(training: Training, design: Float[Array, "T n C m"], logistic: Logistic) -> Residuals:
    sites, cells = training.sites, training.cells
    keep = even_subset(len(sites), TESTED_SITES)
    design, trials = design[:, keep], cells.trials[:, keep]
    probability = expit(design @ logistic.beta)
    weights = trials * probability * (1 - probability)
    coupling = np.einsum("tic,ticm->im", weights, design)
    return Residuals(
        sites=sites[keep],
        values=(cells.successes[:, keep] - trials * probability).sum(axis=2),
        weights=weights.sum(axis=2),
        explained=coupling @ logistic.covariance @ coupling.T,
        series=math.prod(training.responses.trials.shape[:2]) / len(sites),
    )


class Starts(NamedTuple):
    guesses: list[Values]  # from the most promising down
    clear: bool  # whether the first stands out enough to be used alone
    clear_transient: bool  # whether Z_t stands out, and more than any effect does


def find_starts(training: Training, design: Float[Array, "T n C m"], logistic: Logistic, family: Family) -> Starts:
    residuals, starts = _residuals(training, design, logistic), []
    for component in reversed(family.components):  # Z_t takes what the effects leave.
        starts.append(start := component.start(residuals))
        residuals = start.rest
    guesses: list[Values] = [{name: v for start in starts for name, v in start.values(h).items()} for h in _HALVINGS]
    most = max(start.evidence for start in starts)
    return Starts(guesses, bool(most > _CLEAR_EVIDENCE), bool(starts[-1].evidence == most > _CLEAR_EVIDENCE / 2))
