"""First guesses at the covariance parameters. Each component makes its own, from a plain regression's residuals."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jbgp._base.subsets import even_subset
from jbgp._base.types import Values
from jbgp._data.terms import Design
from jbgp._data.training import Training
from jbgp._effects.family import Family
from jbgp._effects.score_tests import TESTED_SITES, Residuals
from jbgp._iteration.regression import Regression
from jbgp._search.constants import CLEAR_EVIDENCE, HALVINGS


class Guesses(NamedTuple):
    """Where a search may start, and how far the score tests behind that can be trusted."""

    values: list[Values]  # from the most promising down
    first_is_clear: bool  # whether the first stands out enough to be used alone
    transient_is_clear: bool  # whether Z_t stands out, and more than any effect does


def _residuals(training: Training, design: Design, regression: Regression) -> Residuals:
    """Give the regression's residuals at as many sites as a score test can compare."""
    kept = even_subset(len(training.sites), TESTED_SITES)
    cells, design, response = jax.tree.map(
        lambda by_site: by_site[:, kept], (training.cells, design, training.response)
    )
    score, weights = response.score_and_weight(cells.totals, cells.trials, design.predictor(regression.beta))
    coupling = np.einsum("tic,ticm->im", weights, design.matrix)
    return Residuals(
        sites=training.sites[kept],
        values=score.sum(axis=2),
        weights=weights.sum(axis=2),
        explained=coupling @ regression.covariance @ coupling.T,
        series=math.prod(training.responses.trials.shape[:2]) / len(training.sites),
        size=np.inf if response.spread is None else float(response.spread.max()),
    )


def first_guesses(training: Training, design: Design, regression: Regression, family: Family) -> Guesses:
    """Ask each component for its start. Z_t can mimic any of the others, so it sees only what they leave."""
    residuals = _residuals(training, design, regression)
    starts = []
    for component in reversed(family.components):
        starts.append(component.start(residuals))
        residuals = starts[-1].rest
    values: list[Values] = [
        {name: value for start in starts for name, value in start.values(halvings).items()} for halvings in HALVINGS
    ]
    strongest = max(start.evidence for start in starts)
    return Guesses(
        values=values,
        first_is_clear=bool(strongest > CLEAR_EVIDENCE) and all(start.decisive for start in starts),
        transient_is_clear=bool(starts[-1].evidence == strongest > CLEAR_EVIDENCE / 2),
    )
