"""Refuse training data from which the mean cannot be estimated."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jbgp._base.types import Array
from jbgp._data.arrays import listing
from jbgp._data.cells import Cells
from jbgp._data.training import Training


def check_enough_runs(training: Training, remedy: str) -> None:
    """The terms of any one lag need a distinct input each."""
    terms = training.terms
    named = zip(terms.pairs, terms.names(training.names), strict=True)
    lags = [lag for (_, lag), name in named if name not in terms.covariates] or [0]
    if (found := len(training.sites)) < (needed := max(map(lags.count, lags))):
        raise ValueError(
            f"X has too few runs: {found} distinct input{'s' * (found > 1)}, where the mean's coefficients need at "
            f"least {needed}. {remedy}"
        )


def check_responses_vary(cells: Cells) -> None:
    successes, trials = cells.successes.sum(), cells.trials.sum()
    if trials == 0:
        raise ValueError("Y has no usable cell: every response, or a lag it needs, is missing. Check for NaN.")
    if successes in (0, trials):
        raise ValueError(
            f"Y is all {int(successes > 0)} in its {trials:.0f} usable cells, so there is nothing to fit. "
            "Check the coding, or add runs where the other outcome occurs."
        )


def check_full_rank(training: Training, design: Float[Array, "T n C m"], remedy: str | None = None) -> None:
    """Name the first term that the earlier ones determine. By default the remedy is one for `fit`."""
    check_enough_runs(training, remedy or "Add runs, or pass mean='constant' or drop=.")
    triangle: Any = np.linalg.qr(design[training.cells.trials > 0], mode="r")
    triangle = np.pad(triangle, [(0, design.shape[-1] - len(triangle)), (0, 0)])
    sizes = np.linalg.norm(triangle, axis=0)
    names = np.array(training.terms.names(training.names))
    if (dependent := np.abs(np.diagonal(triangle)) <= 1e-6 * sizes).any():
        term = np.argmax(dependent)
        subject = f"term {(name := str(names[term]))!r}"
        if name in training.names:
            subject = f"X column {training.names.index(name)} ({name!r})"
        elif name in training.terms.covariates:
            subject = f"covariates[{name!r}]"
        shares = np.abs(np.linalg.solve(triangle[:term, :term], triangle[:term, term])) * sizes[:term]
        partners = names[:term][shares > 1e-4 * sizes[term]].tolist()
        cause = f"is collinear with {listing(partners)}" if partners else "is 0 in every usable cell"
        raise ValueError(
            f"{subject} {cause} (over {len(training.sites)} distinct inputs), so its coefficient cannot be "
            "estimated. " + (remedy or f"Remove it, or leave it out of the mean with drop=[{name!r}].")
        )
