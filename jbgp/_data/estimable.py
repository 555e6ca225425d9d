"""Refuse training data from which the mean cannot be estimated."""

from typing import Any

import numpy as np

from jbgp._base.text import listing
from jbgp._data.endings import absorbing_advice, final_value
from jbgp._data.terms import Design
from jbgp._data.training import Training
from jbgp._memory.absorbing import after_event


def check_enough_runs(training: Training, remedy: str) -> None:
    """Refuse fewer distinct inputs than there are terms with the same past, since each of those needs one."""
    terms = training.terms
    named = zip(terms.pairs, terms.names(training.names), strict=True)
    lags = [lag for (_, lag), name in named if name not in terms.covariates] or [0]
    found = len(training.sites)
    needed = max(map(lags.count, lags))
    if found < needed:
        raise ValueError(
            f"X has too few runs: {found} distinct input{'s' * (found > 1)}, where the mean's coefficients need at "
            f"least {needed}. {remedy}"
        )


def _check_lags_were_seen(training: Training) -> None:
    """Refuse runs in which no step was seen to follow another. The first steps follow only the assumed start."""
    memory = training.memory
    order = memory.order
    responses = training.responses
    is_seen = (responses.trials > 0) & (np.arange(responses.steps) >= order)
    if memory.absorbing is not None:  # The cells after an event have been filled in.
        is_seen &= ~after_event(responses, memory.absorbing)
    if is_seen.any() and not np.any(is_seen & memory.known_lags(responses)) and not memory.past_is_constant:
        of_others = " beside those of the other outputs" * bool(memory.context.others)
        raise ValueError(
            f"Y never has {order + 1} observed steps in a row{of_others}, as when runs are recorded only at every "
            "second step, so it does not show how a response follows the last. Keep just the steps that were "
            "recorded, as in Y[..., 1::2] or with a longer from_long(every=); or record some runs at every step."
        )


def check_responses_vary(training: Training) -> None:
    """Refuse responses that are all alike, or of no use. Tables that list only their events are a common cause."""
    _check_lags_were_seen(training)
    cells = training.cells
    totals = cells.totals.sum()
    trials = cells.trials.sum()
    lowest, highest = training.memory.response.domain.limits
    # Counts that are all alike would have a spread of 0.
    lacks_spread = training.terms.has_spread_surface and len(np.unique(cells.totals[cells.trials > 0])) < 2
    if trials > 0 and lowest < totals / trials < highest and not lacks_spread:
        return
    hint = ""
    if not training.responses.trials.all():
        hint = " If rows were left out because nothing happened, fill those missing cells in, by from_long(absent=0)."
    if trials == 0:
        raise ValueError(f"Y has no usable cell: every response, or a lag it needs, is missing. Check for NaN.{hint}")
    raise ValueError(
        f"Y is all {totals / trials:g} in its {trials:.0f} usable cells, so there is nothing to fit. "
        f"Check the coding, or add runs where another outcome occurs.{hint}"
    )


def first_dependent_term(training: Training, design: Design) -> tuple[str, list[str]] | None:
    """Find the first term that earlier ones determine in the usable cells, and name it and them; or give None."""
    triangle: Any = np.linalg.qr(design.matrix[training.cells.trials > 0], mode="r")
    triangle = np.pad(triangle, [(0, triangle.shape[1] - len(triangle)), (0, 0)])
    sizes = np.linalg.norm(triangle, axis=0)
    dependent = np.abs(np.diagonal(triangle)) <= 1e-6 * sizes
    if not dependent.any():
        return None
    term = np.argmax(dependent)
    names = np.array(training.terms.names(training.names))
    shares = np.abs(np.linalg.solve(triangle[:term, :term], triangle[:term, term])) * sizes[:term]
    return str(names[term]), names[:term][shares > 1e-4 * sizes[term]].tolist()


def absent_levels(training: Training) -> list[str]:
    """Describe each level of a category at which no run has a usable response."""
    used = training.inputs[training.cells.trials.sum(axis=(0, 2))[training.site] > 0]
    return [
        f"level {level!r} of {training.names[column]!r}"
        for column, levels in enumerate(training.terms.levels)
        for code, level in enumerate(levels)
        if code not in used[:, column]
    ]


def _subject(training: Training, term: str) -> str:
    """Call a term by the argument that it came from."""
    if term in training.names:
        return f"X column {training.names.index(term)} ({term!r})"
    return f"covariates[{term!r}]" if term in training.terms.covariates else f"term {term!r}"


def check_full_rank(training: Training, design: Design, remedy: str | None = None) -> None:
    """Name the first term that the earlier ones determine, and the likely cause. The default remedy is for `fit`."""
    check_enough_runs(training, remedy or "Add runs, or pass mean='constant' or drop=.")
    found = first_dependent_term(training, design)
    if found is None:
        return
    term, partners = found
    absent = absent_levels(training)
    if absent:
        raise ValueError(
            f"No run has a usable response at {' or '.join(absent)}, so the levels cannot all be told apart. "
            + (remedy or "Add such a run, or leave out the rows at that level.")
        )
    _, lag = training.terms.pairs[training.terms.names(training.names).index(term)]
    if remedy is None and lag:
        value = final_value(training.responses, training.memory.response)
        remedy = None if value is None else absorbing_advice("Y", value)
    cause = f"is collinear with {listing(partners)}" if partners else "is 0 in every usable cell"
    raise ValueError(
        f"{_subject(training, term)} {cause} (over {len(training.sites)} distinct inputs), so its coefficient cannot "
        "be estimated. " + (remedy or f"Remove it, or leave it out of the mean with drop=[{term!r}].")
    )
