"""Put the distinct values of a time column, with `start=` and `every=`, on a scale where steps are even."""

import dataclasses
import datetime
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from jbgp._base.text import listing
from jbgp._data.dates import ORDERS, Moment, code_reading, date_readings, read_moment, split_clock
from jbgp._data.labels import find_label, split_numbers
from jbgp._data.long.spacing import DAY, Spacing, read_spacing

TOLERANCE = 0.01
"""How far, in steps, a time may lie from a grid that was not stated."""

NEAR = 0.25
"""How far, in steps, a time may lie from a grid that is known, and still be moved to it without a word."""
_MONTH_SLACK = 6.5 / 31  # as between the first Mondays, or the last working days, of different months
_MOST_DECIMALS = 10
_LEAST_ROUNDED = 8  # Fewer times than this could lie near an even grid by chance.
_BUSY = 0.75  # the least share of working days that a table must have for its weekends to be skipped


@dataclasses.dataclass(frozen=True)
class Timeline:
    """The position of each distinct time, as `ticks`. `start` and `every` are on that scale, or None if not stated."""

    ticks: np.ndarray
    start: float | None = None
    every: float | None = None
    scale: str | None = None


@dataclasses.dataclass(frozen=True)
class Request:
    """The column's name, how many rows have each of its distinct values, and the user's arguments."""

    name: str
    counts: np.ndarray
    start: Any
    spacing: Spacing | None

    def start_error(self, example: Any) -> ValueError:
        """Make the error for a `start` that cannot be read like the column's values."""
        return ValueError(
            f"start={self.start!r} cannot be read as one value of time column {self.name!r}. Write it like {example!r}."
        )

    def step_size(self, scale: str | None, kind: str, example: str) -> float | None:
        """Give the size of any `every`, which must be on this `scale`.

        The message says what `kind` the column holds.
        """
        if self.spacing is not None and self.spacing.scale != scale:
            raise ValueError(f"every is in the wrong unit: time column {self.name!r} holds {kind}. Pass {example}.")
        return None if self.spacing is None else self.spacing.size


def smallest_gap(ticks: np.ndarray) -> float:
    """Give the smallest gap between times, other than those that are rounding error."""
    gaps = np.diff(np.unique(ticks))
    gaps = gaps[gaps > 8 * np.spacing(np.abs(ticks).max())]
    return float(gaps.min()) if gaps.size else 1.0


def is_even(ticks: np.ndarray) -> bool:
    """Say whether every time lies on the grid of the smallest gap."""
    steps = (ticks - ticks.min()) / smallest_gap(ticks)
    return bool(np.all(np.abs(steps - np.round(steps)) < TOLERANCE))


def fitted_grid(times: np.ndarray, gap: float) -> tuple[float, np.ndarray]:
    """Fit an even grid to rising times whose step is about this `gap`. Give its step, and each time's place on it."""
    gaps = np.diff(times)
    single = gaps[np.abs(gaps / gap - 1) < 0.51]
    steps = np.append(0, np.cumsum(np.round(gaps / (single.mean() if single.size else gap))))
    if not steps.any():
        return gap, times
    every, origin = np.polyfit(steps, times - times[0], 1)
    return float(every), times[0] + origin + every * steps


def _unrounded(ticks: np.ndarray) -> np.ndarray:
    """Restore an even grid that was written with few decimals, such as weeks in decimal years.

    Rounding moves a time by up to half a unit of its last decimal. That can be told from a missing step only if a step
    is usually more than one such unit.
    """
    times, index = np.unique(ticks, return_inverse=True)
    decimals = next((digits for digits in range(_MOST_DECIMALS) if np.array_equal(times, times.round(digits))), 0)
    if not decimals or len(times) < _LEAST_ROUNDED:
        return ticks
    unit = 10.0**-decimals
    every, on_grid = fitted_grid(times, float(np.median(np.diff(times))))
    is_rounded = every > 1.5 * unit and np.ptp(times - on_grid) < 1.1 * unit
    return on_grid[index] if is_rounded else ticks


