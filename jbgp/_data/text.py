"""Labels as people type them."""

import datetime
import re
import unicodedata
from typing import Any

import numpy as np

_INVISIBLE = re.compile("[\x00\u200b\ufeff]")


def tidy(label: Any) -> str:
    """A label as text, so that 1, 1.0 and " 1" are one, as are the types of one date."""
    if isinstance(label, tuple):
        return ", ".join(map(tidy, label))
    if isinstance(label, float | np.floating) and float(label).is_integer():
        label = int(label)
    text = str(label).removesuffix(" 00:00:00") if isinstance(label, datetime.date) else str(label)
    return " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFC", text)).split())
