"""The anchors of Z_t and of the lasting effects: at which ranks, and where."""

import dataclasses
from collections.abc import Collection
from typing import Any, TypeGuard

from jbgp._base.types import Anchors, Array, Sites, Values
from jbgp._effects.family import Family
from jbgp._effects.frame import Frame
from jbgp._effects.interface import SelfRanked
from jbgp._record.fitted import RANK_TOLERANCE
from jbgp._search.budget import Budget, Ranks

_WITHIN_REACH = 1.7  # of the tolerance: from there, moving the anchors may save a higher rank and its compilation


def _is_ranked(anchors: Any) -> TypeGuard[Array]:
    return anchors is not None and not isinstance(anchors, Frame)


def ranks_of(anchors: Anchors) -> Ranks:
    lasting = [len(at) for at in anchors[1:] if _is_ranked(at)]
    return Ranks(None if anchors[0] is None else len(anchors[0]), max(lasting, default=None))


def own_rank_of(anchors: Anchors) -> int:
    return max((len(at.index) for at in anchors if isinstance(at, Frame)), default=0)


@dataclasses.dataclass(frozen=True)
class Anchoring:
    family: Family
    sites: Sites
    budget: Budget

    def at(self, values: Values, ranks: Ranks, old: Anchors | None = None, kept: Collection[str] = ()) -> Anchors:
        """New anchors that suit `values`. The `old` stay for the `kept` ranks, and where an effect picks its own."""
        found, automatic = [], self.budget.requested is None
        for place, part in enumerate(self.family.anchored):
            rank = getattr(ranks, name := "lasting" if place else "transient")
            if isinstance(part, SelfRanked) or name in kept:
                found.append(old and old[place])
            else:
                found.append(None if rank is None else part.choose_anchors(values, self.sites, rank, automatic))
        return self._improved(values, tuple(found)) if automatic and self.budget.has_plenty else tuple(found)

    def left_out(self, values: Values, anchors: Anchors) -> dict[str, float]:
        """The mean prior variance that each of the `Ranks` leaves out."""
        transient, *effects = (
            part.left_out(values, self.sites, at) if _is_ranked(at) else 0.0
            for part, at in zip(self.family.anchored, anchors, strict=True)
        )
        return {"transient": transient, "lasting": sum(effects)}

    def _improved(self, values: Values, anchors: Anchors) -> Anchors:
        pairs = zip(self.family.anchored, anchors, strict=True)
        return tuple(part.improved_anchors(values, self.sites, at) if _is_ranked(at) else at for part, at in pairs)

    def clearly_best(self, values: Values, anchors: Anchors) -> Anchors:
        """New anchors at the same ranks, if they leave out much less and there are the data to tell. Else the same."""
        if not self.budget.has_plenty:
            return anchors
        new = self.at(values, ranks_of(anchors), anchors)
        before, after = (sum(self.left_out(values, at).values()) for at in (anchors, new))
        return new if after + 0.1 * RANK_TOLERANCE < before else anchors

    def within_tolerance(self, values: Values, anchors: Anchors, margin: float = 1.0) -> Anchors:
        """The same anchors if they meet it, or if no better fit in memory. Else new ones, at the least ranks that do.

        A `margin` below 1 leaves room for the values to move.
        """
        allowed, budget = margin * RANK_TOLERANCE, self.budget.with_own_rank(own_rank_of(anchors))
        if (before := sum(self.left_out(values, anchors).values())) <= allowed:
            return anchors
        new = self.at(values, ranks := ranks_of(anchors), anchors)
        while (total := sum((left := self.left_out(values, new)).values())) > allowed:
            if total < _WITHIN_REACH * allowed:
                moved = self._improved(values, new)
                if sum(self.left_out(values, moved).values()) <= allowed:
                    return moved
            if (larger := budget.raised(ranks, worst := max(left, key=left.__getitem__))) == ranks:
                return new if total < 0.9 * before else anchors
            ranks, new = larger, self.at(values, larger, new, kept=left.keys() - {worst})
        return new
