"""Read dates however they are spelled. A spelling with several meanings gets every one of them."""

import contextlib
import datetime
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_FILLER = re.compile(r"\b(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|of|at)\b|(?<=\d)(?:st|nd|rd|th)\b")
_CLOCK = re.compile(
    r"(?:t|\s|^)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?\s*(z|utc|gmt)?(?:([+-])(\d\d?):?(\d\d)?)?$"
)
ORDERS = ("dmy", "mdy", "ymd")
_MONDAY = 0
_SUNDAY = 6


class Moment(NamedTuple):
    """The time on the local clock, and that clock's offset from UTC if it is known."""

    local: datetime.datetime
    offset: datetime.timedelta | None = None

    @property
    def universal(self) -> datetime.datetime:
        return self.local - (self.offset or datetime.timedelta())


def split_clock(text: str) -> tuple[str, datetime.timedelta, datetime.timedelta | None]:
    """Split lower-case text into what stands before a time of day, that time, and its offset from UTC."""
    clock = _CLOCK.search(text)
    if clock is None:
        return text, datetime.timedelta(), None
    hours, minutes, seconds, half, zone, sign, offset_hours, offset_minutes = clock.groups()
    hours = int(hours) % 12 + 12 * (half == "pm") if half else int(hours)
    time = datetime.timedelta(hours=hours, minutes=int(minutes), seconds=float((seconds or "0").replace(",", ".")))
    offset = datetime.timedelta(hours=int(offset_hours or 0), minutes=int(offset_minutes or 0))
    return text[: clock.start()], time, (-offset if sign == "-" else offset) if zone or sign else None


def _year(digits: str) -> int:
    """Read a year of two or four digits."""
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    return datetime.datetime.strptime(digits, "%y" if len(digits) == 2 else "%Y").year


def _week(year: int, number: int, week_start: int) -> datetime.datetime:
    """Give the first day of a numbered week. A week belongs to the year that holds most of its days."""
    in_first_week = datetime.datetime(year, 1, 4)
    first_day = in_first_week + datetime.timedelta(7 * (number - 1) - (in_first_week.weekday() - week_start) % 7)
    if (first_day + datetime.timedelta(3)).year != year:
        raise ValueError(number)
    return first_day


def _period(letter: str, year: int, number: int, week_start: int) -> datetime.datetime:
    """Give the first day of a numbered week, month, quarter or half-year."""
    if letter == "w":
        return _week(year, number, week_start)
    return datetime.datetime(year, (number - 1) * {"m": 1, "q": 3, "h": 6}[letter] + 1, 1)


def _numbered_period(letter: str, digits: list[str], week_start: int) -> datetime.datetime:
    """Read a year and the number of a period within it, in either order, as in "2023-W07" or "Q3 2023"."""
    year, number = digits if len(digits[0]) == 4 else digits[::-1]
    if len(year) != 4 or not 1600 < int(year) < 2400 or int(number) > 53:
        raise ValueError(year)
    return _period(letter, int(year), int(number), week_start)


def _day_of_named_month(word: str, digits: list[str], order: str) -> datetime.datetime:
    """Read a month's name, or at least three letters of it, with a year or a day or both."""
    (month,) = (number for number, name in enumerate(_MONTHS, 1) if name.startswith(word) and len(word) > 2)
    starts_with_year = len(digits[0]) == 4
    if len(digits) > 1:
        year, day = digits if starts_with_year else digits[::-1]
        return datetime.datetime(_year(year), month, int(day))
    if starts_with_year or order == "ymd":  # "Jan 24" may be a day or a year.
        return datetime.datetime(_year(digits[0]), month, 1)
    return datetime.datetime(2000, month, int(digits[0]))


