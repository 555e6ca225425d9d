"""Decide from their labels which of a model's steps the columns of new data are."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
from jaxtyping import Bool, Shaped, UInt8

from jbgp._base.precision import has_tracer, namespace
from jbgp._base.text import listing, tidy
from jbgp._base.types import Array
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.labels import NO_LABEL, Axis, split_numbers
from jbgp._data.long.timeline import NEAR, TOLERANCE, Request, read_timeline, smallest_gap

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


def _joint_times(own: Axis, trained: Axis) -> tuple[dict[str, float], bool] | None:
    """Read both sets of labels as times of one kind, and say whether those are dates; or give None if they are not."""
    known = [tidy(label) for label in trained.labels]
    texts = list(filter(None, dict.fromkeys([*known, *map(tidy, own.labels)])))
    if not any(known):
        return None
    try:
        timeline = read_timeline(texts, None, Request("steps", np.ones(len(texts), int), None, None))
    except ValueError:
        return None
    return dict(zip(texts, timeline.ticks, strict=True)), timeline.scale is not None


def _places_by_time(own: Axis, trained: Axis) -> list[int] | None:
    """Find each of `own` on the even grid that the model's steps begin. Dates before those get negative places.

    Dates that all lie before the model's, or further past them than it is long, are more likely to be another
    experiment's first steps.
    """
    joint = _joint_times(own, trained)
    if joint is None or not all(map(tidy, own.labels)):
        return None
    time_of, are_dates = joint
    steps = np.flatnonzero([bool(tidy(label)) for label in trained.labels])
    known = np.array([time_of[tidy(trained.labels[step])] for step in steps.tolist()])
    wanted = np.array([time_of[tidy(label)] for label in own.labels])
    spacing = (known[-1] - known[0]) / np.ptp(steps) if len(steps) > 1 else smallest_gap(np.append(known, wanted))
    if spacing <= 0 or np.abs(steps[0] + (known - known[0]) / spacing - steps).max() > TOLERANCE:
        return None
    positions = steps[0] + (wanted - known[0]) / spacing
    places = np.rint(positions).astype(int).tolist()
    longest_gap = len(trained.keys) if are_dates else _LONGEST_GAP
    is_on_grid = np.abs(positions - places).max() <= NEAR and len(set(places)) == len(places)
    is_too_early = (max(places) if are_dates else min(places)) < 0
    is_too_late = min(places) > len(trained.keys) + longest_gap or np.diff(sorted(places)).max(initial=0) > _LONGEST_GAP
    return places if is_on_grid and not (is_too_early or is_too_late) else None


def _places_by_overlap(own: Axis, trained: Axis) -> list[int] | None:
    """Place labels that are no times: those that the model lacks must directly follow its last one."""
    known = set(trained.keys)
    later = tuple(key for key in own.keys if key not in known)
    if own.keys[-len(later) - 1 :] != (*trained.keys[-1:], *later):
        return None
    return own.positions_in(Axis(digests=trained.keys + later))


def _places_with_holes(own: Axis, trained: Axis) -> list[int] | None:
    """Place a long table's steps, of which some have no time. Those lie evenly among the others, or else nowhere."""
    labelled = [step for step, key in enumerate(own.keys) if key != NO_LABEL]
    places = places_among(Axis([own.labels[step] for step in labelled]), trained)
    if places is None:
        return None
    stride = (places[-1] - places[0]) // max(labelled[-1] - labelled[0], 1) or 1
    evenly = places[0] + stride * (np.arange(len(own.keys)) - labelled[0])
    if np.array_equal(evenly[labelled], places):
        return evenly.tolist()
    place_of = dict(zip(labelled, places, strict=True))
    return [place_of.get(step, -1) for step in range(len(own.keys))]


def places_among(own: Axis, trained: Axis) -> list[int] | None:
    """Give the model's step for each label, or None if the labels do not tell.

    A step may lie past the model's last. It is negative for a column that the model can have no step for.
    """
    if not (own.labelled and trained.labelled):
        return None
    if NO_LABEL in own.keys:
        return _places_with_holes(own, trained)
    return own.positions_in(trained) or _places_by_time(own, trained) or _places_by_overlap(own, trained)


def _step_numbers(own: Axis) -> list[float]:
    """Give the numbers of labels such as 3 or "week 3", and none if any label is of another form."""
    parts = [split_numbers(label) for label in own.labels]
    return [float(part[1]) for part in parts] if all(len(part) == 3 for part in parts) else []


def _may_be_other_steps(own: Axis, trained: Axis) -> bool:
    """Say whether labels that could not be placed give reason to doubt that they start at the model's first step."""
    numbers = _step_numbers(own)
    if trained.labelled:
        if own.is_grid and _joint_times(own, trained) is None:  # Dates say nothing about numbered steps.
            return False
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
        skips_none = sorted(places) == list(range(len(places)))
        goes_later = max(places) >= len(trained.keys)
        if skips_none or skips == "always" or (skips == "for later steps" and goes_later):
            return places
    if places or _may_be_other_steps(own, trained):
        warn(
            f"{name}'s steps are labelled {listing(own.labels, 3)}, which look like other steps than the model's "
            "first, and were taken as its first steps. To place them later, pass a plain array that starts with a "
            "column of NaN for each earlier step; to confirm the positions, pass np.asarray of it.",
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
        if place >= 0 and digests[place] == NO_LABEL:
            digests[place] = key
            labels[place] = label
    return Axis(labels, digests=tuple(digests), length=length)


def in_places(values: Shaped[Array, "*rows given"], places: Sequence[int], fill: float) -> Shaped[Array, "*rows _"]:
    """Put column i at `places[i]`, unless that is negative, and `fill` in any place between."""
    kept = np.flatnonzero(np.array(places) >= 0)
    source = np.full(max(places) + 1, -1)
    source[np.array(places)[kept]] = kept
    return namespace(values).where(source >= 0, values[..., source], fill)


def warn_of_unplaced(
    observed: Bool[Array, "rows replicates given"], places: Sequence[int], own: Axis, name: str
) -> None:
    """Warn of responses at times that the model has no step for, which are left out."""
    if has_tracer(observed):
        return
    lost = np.flatnonzero(observed.any(axis=(0, 1)) & (np.array(places) < 0))
    if len(lost):
        warn(
            f"{name} has responses at {len(lost)} times before the model's first step or between its steps, from "
            f"{tidy(own.labels[lost[0]])!r} on. They were left out, and the rest lined up by their dates. Drop them, "
            "or fit the model to runs that have those times.",
            JbgpWarning,
        )


def check_step_order(steps: Axis, name: str) -> None:
    """Warn if the labels of the steps do not rise."""
    if not steps.in_natural_order:
        warn(
            f"{name}'s steps are labelled {listing(steps.labels)}, out of their natural order, and were taken in "
            "the order given. Sort its columns by time; to confirm this order, pass a plain array.",
            JbgpWarning,
        )
