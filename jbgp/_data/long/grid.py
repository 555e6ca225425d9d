"""Give each row its step, and say when the grid of steps looks wrong."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jbgp._base.text import listing
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.long.spacing import spell_spacing
from jbgp._data.long.timeline import NEAR, TOLERANCE, Timeline, fitted_grid, is_even, smallest_gap

_FEW = 0.2  # the largest share of the rows that can be the odd ones out


def _commonest(values: np.ndarray) -> float:
    """Give the value that occurs most often."""
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[np.argmax(counts)])


def _distance(steps: Any) -> Any:
    """Give how far each position is from a whole step."""
    return np.abs(steps - np.round(steps))


def _centred_origin(ticks: np.ndarray, every: float) -> float:
    """Give a point of the grid of this spacing on which half of the times are early, and half late."""
    position = (ticks - _commonest(ticks)) / every
    return _commonest(ticks) + every * np.quantile(position - np.round(position), 0.5, method="lower")


@dataclasses.dataclass(frozen=True)
class Times:
    """A time column: its distinct `values`, and for each row the `index` of its value and its `series`."""

    name: str
    values: Sequence[Any]
    index: np.ndarray
    series: np.ndarray
    timeline: Timeline

    @property
    def _ticks(self) -> np.ndarray:
        return self.timeline.ticks[self.index]

    def _shown(self, rows: Any) -> str:
        """List a few of these rows' times, for a message."""
        return listing([str(self.values[i]).removesuffix(" 00:00:00") for i in np.unique(self.index[rows])], 3)

    @functools.cached_property
    def _gaps_within_series(self) -> np.ndarray:
        """The gaps between successive rows of one series, without those between repeats of one time."""
        order = np.lexsort((self._ticks, self.series))
        gaps = np.diff(self._ticks[order])[np.diff(self.series[order]) == 0]
        return gaps[gaps > smallest_gap(self.timeline.ticks) / 2]

    def _usual_grid(self) -> tuple[float, np.ndarray]:
        """Give the median gap between a series' rows, and mark the rows that lie off the grid of that spacing."""
        gaps = np.sort(self._gaps_within_series)
        usual = float(gaps[len(gaps) // 2]) if gaps.size else smallest_gap(self.timeline.ticks)
        ticks, counts = np.unique(self._ticks, return_counts=True)
        # A time that is close to a commoner one is off the grid, even if that is uneven in days, as months are.
        excess = np.diff(counts) * (np.diff(ticks) <= usual / 2)
        rarer = np.append(excess > 0, False) | np.insert(excess < 0, 0, False)
        if rarer.any():
            return usual, np.isin(self._ticks, ticks[rarer])
        phase = np.round((self._ticks - self._ticks.min()) / usual % 1, 2)
        return usual, _distance(phase - _commonest(phase)) > 2 * TOLERANCE

    def _crowded_out(self, every: float) -> np.ndarray:
        """Mark the rows whose nearest step, on a grid of this spacing, has a nearer row of the same series."""
        position = (self._ticks - _commonest(self._ticks)) / every
        steps = np.floor(position + 0.5)
        order = np.lexsort((_distance(position), steps, self.series))
        shares_step = (np.diff(steps[order]) == 0) & (np.diff(self.series[order]) == 0)
        crowded = np.zeros(len(order), bool)
        crowded[order[1:]] = shares_step & (np.diff(self._ticks[order]) != 0)
        return crowded

    def _without_drift(self, usual: float) -> float:
        """Give the usual gap; or if a grid of that spacing drifts away from the times, the spacing that fits them."""
        times = np.unique(self._ticks)
        fitted, on_grid = fitted_grid(times, usual)
        drifts = abs(fitted / usual - 1) * np.ptp(times) > NEAR * usual
        return fitted if drifts and np.abs(times - on_grid).max() < NEAR * fitted else usual

    def _remedy(self, usual: float) -> str:
        """Advise `every=` only where it would be accepted, and is still needed."""
        usual = self._without_drift(usual)
        every = f"pass every={spell_spacing(usual, self.timeline.scale)} to put each row on its nearest step"
        crowded = self._crowded_out(usual)
        if not crowded.any():
            return every
        drop = f"drop the rows that would share a step with another, at {self._shown(crowded)}"
        rest = self._ticks[~crowded]
        is_enough = is_even(rest) and abs(smallest_gap(rest) / usual - 1) < TOLERANCE
        return drop if is_enough else f"{drop}, and then {every}"

    def _uneven(self) -> ValueError:
        """Make the error for times that are not evenly spaced, which names the ones at fault."""
        usual, stray = self._usual_grid()
        if not stray.any():
            stray = _distance((self._ticks - self._ticks.min()) / smallest_gap(self.timeline.ticks)) >= TOLERANCE
        return ValueError(
            f"time column {self.name!r} is not evenly spaced, because of {self._shown(stray)}. Replace the times by "
            f"step numbers, or {self._remedy(usual)}."
        )

    def _widest_gap(self, steps: np.ndarray) -> str:
        """Describe the longest stretch of steps that no row has."""
        occupied = np.unique(steps)
        widest = int(np.argmax(np.diff(occupied)))
        before, after = (self._shown(steps == occupied[index]) for index in (widest, widest + 1))
        return f"nothing lies between {before} and {after}"

    def _emptiness(self, steps: np.ndarray, every: float, may_be_empty: bool) -> str | None:
        """Say why the grid has far more steps than the rows fill, with the remedy; or give None if it does not."""
        occupied = np.unique(steps)
        stated = self.timeline.every is not None
        usual, stray = self._usual_grid()
        gaps = self._gaps_within_series
        regular = 2 * np.sum(np.abs(gaps / usual - 1) < NEAR) > gaps.size
        judges_spacing = not (stated or may_be_empty)
        if judges_spacing and regular and usual > 1.5 * every and 0 < stray.mean() <= _FEW:
            return f"{self._shown(stray)} is off the usual spacing. Correct it, or {self._remedy(usual)}"
        if judges_spacing and usual > 2.5 * every:
            return f"a unit's rows are several steps apart, as at {self._shown(stray | ~stray.any())}. " + (
                f"Number each unit's steps, or {self._remedy(usual)}"
            )
        if 2 * len(occupied) >= np.ptp(occupied) + 1:
            return None
        if stated and _FEW < np.mean(steps <= occupied[np.argmax(np.diff(occupied))]) < 1 - _FEW:
            return None
        confirm = "" if stated else f", or confirm the spacing with every={spell_spacing(every, self.timeline.scale)}"
        return f"{self._widest_gap(steps)}. Correct a mistyped time, or number the steps{confirm}"

    def _warn_of_inserted_steps(self, steps: np.ndarray, every: float) -> None:
        """Warn of steps that no row has, on a grid that was only guessed. Times that count the steps are no guess."""
        occupied = np.unique(steps)
        inserted = np.ptp(occupied) + 1 - len(occupied)
        counts_steps = self.timeline.scale is None and every == 1 and self._ticks.min() in (0, 1)
        if not inserted or self.timeline.every is not None or counts_steps:
            return
        warn(
            f"time column {self.name!r} has no row for {inserted} of its steps, so they are missing for every unit: "
            f"{self._widest_gap(steps)}. If that is right, confirm it with "
            f"every={spell_spacing(every, self.timeline.scale)}. If those steps never were, replace the times by "
            "dates or step numbers, or make them an ordered category.",
            JbgpWarning,
        )

    def on_grid(self, steps: np.ndarray) -> np.ndarray:
        """Mark the rows whose time is that of their step, and was not just moved to it."""
        every = self.timeline.every or smallest_gap(self.timeline.ticks)
        offsets = self._ticks / every - steps
        return np.abs(offsets - offsets[np.argmax(self._ticks == _commonest(self._ticks))]) < TOLERANCE

    def steps(self, start: Any, may_be_empty: bool) -> np.ndarray:
        """Give each row's step, counted from 0.

        `start` is the user's argument, for messages. Steps `may_be_empty` if the user has said what absent rows mean.
        """
        ticks = self._ticks
        stated = self.timeline.every is not None
        if not stated and not is_even(self.timeline.ticks):
            raise self._uneven()
        every = self.timeline.every or smallest_gap(self.timeline.ticks)
        origin = _centred_origin(ticks, every) if stated else ticks.min()
        position = (ticks - origin) / every
        far = _distance(position) > NEAR
        if far.any():
            warn(
                f"time column {self.name!r} has {self._shown(far)}, over a quarter of a step from the grid that "
                "every= sets. Such rows went to their nearest step: check every=, or correct those times.",
                JbgpWarning,
            )
        steps = np.floor(position + 0.5).astype(np.int64)
        cause = None if may_be_empty and stated else self._emptiness(steps, every, may_be_empty)
        if cause:
            message = f"time column {self.name!r} makes a mostly empty grid of {np.ptp(steps) + 1} steps: {cause}."
            warn(message, JbgpWarning)
        elif not may_be_empty:
            self._warn_of_inserted_steps(steps, every)
        if self.timeline.start is None:
            return steps - steps.min()
        first = (self.timeline.start - origin) / every
        early = steps < round(first)
        if early.any():
            raise ValueError(
                f"start={start!r} is after {self._shown(early)} in time column {self.name!r}. Drop the earlier rows, "
                "or pass an earlier start."
            )
        if _distance(first) > (NEAR if stated else TOLERANCE) or (np.ptp(ticks) == 0 and not stated and first):
            raise ValueError(
                f"start={start!r} is not a known whole number of steps before {self._shown(steps == steps.min())} in "
                f"time column {self.name!r}. Pass the time of the first step, and its length as every=."
            )
        return steps - round(first)
