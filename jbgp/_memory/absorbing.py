"""Series that never leave some value once they reach it.

A series' *event* is the step at which it first has that value. After it, every response is certain.
"""

import numpy as np
from jaxtyping import Bool

from jbgp._base.along_steps import after_first, from_first, until_last
from jbgp._base.precision import has_tracer, namespace
from jbgp._base.text import cell_at
from jbgp._base.types import Array
from jbgp._response.observed import Responses

_EM_ROUNDS = 5  # Each round leaves only the share of the hazard's error that the gaps hide, which is small.


def after_event(responses: Responses, value: int) -> Bool[Array, "rows replicates T"]:
    """Mark the cells that follow the first at which their series has `value`."""
    return after_first(responses.has_value(value))


def returns_from(responses: Responses, value: int) -> Bool[Array, "rows replicates T"]:
    """Mark the responses that differ from `value` after their series has had it."""
    return from_first(responses.has_value(value)) & (responses.trials > 0) & (responses.totals != value)


def late_entries(responses: Responses) -> Bool[Array, "rows replicates T"]:
    """Mark the first response of each series that begins with missing cells."""
    observed = responses.trials > 0
    return observed & ~after_first(observed) & (np.arange(responses.steps) > 0)


def steps_at_risk(responses: Responses, value: int, first_step_counts: bool) -> Responses:
    """Count a trial for each step at which a series with two outcomes was followed and could have had its event.

    A series is followed from its first response on. The steps before that are not credited to it, because series that
    enter late are often enrolled only if they have had no event.

    A later response without the event proves that the series survived a gap. An event that follows a gap may have
    come at any step of it, and to drop it while keeping the gaps that were survived would understate the risk. So it
    is shared between those steps by their probabilities under one common hazard, which EM estimates.
    """
    xp = namespace(responses)
    observed = responses.trials > 0
    followed = after_first(observed) | (observed & (np.arange(responses.steps) == 0) & first_step_counts)
    alive = until_last(responses.has_value(1 - value))
    absorbed = responses.has_value(value)
    survived = followed & alive
    possible = followed & ~alive & until_last(absorbed) & ~after_first(absorbed)

    waited = xp.maximum(possible.cumsum(axis=-1) - 1, 0)
    all_dated = not has_tracer(responses) and not waited.any()
    hazard = 0.0
    for _ in range(1 if all_dated else _EM_ROUNDS):
        chances = possible * (1 - hazard) ** waited
        events = chances / xp.maximum(chances.sum(axis=-1, keepdims=True), 1)
        trials = survived + possible * events[..., ::-1].cumsum(axis=-1)[..., ::-1]
        hazard = events.sum() / xp.maximum(trials.sum(), 1)
    return Responses(events if value == 1 else trials - events, trials)


def check_absorbed(responses: Responses, value: int | None, name: str) -> None:
    """Refuse a series of the argument `name` that leaves any absorbing value."""
    if value is None or has_tracer(responses):
        return
    left = returns_from(responses, value)
    if left.any():
        row, replicate, step = np.argwhere(left)[0]
        cell = cell_at((row, replicate, step) if left.shape[1] > 1 else (row, step))
        raise ValueError(
            f"{name} leaves the absorbing value {value}{cell}, where it is {responses.totals[row, replicate, step]:g}; "
            f"{left.any(axis=2).sum()} series do. Correct them, check the coding, or fit with absorbing=None."
        )


def completed(responses: Responses, value: int | None) -> Responses:
    """Fill in the cells after each event, so that it does not matter whether the user gave them."""
    if value is None:
        return responses
    xp = namespace(responses)
    absorbed = from_first(responses.has_value(value))
    return Responses(
        xp.where(absorbed, value, responses.totals), xp.where(absorbed, 1, responses.trials), responses.others
    )
