"""One search from a point, with frames that suit it."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Int

from jbgp._base.types import Anchors
from jbgp._iteration.objective import WarmStart
from jbgp._record.fitted import MISSED_TOLERANCE
from jbgp._search.anchoring import own_rank_of
from jbgp._search.budget import OWN_RANKS
from jbgp._search.divergence import diverged
from jbgp._search.minimise import Visit
from jbgp._search.quadratic import Point
from jbgp._search.stepper import Attempt, Stepper

ROUGH_TOLERANCE = 1e-2
_MOST_FRAMES = 12
_STALE_FRAME = 1.0  # how far a range's coordinate may move before the frame is chosen again


@dataclasses.dataclass
class _Stale:
    """Stops a search once its best point has left the `origin` far behind in one of the `ranges`."""

    origin: Point
    ranges: Int[np.ndarray, " _"]
    least: float = np.inf
    happened: bool = False

    def __call__(self, visit: Visit[WarmStart]) -> bool:
        self.least = min(self.least, visit.local.value)
        far = np.abs(visit.point - self.origin)[self.ranges].max() > _STALE_FRAME
        self.happened = bool(far and visit.local.value <= self.least)
        return self.happened


def descend(stepper: Stepper, point: Point, warm: WarmStart, anchors: Anchors, tolerance: float) -> Attempt:
    """From a start. Its ranges are only guesses, so an effect that picks its own rank gets a low one."""
    return _search(stepper, Visit(point, None, warm), anchors, tolerance, None)


def resume(stepper: Stepper, attempt: Attempt, anchors: Anchors, tolerance: float) -> Attempt:
    known = anchors is attempt.anchors and not stepper.family.self_ranked
    return _search(
        stepper, Visit(attempt.point, attempt.objective if known else None, attempt.warm), anchors, tolerance, attempt
    )


def _search(
    stepper: Stepper, start: Visit[WarmStart], anchors: Anchors, tolerance: float, earlier: Attempt | None
) -> Attempt:
    """A frame suits only the ranges near its own, so it is chosen again as they move."""
    pairs, held = (None, False) if earlier is None else (earlier.outcome.pairs, earlier.held)
    search = functools.partial(stepper.search, tolerance=tolerance, also_held=held)
    if not stepper.family.self_ranked:
        return search(start, anchors, pairs=pairs, stop=functools.partial(diverged, stepper))
    own = np.arange(len(stepper.layout.held)) >= stepper.family.counts(stepper.training.sites.shape[1])[0]
    ranges = np.flatnonzero(own & stepper.layout.is_theta)
    least = 0 if earlier is None else own_rank_of(earlier.anchors)
    for number in range(1, _MOST_FRAMES + 1):
        sizes = OWN_RANKS[:1] if earlier is None else [size for size in OWN_RANKS if size >= least]
        anchors, missed = stepper.with_frames(anchors, start.point, start.state, sizes)
        stop = _Stale(start.point, ranges) if number < _MOST_FRAMES else None
        attempt = search(start, anchors, pairs=pairs, stop=stop)
        # A start that is clearly short of rank goes on once it has been given more.
        if stop is None or not stop.happened or (earlier is None and number > 2 and missed > MISSED_TOLERANCE):
            break
        start, pairs, least = Visit(attempt.point, None, attempt.warm), attempt.outcome.pairs, own_rank_of(anchors)
    return dataclasses.replace(attempt, missed=missed)