def _number(value: Any) -> float:
    """Read a finite number, which may be typed as text, or raise `ValueError`."""
    number = float(value) if isinstance(value, str | numbers.Number) else np.nan  # type: ignore[arg-type]
    if not np.isfinite(number):
        raise ValueError(value)
    return number


def _seconds(value: Any) -> float:
    """Read a duration or a time of day as seconds, or raise `ValueError`."""
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, np.timedelta64):
        return value / np.timedelta64(1, "s")
    text = str(value).strip().lower()
    before_clock, time, _ = split_clock(text)
    days = re.fullmatch(r"(?:(\d+) days?,?)?\s*", before_clock)
    if before_clock == text or not days:
        raise ValueError(value)
    return int(days[1] or 0) * DAY + time.total_seconds()


def _numbered_like(example: Any) -> Callable[[Any], float]:
    """Make a reader of labels such as "week 3", which differ from `example` only in their one number."""

    def read(value: Any) -> float:
        own = split_numbers(value)
        if len(own) != 3 or own[::2] != split_numbers(example)[::2]:
            raise ValueError(value)
        return float(own[1])

    return read


def _read_all(read: Callable[[Any], float], values: Sequence[Any]) -> np.ndarray | None:
    """Read every value with one reader, or give None if it fails on any."""
    try:
        return np.array([read(value) for value in values])
    except (ValueError, TypeError):
        return None


def _plain(read: Callable[[Any], float], values: Sequence[Any], request: Request) -> Timeline | None:
    """Make the timeline of values that need no calendar, or give None if `read` cannot read them."""
    ticks = _read_all(read, values)
    if ticks is None:
        return None
    are_durations = read is _seconds
    start = None
    if request.start is not None:
        found = _read_all(read, [request.start])
        if found is None and not are_durations:
            found = _read_all(_number, [request.start])
        if found is None:
            raise request.start_error(values[0])
        start = float(found[0])
    if are_durations:
        every = request.step_size("seconds", "durations", "a length such as '2 hours'")
        return Timeline(ticks, start, every, "seconds")
    every = request.step_size(None, "numbers", "a number")
    if start is None:
        return Timeline(_unrounded(ticks), None, every)
    restored = _unrounded(np.append(ticks, start))
    return Timeline(restored[:-1], restored[-1], every)


def _working_week(days: np.ndarray) -> np.busdaycalendar | None:
    """Find the calendar of daily records that skip weekends. Any but Monday to Friday needs three weeks of evidence."""
    weekdays = np.isin(np.arange(7), (days.astype(int) + 3) % 7)
    mask = weekdays if weekdays[5:].any() else np.arange(7) < 5
    if weekdays[5:].any() and (np.ptp(days).astype(int) < 20 or mask.sum() not in (5, 6)):
        return None
    calendar = np.busdaycalendar(mask.tolist())
    working = np.busday_count(days.min(), days.max(), busdaycal=calendar) + 1
    return calendar if len(np.unique(days)) >= _BUSY * working else None