def _day(text: str, order: str, week_start: int) -> datetime.datetime:
    """Read a date without its time, or raise `ValueError`. A range of two dates is read as its first.

    `order` decides only where neither a month's name nor a leading four-digit year does.
    """
    text = re.sub(r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", r"\1", _FILLER.sub(" ", text).strip())
    words = re.findall(r"[a-z]+", text)
    digits = re.findall(r"\d+", text)
    if len(words) > 1 or not digits:
        raise ValueError(text)
    if len(digits) == 2 and words in ([], ["w"], ["m"], ["q"], ["h"]):
        return _numbered_period(words[0] if words else "m", digits, week_start)
    if words:
        return _day_of_named_month(words[0], digits, order)
    parts = dict(zip("ymd" if len(digits[0]) == 4 else order, digits, strict=True))
    if len(parts["d"]) > 2:
        raise ValueError(text)
    return datetime.datetime(_year(parts["y"]), int(parts["m"]), int(parts["d"]))


def read_moment(value: Any, order: str, week_start: int = _MONDAY) -> Moment:
    """Read a date, a time stamp, a pandas period or text. Anything else raises `ValueError`."""
    value = getattr(value, "start_time", value)
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, datetime.datetime):
        return Moment(datetime.datetime.combine(value.date(), value.time()), value.utcoffset())
    if isinstance(value, datetime.date):
        return Moment(datetime.datetime.combine(value, datetime.time()))
    if not isinstance(value, str):
        raise ValueError(value)
    text = value.strip()
    if re.match(r"\d{4}(-\d\d-\d\d[T ]|\d{4}T|-?W\d\d-?\d$)", text):
        try:
            return read_moment(datetime.datetime.fromisoformat(text), order)
        except ValueError:
            pass
    day, time, offset = split_clock(text.lower())
    return Moment(_day(day, order, week_start) + time, offset)


def _reading(read: Callable[..., Moment], values: Sequence[Any]) -> list[Moment] | None:
    """Read every value with one reader, or give None if that fails on any.

    ISO's weeks begin on Monday and epidemiologists' on Sunday, and the two give a 53rd week to different years. The
    calendar that leaves fewer weeks without a value is taken, and ISO's if they tie.
    """

    def span(reading: list[Moment]) -> datetime.timedelta:
        days = [moment.local for moment in reading]
        return max(days) - min(days)

    readings = []
    for week_start in (_MONDAY, _SUNDAY) if len(values) else ():
        with contextlib.suppress(ValueError):
            readings.append([read(value, week_start=week_start) for value in values])
    return min(readings, key=span, default=None)


def date_readings(values: Sequence[Any]) -> list[list[Moment]]:
    """List the distinct ways to read all of `values` as dates, each with one order of day, month and year."""
    readings: list[list[Moment]] = []
    for order in ORDERS if any(isinstance(value, str) for value in values) else ORDERS[:1]:
        reading = _reading(functools.partial(read_moment, order=order), values)
        if reading and reading not in readings:
            readings.append(reading)
    return readings


def _code(digits: str, unit: str, week_start: int) -> Moment:
    """Read digits that begin with a year and end with this `unit`, or raise `ValueError`."""
    year = int(digits[:4])
    rest = digits[4:]
    if not 1800 <= year <= 2200:
        raise ValueError(digits)
    if unit in ("quarter", "month", "week"):
        return Moment(_period(unit[0], year, int(rest), week_start))
    if len(rest) == 3:
        day = datetime.datetime.strptime(digits, "%Y%j")
        if day.year != year:
            raise ValueError(digits)
        return Moment(day)
    later_parts = (int(rest[at : at + 2]) for at in range(0, len(rest), 2))
    return Moment(datetime.datetime(year, *later_parts))  # type: ignore[arg-type]


_CODE_UNITS = {5: ["quarter"], 6: ["month", "week"], 7: ["day"], 8: ["day"], 10: ["hour"], 12: ["minute"]}
_CODE_UNITS[14] = ["second"]


def code_reading(numbers: Sequence[float]) -> tuple[list[Moment], str] | None:
    """Read numbers such as 20233, 202307, 202327, 2023182 and 20230701 as dates, with the unit of their last digit."""
    codes = [str(int(number)) for number in numbers if float(number).is_integer()]
    if len(codes) < len(numbers) or len(set(map(len, codes))) != 1:
        return None
    for unit in _CODE_UNITS.get(len(codes[0]), []):
        reading = _reading(functools.partial(_code, unit=unit), codes)
        if reading:
            return reading, unit
    return None
