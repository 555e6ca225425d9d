"""Whether field series are like those that the emulator gives, by their errors one step ahead.

Two things are tested: the size of all the errors, and their sum over each of some stretches of steps. No emulator is
exact, so both tests allow for a small fault. Otherwise any large field would fail.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammaincc, ndtr

from jbgp._base.warnings import NOTICE_LEVEL

_TOLERATED = 0.2  # the standard deviation of an emulator's bias, in those of the noise; and of its variance, as a share
_LARGEST_ERROR = 6.0  # in standard deviations, so that a tail that is a little too thin does not decide everything
_LARGEST_OF_SHAPED = 4.0  # Noise that is known not to be normal often goes further, so no one value can fail a field.


class Checked(NamedTuple):
    """Observed values and their forecasts, as (series, steps). A cell with several trials pools 0s and 1s."""

    totals: Any
    trials: Any
    mean: Any  # this and the next are of one value
    variance: Any
    is_shaped: bool = False  # whether the simulator's noise is skewed, has heavy tails or has a mass at 0

    @property
    def largest_error(self) -> float:
        return _LARGEST_OF_SHAPED if self.is_shaped else _LARGEST_ERROR

    @property
    def scale(self) -> Float[np.ndarray, "series steps"]:
        """The unit of each error. That of whole numbers is at least 1, or a single rare event would look absurd."""
        grain = 1.0 if np.all(self.totals % 1 == 0) else np.finfo(float).tiny
        return np.sqrt(self.variance + grain)


class Misfit(NamedTuple):
    """The p-value, and where the field strays most. `direction` is 1 above, −1 below, and 0 for mere scatter."""

    p_value: float
    first: int  # counted from 0, as is the next
    last: int
    direction: int
    place: int = 0  # of the output

    @property
    def is_clear(self) -> bool:
        return self.p_value < NOTICE_LEVEL


def _stretches(is_seen: Bool[np.ndarray, " steps"]) -> Bool[np.ndarray, "stretches steps"]:
    """Mark the steps that were seen, then each half of them, each half of those, and so on down to single steps."""
    found = [np.flatnonzero(is_seen)]
    for steps in found:
        if len(steps) > 1:
            found.extend(np.array_split(steps, 2))
    marks = np.zeros((len(found), len(is_seen)), bool)
    for own, steps in zip(marks, found, strict=True):
        own[steps] = True
    return marks


def _scatter_p_value(cells: Checked) -> float:
    """Test the sum of the squared errors, against a gamma distribution with its mean and variance."""
    totals, trials, mean, variance, _ = cells
    squares = np.where(trials > 1, totals, totals**2) - 2 * mean * totals + trials * mean**2
    found = np.minimum(squares / cells.scale**2, trials * cells.largest_error**2).sum()
    each = variance / cells.scale**2
    expected = max(np.sum(trials * each), np.finfo(float).eps)
    # One square has the variance 2 if its error is normal, and has its own mean if its event is rare.
    shape = 1 / (np.sum(trials * each * (1 + each)) / expected**2 + _TOLERATED**2)
    return float(gammaincc(shape, shape * found / expected))


def find_misfit(cells: Checked, variance_of_sum: Callable[[Float[np.ndarray, "series steps"]], float]) -> Misfit:
    """Test the cells. `variance_of_sum` gives that of a weighted sum of their errors, with what those have in common.

    That is costly, so it is asked only of the stretch that would be the worst if the errors were independent.
    """
    totals, trials, mean, variance, _ = cells
    scale = cells.scale
    limit = cells.largest_error * trials
    stretches = _stretches(trials.any(axis=0))

    def over_stretches(values: np.ndarray) -> np.ndarray:
        return stretches @ values.sum(axis=0)

    sums = over_stretches(np.clip((totals - trials * mean) / scale, -limit, limit))
    independent = over_stretches(trials * variance / scale**2)
    # The 1 is for the grain of whole numbers, without which one event in a quiet stretch would look absurd.
    allowance = 1 + (_TOLERATED * over_stretches(trials * np.sqrt(variance) / scale)) ** 2
    worst = np.argmax(sums**2 / (independent + allowance))
    whole = max(variance_of_sum(stretches[worst] * (trials > 0) / scale), independent[worst]) + allowance[worst]
    of_worst = 2 * ndtr(-abs(sums[worst]) / np.sqrt(whole))
    # Bonferroni's correction allows for the number of stretches, and for there being two tests.
    of_sums = 2 * (of_worst * len(stretches))
    p_value = min(of_sums, 2 * _scatter_p_value(cells), 1.0)
    is_one_sided = of_sums < NOTICE_LEVEL
    steps = np.flatnonzero(stretches[worst if is_one_sided else 0])
    return Misfit(float(p_value), int(steps[0]), int(steps[-1]), int(np.sign(sums[worst])) * int(is_one_sided))
