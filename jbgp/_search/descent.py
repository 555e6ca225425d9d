"""One search from a point, on anchors that suit it."""

import dataclasses

import numpy as np
from jaxtyping import Int

from jbgp._iteration.logistic import SEPARATION_SD
from jbgp._iteration.objective import WarmStart
from jbgp._record.fitted import MISSED_TOLERANCE
from jbgp._search.budget import OWN_RANKS
from jbgp._search.optimiser import Point, Visit
from jbgp._search.stepper import Run, Stepper

ROUGH_TOLERANCE = 1e-2
_MOST_FRAMES = 12
_STALE_FRAME = 1.0  # how far a range's coordinate may move before the frame is chosen again


def diverged(stepper: Stepper, visit: Visit[WarmStart]) -> bool:
    """Whether an estimated variance is huge, with the mode classifying nearly every response correctly.

    That happens when the GP truly separates the data. It is also a false optimum of both objectives:
    Laplace's method overrates huge, noise-like variances, and REML rewards inflating β and σ together.
    """
    layout = stepper.layout
    variances = layout.pack(layout.scaled_at(visit.point))[~layout.is_theta & ~layout.held]
    if stepper.ridge or not np.any(variances > SEPARATION_SD**2):
        return False
    ones, total = stepper.training.cells.successes.sum(), stepper.training.cells.trials.sum()
    return bool(visit.local.misclassified <= 0.1 * min(ones, total - ones))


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


def descend(stepper: Stepper, point: Point, warm: WarmStart, rank: int | None, tolerance: float) -> Run:
    """From a start. Its ranges are only guesses, so an effect that picks its own rank gets a low one."""
    return _search(stepper, point, warm, rank, tolerance, None)


def resume(stepper: Stepper, run: Run, rank: int | None, tolerance: float) -> Run:
    return _search(stepper, run.point, run.outcome.visit.state, rank, tolerance, run)


def _search(
    stepper: Stepper,
    point: Point,
    warm: WarmStart,
    rank: int | None,
    tolerance: float,
    earlier: Run | None,
) -> Run:
    """A frame suits only the ranges near its own, so it is chosen again as they move."""
    anchors, layout = stepper.anchors(point, rank)[0], stepper.layout
    pairs, held = ((), False) if earlier is None else (earlier.outcome.pairs, earlier.held)
    if not layout.options.family.self_ranked:
        return stepper.search(point, warm, anchors, tolerance, pairs=pairs, stop=lambda v: diverged(stepper, v))
    own = np.arange(len(layout.held)) >= layout.options.family.counts(stepper.training.sites.shape[1])[0]
    ranges = np.flatnonzero(own & layout.is_theta)
    least = 0 if earlier is None else earlier.own_rank
    for number in range(1, _MOST_FRAMES + 1):
        sizes = OWN_RANKS[:1] if earlier is None else [size for size in OWN_RANKS if size >= least]
        anchors, missed = stepper.with_frames(anchors, point, warm, sizes)
        stop = _Stale(point, ranges) if number < _MOST_FRAMES else None
        run = stepper.search(point, warm, anchors, tolerance, pairs=pairs, stop=stop, also_held=held)
        # A start that is clearly short of rank goes on once it has been given more.
        if stop is None or not stop.happened or (earlier is None and number > 2 and missed > MISSED_TOLERANCE):
            break
        point, warm, pairs, least = run.point, run.outcome.visit.state, run.outcome.pairs, run.own_rank
    return dataclasses.replace(run, missed=missed)
