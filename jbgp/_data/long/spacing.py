"""Read `every=`: the length of one step."""

import datetime
import numbers
import re
from typing import Any, NamedTuple

import numpy as np

DAY = 86_400.0
_SECONDS = {
    1e-6: "us microsecond",
    1e-3: "ms millisecond",
    1: "s sec second",
    60: "min minute",
    3600: "h hr hour hourly",
    DAY: "d day daily",
    7 * DAY: "w wk week weekly",
}
_MONTHS = {
    1: "mo month monthly bme bms cbme cbms",
    3: "q qs qe bqs bqe quarter quarterly",
    12: "y ys ye bys bye yr year yearly annual",
}
_UNITS = {
    name: (size, scale)
    for scale, table in (("seconds", _SECONDS), ("months", _MONTHS), ("business days", {1: "b bd businessday"}))
    for size, names in table.items()
    for name in names.split()
}


class Spacing(NamedTuple):
    """The length of a step. `scale` is "seconds", "months", "business days", or None for a bare number."""

    size: float
    scale: str | None
    calendar: np.busdaycalendar | None = None


def _from_text(text: str) -> Spacing | None:
    """Read text such as "7 days", or a frequency as pandas and Polars write it."""
    parts = re.fullmatch(r"\s*(\d*\.?\d*)\s*([A-Za-z ]+)(?:-[A-Za-z]{3})?\s*", text)
    if parts is None:
        return None
    # To pandas, a capital M is a month; to Polars, a small one is a minute.
    name = "month" if parts[2] in ("M", "MS", "ME") else parts[2].lower().replace(" ", "")
    unit = _UNITS.get(name) or _UNITS.get(name.removesuffix("s"))
    if unit is None:
        return None
    return Spacing(float(parts[1] or 1) * unit[0], unit[1])


def _spacing(every: Any) -> Spacing | None:
    """Read any type that can state a length of time; or give None."""
    if isinstance(every, np.timedelta64):
        if np.datetime_data(every.dtype)[0] in ("M", "Y"):
            return Spacing(every / np.timedelta64(1, "M"), "months")
        return Spacing(every / np.timedelta64(1, "s"), "seconds")
    if isinstance(every, numbers.Real) and not isinstance(every, bool):
        return Spacing(float(every), None)
    if isinstance(every, datetime.timedelta):
        return Spacing(every.total_seconds(), "seconds")
    if isinstance(every, np.busdaycalendar):
        return Spacing(1, "business days", every)
    if type(every).__name__ == "CustomBusinessDay":  # Other offsets have a calendar too, but do not count its days.
        return Spacing(every.n, "business days", every.calendar)
    if type(every).__name__ == "DateOffset" and len(every.kwds) == 1:
        ((unit, size),) = every.kwds.items()
        return _from_text(f"{every.n * size} {unit}")
    text = getattr(every, "freqstr", every)
    return _from_text(text) if isinstance(text, str) else None


def read_spacing(every: Any) -> Spacing:
    """Check the `every` argument."""
    found = _spacing(every)
    if found is None or not 0 < found.size < np.inf:
        raise ValueError(
            f"every={every!r} is not the length of a step. Pass a positive number, a timedelta, or text such as "
            "'7 days', '1 month' or 'business day'."
        )
    return found


def spell_spacing(size: float, scale: str | None) -> str:
    """Write a value of `every=` for a gap of about this size, in the largest unit that divides it."""
    if scale is None:
        return f"{size:g}"
    if scale == "seconds" and 29 * DAY <= size <= 31 * DAY:
        return "'1 month'"
    if scale == "seconds":
        units = ((DAY, "days"), (3600, "hours"), (60, "minutes"))
        size, scale = next(((round(size / k), name) for k, name in units if _nearly_whole(size / k)), (size, scale))
    return repr(f"{size:g} {scale.removesuffix('s') if size == 1 else scale}")


def _nearly_whole(number: float) -> bool:
    """Say whether a number is close to a positive whole one."""
    return number > 0.5 and abs(number - round(number)) < 0.1
