"""What an absorbing value proves about the cells that a series lacks.

A series' event is the step at which it first has the absorbing value. These functions run in NumPy, or under a trace.
"""

import numpy as np
from jaxtyping import Bool

from jbgp._base.precision import has_tracer, namespace
from jbgp._base.types import Array
from jbgp._data.responses import Responses

_EM_ROUNDS = 5  # Each round leaves only the share of the hazard's error that the gaps hide, which is small.


def from_first(marked: Bool[Array, "*series T"]) -> Bool[Array, "*series T"]:
    """Mark each series from its first marked cell on."""
    return marked.cumsum(axis=-1) > 0


def after_first(marked: Bool[Array, "*series T"]) -> Bool[Array, "*series T"]:
    """Mark the cells that follow a series' first marked one."""
    return marked.cumsum(axis=-1) - marked > 0


def until_last(marked: Bool[Array, "*series T"]) -> Bool[Array, "*series T"]:
    """Mark each series up to its last marked cell."""
    return from_first(marked[..., ::-1])[..., ::-1]


def has_value(responses: Responses, value: int) -> Bool[Array, "rows replicates T"]:
    """Mark the responses that were observed and equal `value`."""
    return (responses.trials > 0) & (responses.successes == value)


def returns_from(responses: Responses, value: int) -> Bool[Array, "rows replicates T"]:
    """Mark the responses that differ from `value` after their series has had it."""
    return from_first(has_value(responses, value)) & has_value(responses, 1 - value)


def series_with_both_values(responses: Responses) -> int:
    """Count the series in which both a 0 and a 1 were observed."""
    return int(np.sum(has_value(responses, 0).any(axis=2) & has_value(responses, 1).any(axis=2)))


def late_entries(responses: Responses) -> Bool[Array, "rows replicates T"]:
    """Mark the first response of each series that begins with missing cells."""
    observed = responses.trials > 0
    return observed & ~after_first(observed) & (np.arange(responses.steps) > 0)


def with_absorbed_cells(responses: Responses, value: int) -> Responses:
    """Fill in the cells after each event, so that it does not matter whether the user gave them."""
    xp = namespace(responses)
    absorbed = from_first(has_value(responses, value))
    return Responses(xp.where(absorbed, value, responses.successes), xp.where(absorbed, 1, responses.trials))


def steps_at_risk(responses: Responses, value: int, first_step_counts: bool) -> Responses:
    """Count a trial for each step at which a series was followed and could have had its event.

    A series is followed from its first response on. The steps before that are not credited to it, because series that
    enter late are often enrolled only if they have had no event.

    A later response without the event proves that the series survived a gap. An event that follows a gap may have
    come at any step of it, and to drop it while keeping the gaps that were survived would understate the risk. So it
    is shared between those steps by their probabilities under one common hazard, which EM estimates.
    """
    xp = namespace(responses)
    observed = responses.trials > 0
    followed = after_first(observed) | (observed & (np.arange(responses.steps) == 0) & first_step_counts)
    alive = until_last(has_value(responses, 1 - value))
    absorbed = has_value(responses, value)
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
