"""Labels as people type them, and values as messages show them."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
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


def shown(value: Any) -> str:
    """Write a value for a message. A number gets every digit that it has, so that a fraction never looks whole."""
    value = value.item() if isinstance(value, np.generic) else value
    return repr(value).removesuffix(".0") if isinstance(value, float) else repr(value)


def cell_at(index: Sequence[int]) -> str:
    """Say where a cell of an argument is, counting from 0. A lone value has no place to name."""
    match tuple(index):
        case (row,):
            return f" in row {row}"
        case (row, column):
            return f" in row {row}, at column {column}"
        case (row, replicate, column):
            return f" in row {row}, replicate {replicate}, at column {column}"
    return f" at index {tuple(map(int, index))}" if len(index) else ""


def first_wrong(values: Any, is_wrong: Any) -> str:
    """Show the first value that is wrong, with its cell."""
    index = tuple(np.argwhere(is_wrong)[0])
    return shown(np.asarray(values)[index]) + cell_at(index)


def listing(values: Any, most: int = 6) -> str:
    """List a few of the distinct values, for an error message."""
    distinct = list(dict.fromkeys(map(shown, values)))
    return ", ".join(distinct[:most]) + (", ..." if len(distinct) > most else "")
