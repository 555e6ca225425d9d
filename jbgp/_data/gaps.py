"""Notice missing cells that go with the response. A model wrongly takes them to be like the observed ones."""

import numpy as np
from jaxtyping import Bool
from scipy.special import betainc, xlog1py, xlogy

from jbgp._base.along_steps import after_first, until_last
from jbgp._base.precision import has_tracer
from jbgp._base.types import Array
from jbgp._base.warnings import NOTICE_LEVEL
from jbgp._memory.absorbing import late_entries, returns_from, steps_at_risk
from jbgp._memory.interface import Memory
from jbgp._response.observed import Responses

_LEAST_ENDINGS = 5
_LEAST_STAYS = 20
_CLEAR_GAIN = 2.0  # in log-likelihood
_BIAS_THAT_MATTERS = 0.5  # in standard errors


def _at_most(count: float, trials: float, chance: float) -> float:
    """Give the binomial distribution function, which is also a cautious one for trials of unequal chances."""
    return float(betainc(trials - count, count + 1, 1 - chance)) if count < trials else 1.0


def series_with_both_values(responses: Responses) -> int:
    """Count the series in which both a 0 and a 1 were observed."""
    return int(np.sum(responses.has_value(0).any(axis=2) & responses.has_value(1).any(axis=2)))


def chances_to_leave(responses: Responses, value: int) -> int:
    """Count the responses that have this value, beyond the first of each series."""
    there = responses.has_value(value)
    return int(there.sum() - there.any(axis=2).sum())


def stays_at(responses: Responses, value: int) -> bool:
    """Say whether no series leaves this value, although they have many chances to."""
    return chances_to_leave(responses, value) >= _LEAST_STAYS and not returns_from(responses, value).any()


def _early_endings(responses: Responses) -> Bool[np.ndarray, "rows replicates T"]:
    """Mark the last response of each series that ends before the longest one does."""
    observed = responses.trials > 0
    last = observed & ~after_first(observed[..., ::-1])[..., ::-1]
    return last & (np.arange(responses.steps) < np.flatnonzero(observed.any(axis=(0, 1))).max(initial=0))


def final_value(responses: Responses) -> int | None:
    """Give the value that series reach, end on and never leave, as in a table that stops at each event; or None."""
    early_endings = _early_endings(responses)
    entries = series_with_both_values(responses)
    for value in (1, 0):
        endings = int(np.sum(early_endings & responses.has_value(value)))
        if min(endings, entries) >= _LEAST_ENDINGS and not returns_from(responses, value).any():
            return value
    return None


def absorbing_value(responses: Responses) -> int | None:
    """Give a value that many series reach, and that none leaves although they have many chances to; or None."""
    if series_with_both_values(responses) < _LEAST_ENDINGS:
        return None
    for value in (0, 1):
        if stays_at(responses, value):
            return value
    return final_value(responses)


def absorbing_advice(name: str, value: int) -> str:
    """Say what to do about series that end on their `final_value`."""
    return (
        f"Series in {name} end when they reach {value}, and none leaves it. If that is a state of no return, fit with "
        f"initial={1 - value}, absorbing={value}. Without that, a curve is the chance of the event at each step, and "
        "not the share that has had it."
    )


def _excess_value(responses: Responses, marked: Bool[Array, "rows replicates T"]) -> tuple[int, str] | None:
    """Find a value that the marked responses have more often than all responses at the same steps do.

    The result is that value, and the two shares in words. Replicates often go missing together, so those of one row
    and step count as one response.
    """
    counts = marked.sum(axis=1)
    rows, steps = np.nonzero(counts)
    if not len(rows):
        return None
    ones = np.sum((responses.successes * marked).sum(axis=1)[rows, steps] / counts[rows, steps])
    usual = np.mean(responses.successes.sum(axis=(0, 1))[steps] / responses.trials.sum(axis=(0, 1))[steps])
    for value, others, chance in ((0, ones, usual), (1, len(rows) - ones, 1 - usual)):
        if _at_most(float(others), len(rows), float(chance)) < NOTICE_LEVEL / 2:
            return value, f"{1 - others / len(rows):.0%} of the time, where chance would give {1 - chance:.0%}"
    return None


def _ending_warnings(responses: Responses, name: str) -> list[str]:
    """Warn if the series that end early do so on one value, as runs that stop at extinction do."""
    value = final_value(responses)
    if value is not None:
        return [absorbing_advice(name, value)]
    excess = _excess_value(responses, _early_endings(responses))
    if excess is None:
        return []
    value, shares = excess
    return [
        f"Series in {name} that end early do so on a {value} {shares}. The results then describe series that never "
        f"end. If a series stops because its state is final, as at extinction, fill its missing cells with {value}."
    ]


