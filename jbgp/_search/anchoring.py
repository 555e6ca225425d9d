"""The anchors of Z_t and of the lasting effects: at which ranks, and where."""

import dataclasses

from jbgp._base.types import Anchors, Sites, Values
from jbgp._effects.family import Family
from jbgp._effects.frame import Frame
from jbgp._effects.interface import SelfRanked
from jbgp._record.fitted import RANK_TOLERANCE
from jbgp._search.budget import Budget, Ranks


def ranks_of(anchors: Anchors) -> Ranks:
    lasting = [len(at) for at in anchors[1:] if at is not None and not isinstance(at, Frame)]
    return Ranks(None if anchors[0] is None else len(anchors[0]), max(lasting, default=None))


def own_rank_of(anchors: Anchors) -> int:
    return max((len(at.index) for at in anchors if isinstance(at, Frame)), default=0)


@dataclasses.dataclass(frozen=True)
class Anchoring:
    family: Family
    sites: Sites
    budget: Budget

    def at(self, values: Values, ranks: Ranks, old: Anchors | None = None) -> Anchors:
        """New anchors that suit `values`. An effect that picks its own rank keeps its `old` ones, if any."""
        found, automatic = [], self.budget.requested is None
        for place, part in enumerate(self.family.anchored):
            rank = ranks.lasting if place else ranks.transient
            if isinstance(part, SelfRanked):
                found.append(old and old[place])
            else:
                found.append(None if rank is None else part.choose_anchors(values, self.sites, rank, automatic))
        return tuple(found)

    def left_out(self, values: Values, anchors: Anchors) -> dict[str, float]:
        """The mean prior variance that each of the `Ranks` leaves out."""
        transient, *effects = (
            0.0 if at is None or isinstance(at, Frame) else part.left_out(values, self.sites, at)
            for part, at in zip(self.family.anchored, anchors, strict=True)
        )
        return dict(zip(Ranks._fields, (transient, sum(effects)), strict=True))

    def within_tolerance(self, values: Values, anchors: Anchors, margin: float = 1.0) -> Anchors:
        """The same anchors if they meet it, or if no better fit in memory. Else new ones, at the least ranks that do.

        A `margin` below 1 leaves room for the values to move.
        """
        allowed, budget = margin * RANK_TOLERANCE, self.budget.with_own_rank(own_rank_of(anchors))
        if (before := sum(self.left_out(values, anchors).values())) <= allowed:
            return anchors
        ranks = ranks_of(anchors)
        while sum((left := self.left_out(values, new := self.at(values, ranks, anchors))).values()) > allowed:
            if (larger := budget.raised(ranks, max(left, key=left.__getitem__))) == ranks:
                return new if sum(left.values()) < 0.9 * before else anchors
            ranks = larger
        return new
