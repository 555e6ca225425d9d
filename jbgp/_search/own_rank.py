"""The features of an effect that picks its own rank."""

import functools
from collections.abc import Callable, Sequence

from jbgp._base.types import Anchors, PerCell, Values
from jbgp._data.cells import Locations
from jbgp._effects.family import Family
from jbgp._effects.frame import Candidates, Frame
from jbgp._effects.interface import SelfRanked
from jbgp._record.fitted import MISSED_TOLERANCE
from jbgp._search.anchoring import ranks_of
from jbgp._search.budget import Budget


def _least_frame(candidates_for: Callable[[int], Candidates], sizes: Sequence[int], enough: int) -> tuple[Frame, float]:
    """Factors of rank `enough` hold every site and step, so larger ones have the same candidates."""
    factors = 0
    for size in sizes:
        if factors < enough:
            candidates, factors = candidates_for(size), size
        # The margin leaves room for the estimates to move.
        if candidates.missed(size) <= 0.7 * MISSED_TOLERANCE:
            break
    return candidates.first(size), candidates.missed(size)


def with_frames(
    anchors: Anchors,
    family: Family,
    values: Values,
    cells: Locations,
    weights: PerCell,
    budget: Budget,
    sizes: Sequence[int],
) -> tuple[Anchors, float]:
    """The anchors with a new frame for each such effect, and what those miss.

    Each has the first of the `sizes` that meets the tolerance, or else the last that fits in memory.
    """
    ranks, found, total = ranks_of(anchors), list(anchors), 0.0
    sizes = [sizes[0], *(size for size in sizes[1:] if budget.with_own_rank(size).fits(ranks))]
    for place, effect in enumerate(family.anchored):
        if isinstance(effect, SelfRanked):
            candidates_for = functools.partial(effect.candidates, values, cells, weights)
            found[place], missed = _least_frame(candidates_for, sizes, max(weights.shape[:2]))
            total += missed
    return tuple(found), total