def _skipping_warnings(responses: Responses, name: str) -> list[str]:
    """Warn if gaps follow one value more often than chance allows, as when only changes are recorded."""
    observed = responses.trials > 0
    in_gap = ~observed & until_last(observed)
    before_gap = observed & np.pad(in_gap[..., 1:], [(0, 0), (0, 0), (0, 1)])
    excess = _excess_value(responses, before_gap)
    if excess is None:
        return []
    value, shares = excess
    return [
        f"Gaps in {name} follow a {value} {shares}, so they may depend on the response, which biases the results. If "
        "rows were left out because of their value, or because nothing had changed, fill those missing cells in."
    ]


def _event_rate(at_risk: Responses, value: int) -> tuple[float, float]:
    """Give the number of events among the steps at risk, and their rate."""
    events = np.sum(at_risk.successes if value == 1 else at_risk.trials - at_risk.successes)
    return float(events), float(events / max(at_risk.trials.sum(), 1))


def _steps_since_seen(responses: Responses) -> np.ndarray:
    """Count the steps from the response before, or else from the start, to each cell."""
    steps = np.arange(responses.steps)
    latest = np.maximum.accumulate(np.where(responses.trials > 0, steps, -1), axis=2)
    return steps - np.pad(latest[..., :-1], [(0, 0), (0, 0), (1, 0)], constant_values=-1)


def _events_fill_gaps(is_event: Array, waits: Array, hazard: float) -> bool:
    """Say whether events clearly follow longer waits more often, as they must unless they prompt their own record."""

    def log_likelihood(chance: Array) -> float:
        return float(np.sum(xlogy(is_event, chance) + xlog1py(~is_event, -chance)))

    return log_likelihood(1 - (1 - hazard) ** waits) > log_likelihood(is_event.mean()) + _CLEAR_GAIN


def _dated_event_warnings(responses: Responses, value: int, name: str) -> list[str]:
    """Warn if events follow gaps, the data may have dated them all the same, and it matters which reading is right."""
    observed = responses.trials > 0
    absorbed = responses.has_value(value)
    visits = observed & ~after_first(absorbed)
    skipped = ~observed & until_last(visits)
    is_fixed_schedule = not np.any(visits.any(axis=(0, 1)) & skipped.any(axis=(0, 1)))
    if is_fixed_schedule:
        return []

    used_events, hazard = _event_rate(steps_at_risk(responses, value, True), value)
    entries = late_entries(responses)
    waits = _steps_since_seen(responses)
    return_visits = visits & ~entries
    # The two readings differ by this many steps at risk. The hazard's relative standard error is 1 / √events.
    doubtful_steps = np.sum(waits[return_visits & absorbed] - 1)
    matters = doubtful_steps * hazard > _BIAS_THAT_MATTERS * np.sqrt(used_events)
    # An event that is a series' first response is not used. Without later gaps, that is only a late entry.
    most_are_lost = np.sum(entries & absorbed) > used_events and np.any(waits[return_visits] > 1)
    if not most_are_lost and (not matters or _events_fill_gaps(absorbed[return_visits], waits[return_visits], hazard)):
        return []
    events = visits & absorbed
    return [
        f"{np.sum(events & (waits > 1))} of the {events.sum()} events in {name} follow a gap of missing cells, so they "
        "are taken to have come at any step of it. If each event is recorded at its own step and only routine rows "
        f"are absent, that overstates the risk: fill in {1 - value} wherever a series was followed and had no event."
    ]


def _may_mislead(responses: Responses) -> bool:
    """Only single responses whose values are known, and of which some are missing, can be tested."""
    return not has_tracer(responses) and bool(responses.trials.min() == 0 and responses.trials.max() == 1)


def gap_warnings(responses: Responses, memory: Memory, name: str) -> list[str]:
    """Give a message for each way in which the missing cells of the argument `name` go with its responses."""
    if not (memory.response.is_binary and _may_mislead(responses)):
        return []
    if memory.absorbing is not None:
        return _dated_event_warnings(responses, memory.absorbing, name)
    return _ending_warnings(responses, name) + _skipping_warnings(responses, name)


def enrols_survivors(responses: Responses, memory: Memory) -> bool:
    """Say whether far fewer of the series that enter late have had their event than the later hazard implies."""
    if memory.absorbing is None or not (memory.response.is_binary and _may_mislead(responses)):
        return False
    entries = late_entries(responses)
    if not entries.any():
        return False
    _, hazard = _event_rate(steps_at_risk(responses, memory.absorbing, True), memory.absorbing)
    chance = np.mean(1 - (1 - hazard) ** _steps_since_seen(responses)[entries])
    absorbed = np.sum(entries & responses.has_value(memory.absorbing))
    return _at_most(float(absorbed), float(entries.sum()), float(chance)) < NOTICE_LEVEL
