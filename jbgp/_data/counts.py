"""What series of counts show about themselves, before any model is fitted."""

import math

import numpy as np
from jaxtyping import Float

from jbgp._base.precision import has_tracer
from jbgp._base.text import first_wrong
from jbgp._base.types import Array
from jbgp._response.observed import Responses
from jbgp._response.rounded import RoundedNormal

_LEAST_RISES = 20
_WILD_RATIO = 100
_LEAST_AT_LIMIT = 20
_LEAST_SERIES = 3
_ROOTS = (1, 2, 4)
_USUAL_ROOT = 2  # which gives births and deaths the same variance at any count
_USUAL_CHANGE = 3.0  # in η, which is the size that the priors of a surface expect


def _nearest_power_of_two(value: float) -> float:
    """Round a setting, so that fits to similar data share their compiled code."""
    return 2.0 ** round(math.log2(value))


def _neighbours(responses: Responses) -> tuple[Float[Array, " pairs"], Float[Array, " pairs"]]:
    """Give the earlier and the later count of every two in a row that were both observed."""
    both = (responses.trials[..., :-1] > 0) & (responses.trials[..., 1:] > 0)
    return responses.totals[..., :-1][both], responses.totals[..., 1:][both]


def count_range(responses: Responses) -> tuple[float, float]:
    """Give round limits that hold every count."""
    counts = responses.totals[responses.trials > 0]
    if not counts.size:
        return 0.0, 1.0
    grain = _nearest_power_of_two(max(float(np.ptp(counts)) / 4, 1.0))
    lowest = grain * math.floor(counts.min() / grain)
    return lowest, max(grain * math.ceil(counts.max() / grain), lowest + 1)


def level_unit(responses: Responses, root: int) -> float:
    """Give the unit of the counts' roots in which a usual change from one step to the next has a standard size."""
    level = RoundedNormal(root).level
    earlier, later = _neighbours(responses)
    changes = (level(later) - level(earlier))[later != earlier]
    if not changes.size:
        levels = level(responses.totals[responses.trials > 0])
        changes = levels - levels.mean() if levels.size else levels
    size = np.sqrt(np.mean(changes**2)) if changes.any() else 1.0
    return _nearest_power_of_two(size / _USUAL_CHANGE)


def best_root(responses: Responses) -> int:
    """Choose the root on whose scale the changes from step to step are most alike, by Box and Cox's likelihood.

    Changes that are of one size at any count call for a root of 1, and growth that multiplies for a high one. A 0
    may be a limit that a run sits at, so it takes no part.
    """
    earlier, later = _neighbours(responses)
    is_used = (earlier > 0) & (later > 0)
    earlier, later = (counts[is_used] for counts in (earlier, later))
    if len(np.unique(later - earlier)) < 2:
        return _USUAL_ROOT

    def log_likelihood(root: int) -> float:
        level = RoundedNormal(root).level
        slopes = level(later + 0.5) - level(later - 0.5)
        return float(np.log(slopes).mean() - np.log(np.std(level(later) - level(earlier)) + np.finfo(float).tiny))

    return max(_ROOTS, key=log_likelihood)


def piled_up_limit(responses: Responses) -> int | None:
    """Give the largest count if several series often sit at it, more often than just below it; and otherwise None."""
    largest = int(responses.totals.max())
    is_largest = responses.has_value(largest)
    is_common = is_largest.any(axis=2).sum() >= _LEAST_SERIES and is_largest.sum() >= _LEAST_AT_LIMIT
    return largest if largest and is_common and is_largest.sum() > responses.has_value(largest - 1).sum() else None


def usual_first_count(responses: Responses) -> int:
    """Give the median of the counts at the first step that has any."""
    is_observed = responses.trials > 0
    step = int(np.argmax(is_observed.any(axis=(0, 1))))
    first = responses.totals[..., step][is_observed[..., step]]
    return int(np.median(first)) if first.size else 0


def _wild_warnings(responses: Responses, name: str) -> list[str]:
    """Give the message for a few counts that lie far above all the others, as a code or a slip of the keys does."""
    counts = responses.totals[responses.trials > 0]
    largest = np.sort(counts)[-max(len(counts) // 100, 1) - 1 :]
    jumps = np.flatnonzero(largest[1:] > _WILD_RATIO * (largest[:-1] + 1))
    if not len(jumps) or len(np.unique(counts[counts <= largest[jumps[0]]])) < 3:
        return []
    usual = largest[jumps[0]]
    cells = responses.totals[:, 0] if responses.trials.shape[1] == 1 else responses.totals
    return [
        f"{name} has {first_wrong(cells, cells > usual)}, while all but {np.sum(cells > usual)} of its counts are at "
        f"most {usual:.0f}. So wild a value distorts every result. Correct it, or make it NaN if it is a code."
    ]


def _cumulative_warnings(responses: Responses, name: str) -> list[str]:
    """Give the message for counts that often rise and never fall, if these do."""
    earlier, later = _neighbours(responses)
    if np.any(later < earlier) or np.sum(later > earlier) < _LEAST_RISES:
        return []
    return [
        f"{name} never falls from one step to the next, so it looks cumulative, and emulated series could fall. "
        f"Difference it, as in np.diff({name}, axis=-1, prepend=0), and add the emulated counts up again."
    ]


def count_warnings(responses: Responses, name: str) -> list[str]:
    """Give a message for each sign that the argument `name` does not hold the counts that were meant."""
    return [] if has_tracer(responses) else _wild_warnings(responses, name) + _cumulative_warnings(responses, name)