class _Dates:
    """Dates on each scale that they might be even on. The start, if there is one, is the last of `moments`."""

    def __init__(self, moments: list[Moment], request: Request) -> None:
        self.request = request
        self.size = len(request.counts)
        self.local = np.array([moment.local for moment in moments], "datetime64[us]")
        offset = min(moments[: self.size], key=lambda moment: moment.universal).offset
        universal = [(moment if moment.offset is not None else Moment(moment.local, offset)) for moment in moments]
        self.universal = np.array([moment.universal for moment in universal], "datetime64[us]")

    def _timeline(self, ticks: np.ndarray, scale: str, every: float | None = None) -> Timeline:
        """Split the start's tick, if there is one, from those of the column."""
        return Timeline(ticks[: self.size], ticks[-1] if len(ticks) > self.size else None, every, scale)

    def _in_periods(self, unit: Literal["D", "M"]) -> np.ndarray:
        """Count days or months, with fractions, so that a record at the usual time within one gets a whole number.

        The usual time is that of the commonest date. A start counts as its whole day or month.
        """
        whole = self.local.astype(f"datetime64[{unit}]")
        length = (whole + np.timedelta64(1, unit)).astype(self.local.dtype) - whole
        fraction = (self.local - whole) / length
        past_usual = fraction[: self.size] - fraction[np.argmax(self.request.counts)]
        return whole.astype(np.int64) + np.pad(past_usual, (0, len(whole) - self.size))

    def in_seconds(self, every: float | None = None) -> Timeline:
        """Count the seconds that truly pass, whatever the clocks do."""
        return self._timeline((self.universal - self.universal[0]) / np.timedelta64(1, "s"), "seconds", every)

    def in_working_days(self, calendar: np.busdaycalendar, every: float | None = None) -> Timeline:
        """Count the calendar's working days, and refuse a date that is not one."""
        days = self.local.astype("datetime64[D]")
        working = np.is_busday(days[: self.size], busdaycal=calendar)
        if not working.all():
            raise ValueError(
                f"time column {self.request.name!r} has {days[np.argmin(working)]}, which is no business day. "
                "Drop its rows, or pass every='1 day' or a numpy.busdaycalendar that includes it."
            )
        return self._timeline(1.0 * np.busday_count(days.min(), days, busdaycal=calendar), "business days", every)

    def stated(self, spacing: Spacing) -> Timeline:
        """Use the scale of the spacing that the user gave. Whole days follow the local clock."""
        if spacing.scale == "business days":
            return self.in_working_days(spacing.calendar or np.busdaycalendar(), spacing.size)
        if spacing.scale == "months":
            return self._timeline(self._in_periods("M"), "months", spacing.size)
        every = self.request.step_size("seconds", "dates", "a length such as '7 days' or '1 month'")
        if spacing.size % DAY:
            return self.in_seconds(every)
        return self._timeline(DAY * self._in_periods("D"), "seconds", every)

    def inferred(self) -> Timeline:
        """Choose the scale on which the dates are even: months, working days, days or seconds.

        Daily records follow the local clock through a change to summer time, and finer ones do not.
        """
        local = self.local[: self.size]
        distinct = len(np.unique(local))
        months = self._in_periods("M")
        by_month = self._timeline(np.round(months), "months")
        # The second test finds the last day of each month, whose next day is always the first.
        for dates in (local, local + np.timedelta64(1, "D")):
            if len(np.unique(dates - dates.astype("datetime64[M]"))) == 1:
                return by_month

        exact = self.in_seconds()
        days = self._in_periods("D")
        drift = np.ptp(days - np.round(days))
        # Stamps in UTC of a fixed local hour move by an hour.
        moves_by_an_hour = drift < 1.01 / 24 and len(np.unique(np.round(days[: self.size]))) == distinct
        if drift == 0 or (moves_by_an_hour and not is_even(exact.ticks)):
            exact = self._timeline(DAY * np.round(days), "seconds")
            calendar = _working_week(local.astype("datetime64[D]")) if smallest_gap(exact.ticks) == DAY else None
            if calendar:
                return self.in_working_days(calendar)

        has_one_a_month = len(np.unique(by_month.ticks)) == distinct
        is_monthly = has_one_a_month and np.abs(months - np.round(months)).max() < _MONTH_SLACK
        return by_month if is_monthly and not is_even(exact.ticks) else exact


def _from_moments(moments: list[Moment], request: Request) -> Timeline:
    """Make the timeline of dates that have been read."""
    dates = _Dates(moments, request)
    return dates.inferred() if request.spacing is None else dates.stated(request.spacing)


