"""Labels as people type them, and values as messages show them."""

import datetime
import re
import unicodedata
from typing import Any

import numpy as np

_INVISIBLE = re.compile("[\x00\u200b\ufeff]")


def tidy(label: Any) -> str:
    """Turn a label into text, so that 1, 1.0 and " 1" are one label, as are the several types of one date."""
    if isinstance(label, tuple):
        return ", ".join(map(tidy, label))
    if isinstance(label, float | np.floating) and float(label).is_integer():
        label = int(label)
    text = str(label).removesuffix(" 00:00:00") if isinstance(label, datetime.date) else str(label)
    return " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFC", text)).split())


def listing(values: Any, most: int = 6) -> str:
    """List a few of the distinct values, for an error message."""
    distinct = list(dict.fromkeys(f"{value:g}" if isinstance(value, float) else repr(value) for value in values))
    return ", ".join(distinct[:most]) + (", ..." if len(distinct) > most else "")
