"""Decide from their labels which of a model's steps the columns of new data are."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
from jaxtyping import Shaped, UInt8

from jbgp._base.precision import has_tracer, namespace
from jbgp._base.text import listing, tidy
from jbgp._base.types import Array
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.labels import NO_LABEL, Axis, split_numbers
from jbgp._data.long.timeline import TOLERANCE, Request, read_timeline, smallest_gap

Skips: TypeAlias = Literal["always", "for later steps", "never"]
"""When new data may leave out some of a model's steps. The middle choice is for data that go past its last step."""

_TEXT_BYTES = 48  # This holds a time stamp with its zone, or a period of two dates.
_LONGEST_GAP = 10_000  # A number that lies more steps than this past a model's is a code, and counts no steps.


def store_texts(steps: Axis, length: int) -> UInt8[np.ndarray, "{length} text"]:
    """Encode the steps' labels as rows of bytes. A label that is absent or too long gives zeros."""
    stored = np.zeros((length, _TEXT_BYTES), np.uint8)
    for row, label in zip(stored, steps.labels, strict=False):
        encoded = tidy(label).encode(errors="replace")
        if len(encoded) <= _TEXT_BYTES:
            row[: len(encoded)] = list(encoded)
    return stored


def recall_steps(digests: UInt8[Array, "T digest"], texts: UInt8[Array, "T text"]) -> Axis:
    """Rebuild a model's axis of steps. A step whose text was not stored gets the empty one."""
    axis = Axis.recall(digests)
    if has_tracer(texts) or not np.any(texts):
        return axis
    labels = [row.tobytes().rstrip(b"\0").decode(errors="replace") for row in np.asarray(texts)]
    return dataclasses.replace(axis, labels=labels)


def _places_by_time(own: Axis, trained: Axis) -> list[int] | None:
    """Read both sets of labels as times, and find each of `own` on the even grid that the model's steps begin.

    Dates that lie further past the model's than it is long are more likely to be another experiment's first steps.
    """
    known = {tidy(label): step for step, label in enumerate(trained.labels) if tidy(label)}
    wanted = [tidy(label) for label in own.labels]
    if not known:
        return None
    texts = list(dict.fromkeys([*known, *wanted]))
    try:
        timeline = read_timeline(texts, None, Request("steps", np.ones(len(texts), int), None, None))
    except ValueError:
        return None
    steps = np.array(list(known.values()))
    elapsed = timeline.ticks - timeline.ticks[0]
    spacing = elapsed[len(known) - 1] / np.ptp(steps) if len(known) > 1 else smallest_gap(timeline.ticks)
    if spacing <= 0:
        return None
    positions = steps[0] + elapsed / spacing
    whole = np.rint(positions)
    if np.abs(positions - whole).max() > TOLERANCE or not np.array_equal(whole[: len(known)], steps):
        return None
    step_of = dict(zip(texts, map(int, whole), strict=True))
    places = [step_of[text] for text in wanted]
    longest_gap = _LONGEST_GAP if timeline.scale is None else len(trained.keys)
    is_near = min(places) >= 0 and max(places) < len(trained.keys) + longest_gap + len(places)
    return places if is_near and len(set(places)) == len(places) else None


def _places_by_overlap(own: Axis, trained: Axis) -> list[int] | None:
    """Place labels that are no times: those that the model lacks must directly follow its last one."""
    known = set(trained.keys)
    later = tuple(key for key in own.keys if key not in known)
    if own.keys[-len(later) - 1 :] != (*trained.keys[-1:], *later):
        return None
    return own.positions_in(Axis(digests=trained.keys + later))


def places_among(own: Axis, trained: Axis) -> list[int] | None:
    """Give the model's step for each label, which may lie past its last; or None if the labels do not tell."""
    if not (own.labelled and trained.labelled):
        return None
    return own.positions_in(trained) or _places_by_time(own, trained) or _places_by_overlap(own, trained)


def _step_numbers(own: Axis) -> list[float]:
    """Give the numbers of labels such as 3 or "week 3", and none if any label is of another form."""
    parts = [split_numbers(label) for label in own.labels]
    return [float(part[1]) for part in parts] if all(len(part) == 3 for part in parts) else []


def _may_be_other_steps(own: Axis, trained: Axis) -> bool:
    """Say whether labels that could not be placed give reason to doubt that they start at the model's first step."""
    numbers = _step_numbers(own)
    if trained.labelled:
        is_renamed = bool(numbers) and numbers[0] in (0, 1) and set(own.keys).isdisjoint(trained.keys)
        return own.keys[: len(trained.keys)] != trained.keys[: len(own.keys)] and not is_renamed
    # A model without labels may count its steps from 0 or from 1, so only a later start is suspect.
    if not numbers or min(numbers) <= 1:
        return False
    counts_on = numbers[0] <= trained.length + 1 and np.all(np.diff(numbers) == 1)
    return bool(counts_on) or max(numbers) <= trained.length


def find_steps(own: Axis, trained: Axis, name: str, skips: Skips) -> list[int] | None:
    """Give the model's step for each column of the argument `name`, or None to keep the columns' positions.

    It warns wherever positions are kept although the labels suggest otherwise.
    """
    if not own.labelled:
        return None
    places = places_among(own, trained)
    if places:
        skips_none = max(places) < len(places)
        goes_later = max(places) >= len(trained.keys)
        if skips_none or skips == "always" or (skips == "for later steps" and goes_later):
            return places
    if places or _may_be_other_steps(own, trained):
        warn(
            f"{name}'s steps are labelled {listing(own.labels, 3)}, which look like other steps than the model's "
            "first, and were taken as its first steps. To place them later, pass a plain array that starts with a "
            "column of NaN for each earlier step; to confirm the positions, pass a plain array as it is.",
            JbgpWarning,
        )
    else:
        check_step_order(own, name)
    return None


def with_steps_of(trained: Axis, own: Axis, places: Sequence[int]) -> Axis:
    """Extend a model's axis of steps by the labels of the later ones. Steps between the two get no label."""
    length = max(len(trained.keys), max(places) + 1)
    digests = [*trained.keys, *[NO_LABEL] * (length - len(trained.keys))]
    labels = [*trained.labels, *[""] * (length - len(trained.labels))]
    for place, label, key in zip(places, own.labels, own.keys, strict=True):
        if digests[place] == NO_LABEL:
            digests[place] = key
            labels[place] = label
    return Axis(labels, digests=tuple(digests), length=length)


def in_places(values: Shaped[Array, "*rows given"], places: Sequence[int], fill: float) -> Shaped[Array, "*rows _"]:
    """Put column i at `places[i]`, and `fill` in any place between."""
    source = np.full(max(places) + 1, -1)
    source[places] = np.arange(len(places))
    return namespace(values).where(source >= 0, values[..., source], fill)


def check_step_order(steps: Axis, name: str) -> None:
    """Warn if the labels of the steps do not rise."""
    if not steps.in_natural_order:
        warn(
            f"{name}'s steps are labelled {listing(steps.labels)}, out of their natural order, and were taken in "
            "the order given. Sort its columns by time; to confirm this order, pass a plain array.",
            JbgpWarning,
        )