def _from_codes(numbers: np.ndarray, request: Request) -> Timeline | None:
    """Make the timeline of calendar codes, or give None for other numbers. A bare `every` counts their last unit."""
    reading = code_reading(numbers.tolist())
    if reading is None:
        return None
    moments, unit = reading
    if request.start is not None:
        as_number = _read_all(_number, [request.start])
        if as_number is not None:
            reading = code_reading([*numbers, *as_number])
            if reading is None:
                return None
            moments, unit = reading
        else:
            as_dates = date_readings([request.start])
            if len(as_dates) != 1:
                raise request.start_error(int(numbers[0]))
            moments = moments + as_dates[0]
    if request.spacing is not None and request.spacing.scale is None:
        request = dataclasses.replace(request, spacing=read_spacing(f"{request.spacing.size:f} {unit}"))
    timeline = _from_moments(moments, request)
    return None if request.spacing is None and not is_even(timeline.ticks) and is_even(numbers) else timeline


def _from_dates(values: Sequence[Any], request: Request) -> Timeline | None:
    """Make the timeline of dates, or give None for other values. Text with two meanings is refused."""
    readings = date_readings(values)
    if not readings:
        return None
    if request.start is not None:
        readings = date_readings([*values, request.start])
    if not readings:
        raise request.start_error(values[0])
    if len(readings) > 1:
        index = next(i for i, moments in enumerate(zip(*readings, strict=True)) if len(set(moments)) > 1)
        meanings = " or ".join(dict.fromkeys(f"{reading[index].local:%d %B %Y}" for reading in readings))
        raise ValueError(
            f"time column {request.name!r} is ambiguous: {[*values, request.start][index]!r} may be {meanings}. "
            "Convert it to dates with a stated format, or write dates as YYYY-MM-DD."
        )
    return _from_moments(readings[0], request)


def _unreadable(values: Sequence[Any], name: str) -> ValueError:
    """Make the error for a column that is no kind of time. It names the odd values, if there are only some."""

    def is_time(value: Any) -> bool:
        readers = [_number, *(lambda v, order=order: read_moment(v, order).local.year for order in ORDERS)]
        return any(_read_all(read, [value]) is not None for read in readers)

    odd = [value for value in values if not is_time(value)]
    if 0 < len(odd) < len(values):
        return ValueError(f"time column {name!r} has {listing(odd, 3)} among its times. Correct or drop those rows.")
    return ValueError(
        f"time column {name!r} holds {listing(values, 3)}, whose order is ambiguous. Convert it to numbers, dates "
        "or an ordered category, or write dates as YYYY-MM-DD."
    )


def _from_values(values: Sequence[Any], request: Request) -> Timeline | None:
    """Read the values as calendar codes, numbers, durations or dates, in that order of preference."""
    numbers = _read_all(_number, values)
    if numbers is not None:
        return _from_codes(numbers, request) or _plain(_number, values, request)
    return _plain(_seconds, values, request) or _from_dates(values, request)


def _from_categories(values: Sequence[Any], categories: list[Any], request: Request) -> Timeline:
    """Make each category a step, from the first. Numbers and dates keep their own spacing, if it is even."""
    positions = np.array([categories.index(value) for value in values], float)
    if _read_all(_number, values) is not None or len(date_readings(values)) == 1:
        own = _from_values(values, request)
        if own and (own.every or is_even(own.ticks)) and np.all(np.diff(own.ticks[np.argsort(positions)]) > 0):
            return own
    start = 0 if request.start is None else find_label(request.start, categories)
    if start is None:
        raise request.start_error(categories[0])
    return Timeline(positions, start, request.step_size(None, "categories", "a number of them") or 1.0)


def read_timeline(values: Sequence[Any], categories: list[Any] | None, request: Request) -> Timeline:
    """Read the distinct values of a time column. `categories` are those of a column whose type is ordered."""
    if categories is not None:
        return _from_categories(values, categories, request)
    timeline = _from_values(values, request) or _plain(_numbered_like(values[0]), values, request)
    if timeline:
        return timeline
    raise _unreadable(values, request.name)
