"""The labels along one axis, and the rules for matching two sets of them."""

import dataclasses
import functools
import hashlib
import itertools
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import UInt8

from jbgp._base.precision import has_tracer
from jbgp._base.text import listing, tidy
from jbgp._base.types import Array
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.dates import date_readings

DIGEST_BYTES = 8
NO_LABEL = bytes(DIGEST_BYTES)
"""The digest of an entry that has no label, such as a step that no table named."""


def split_numbers(label: Any) -> list[str]:
    """Split a label into its text and its numbers in turn.

    A hyphen is a minus in "t-1" and "day -1", not in "day-1".
    """
    return [part.strip() for part in re.split(r"((?:(?:(?<!\w)|(?<=\bt))-)?\d+(?:\.\d+)?)", tidy(label).casefold())]


def find_label(wanted: Any, labels: Sequence[Any]) -> int | None:
    """Find the label that equals `wanted` or, failing that, the only one that is typed like it."""
    for spell in (str, tidy, lambda label: tidy(label).casefold()):
        found = [i for i, label in enumerate(labels) if spell(label) == spell(wanted)]
        if len(found) == 1:
            return found[0]
    return None


def _digest(label: Any) -> bytes:
    """Hash a label to a few bytes, which are the same for every way to type it."""
    return hashlib.blake2b(tidy(label).encode(errors="replace"), digest_size=DIGEST_BYTES).digest()


def _increasing(values: Sequence[Any]) -> bool:
    """Say whether the values never fall."""
    return all(a <= b for a, b in itertools.pairwise(values))


@dataclasses.dataclass(frozen=True)
class Axis:
    """The labels along one axis. It may have none, or be pandas' `default`, which only numbers it from 0.

    A model remembers the `digests` of its labels, and of its steps also the texts. As arrays they are leaves, so new
    labels compile nothing.
    """

    labels: Sequence[Any] = ()
    default: bool = False
    name: Any = None
    digests: tuple[bytes, ...] = ()
    length: int = 0  # of a model's axis, which may have had no labels
    is_grid: bool = False  # whether these are known to be steps in their order, as those of a long table are

    @classmethod
    def of_times(cls, times: Sequence[Any]) -> "Axis":
        """Make the axis of a long table's steps. A step whose time is None has no label."""
        digests = tuple(NO_LABEL if time is None else _digest(time) for time in times)
        return cls(["" if time is None else time for time in times], digests=digests, is_grid=True)

    @classmethod
    def recall(cls, stored: UInt8[Array, "length digest"]) -> "Axis":
        """Rebuild an axis from what `store` gave."""
        if has_tracer(stored) or not np.any(stored):
            return cls(default=True, length=len(stored))
        return cls(digests=tuple(row.tobytes() for row in np.asarray(stored)), length=len(stored))

    def store(self, length: int) -> np.ndarray:
        """Give the digests as rows of bytes, with zeros where there is no label."""
        content = b"".join(self.keys[:length]).ljust(length * DIGEST_BYTES, b"\0")
        return np.frombuffer(content, np.uint8).reshape(length, DIGEST_BYTES)

    @functools.cached_property
    def keys(self) -> tuple[bytes, ...]:
        return self.digests or tuple(map(_digest, self.labels))

    @property
    def labelled(self) -> bool:
        return bool(len(self.labels) or self.digests)

    @property
    def has_text(self) -> bool:
        return any(isinstance(label, str) for label in self.labels)

    def take(self, order: Sequence[int]) -> "Axis":
        """Keep these entries, in this order."""
        if self.digests:
            return Axis(digests=tuple(self.digests[index] for index in order))
        return Axis([self.labels[index] for index in order], name=self.name) if self.labelled else self

    def find(self, names: Sequence[str]) -> list[int | None]:
        """Give the position of each name among the labels, or None where it is absent."""
        return [find_label(name, self.labels) for name in names]

    def positions_in(self, other: "Axis") -> list[int] | None:
        """Give where each of these labels stands in `other`, if all stand there and none is repeated."""
        place = {key: index for index, key in enumerate(other.keys) if key != NO_LABEL}
        unique = len(place) == len(other.keys) - other.keys.count(NO_LABEL) and len(set(self.keys)) == len(self.keys)
        return [place[key] for key in self.keys] if self.keys and unique and place.keys() >= set(self.keys) else None

    @property
    def in_natural_order(self) -> bool:
        """Whether numbers and dates rise, as do the numbers in labels that are otherwise alike: t2, then t10."""
        if self.is_grid:
            return True
        if all(isinstance(label, numbers.Real) for label in self.labels):
            return _increasing(self.labels)
        readings = date_readings(self.labels)
        if readings:
            return any(_increasing([moment.universal for moment in reading]) for reading in readings)
        alike: dict[tuple[str, ...], list[list[float]]] = {}
        for label in self.labels:
            parts = split_numbers(label)
            alike.setdefault(tuple(parts[::2]), []).append([float(number) for number in parts[1::2]])
        return all(map(_increasing, alike.values()))


def match(reference: Axis, axis: Axis, what: str, against: str) -> list[int] | None:
    """Give the order that brings `axis` into that of `reference`, or None to keep positions.

    Where labels and positions disagree and the labels cannot decide, it warns. `what` and `against` name the two
    sides, as in "Y's rows".
    """
    if reference.labelled and axis.labelled:
        if reference.keys == axis.keys:
            return None
        order = reference.positions_in(axis)
        if order and len(reference.keys) == len(axis.keys):
            return order
        cause = "their labels differ or repeat"
    else:
        labelled, other = (axis, reference) if axis.labelled else (reference, axis)
        if not other.default or labelled.in_natural_order:
            return None
        cause = f"one side has a default index, and the other's labels are in the order {listing(labelled.labels)}"
    warn(
        f"{what} were paired with {against} by position, because {cause}. To pair them by label, give both the "
        "same labels; to confirm the positions, pass plain arrays.",
        JbgpWarning,
    )
    return None
