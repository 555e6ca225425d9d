"""The strategy of a fit: which starts, which ranks, and which of rival optima."""

import numpy as np

from jbgp._iteration.logistic import SEPARATION_SD, Logistic, logistic_regression
from jbgp._iteration.objective import WarmStart
from jbgp._record.fitted import RANK_TOLERANCE, Fitted
from jbgp._search.budget import FIRST_RANK, Budget
from jbgp._search.optimiser import Point, Visit
from jbgp._search.start import starting_points
from jbgp._search.stepper import Run, Stepper

_TOLERANCE = 1e-7
_ROUGH_TOLERANCE = 1e-2
_DOUBTFUL_STARTS = 4
_WARM_START_FROM = 320
_HOPELESS_LOSS = 30.0


def _diverged(stepper: Stepper, visit: Visit[WarmStart]) -> bool:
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


def _beats(stepper: Stepper, rival: Run, best: Run) -> bool:
    """By the objective; or by leave-one-out prediction, where divergence makes the objective unreliable."""
    if _diverged(stepper, rival.outcome.visit) or _diverged(stepper, best.outcome.visit):
        return bool(rival.objective.held_out > best.objective.held_out)
    # The margin keeps equal optima from swapping on rounding error.
    return (rival.outcome.converged, best.objective.value - rival.objective.value) > (best.outcome.converged, 1e-3)


def _best_start(stepper: Stepper, logistic: Logistic, rank: int | None, tolerance: float) -> Run:
    """More starts follow the first when the data are weak or it ends badly."""
    training, layout, warm = stepper.training, stepper.layout, stepper.begin(logistic)
    points, clear = starting_points(training, stepper.design, logistic, layout)
    points = list({point.tobytes(): point for point in points}.values())

    def start(point: Point) -> Run:
        anchors = stepper.anchors(point, rank)[0]
        point = np.concatenate([point, logistic.beta]) if layout.options.laplace else point
        return stepper.search(point, warm, anchors, tolerance, stop=lambda visit: _diverged(stepper, visit))

    best = start(points[0])
    settled = best.outcome.converged and (clear or layout.held[layout.is_theta].all())
    for point in points[1 : layout.options.starts or (1 if settled else _DOUBTFUL_STARTS)]:
        if _beats(stepper, rival := start(point), best):
            best = rival
    return best


def _resume(stepper: Stepper, run: Run, rank: int | None, tolerance: float) -> Run:
    return stepper.search(
        run.point,
        run.outcome.visit.state,
        stepper.anchors(run.point, rank)[0],
        tolerance,
        pairs=run.outcome.pairs,
        stop=lambda visit: _diverged(stepper, visit),
    )


def _rank_needed(stepper: Stepper, point: Point, rank: int) -> int | None:
    """Double the rank until it meets the tolerance, the dense solver is cheaper, or memory ends."""
    budget = Budget.of(stepper.training, stepper.options, stepper.placement.mesh)
    # The margin leaves room for the estimates to move once more.
    while stepper.anchors(point, rank)[1] > 0.7 * RANK_TOLERANCE:
        larger = budget.next_rank(rank)
        if larger == rank or not budget.fits(larger):
            break
        if larger is None:
            return None
        rank = larger
    return rank


def _over_ranks(stepper: Stepper, logistic: Logistic, rank: int | None) -> Run:
    """Fit at `rank`, or above it if the user chose none and the tolerance calls for more."""
    if rank is None and len(stepper.training.sites) < _WARM_START_FROM:
        return _best_start(stepper, logistic, None, _TOLERANCE)
    run = _best_start(stepper, logistic, FIRST_RANK if rank is None else rank, _ROUGH_TOLERANCE)
    while rank is not None and stepper.options.rank is None:
        previous, rank = rank, _rank_needed(stepper, run.point, rank)
        if rank is None or rank == previous:
            break
        run = _resume(stepper, run, rank, _ROUGH_TOLERANCE)
    return _resume(stepper, run, rank, _TOLERANCE)


def _switch_off_needless(stepper: Stepper, full: Run) -> Run:
    """Put one component at its lower limit if the restricted likelihood's AIC is better without it.

    Left on, a GP that the data do not call for fits noise with its parameters, and predictions suffer.
    """
    layout, size = stepper.layout, len(stepper.layout.held)
    for component in reversed(stepper.options.family.components):
        own = np.array([component.parameters[0].name in (entry.name, entry.scaled_by) for entry in layout.entries])
        variance = np.flatnonzero(own)[0]
        if layout.held[variance]:
            continue
        lowest = layout.limits[0]
        if full.point[variance] <= lowest[variance]:
            break
        ceiling = full.objective.value + np.sum(own & ~layout.held & (full.point[:size] > lowest))
        reduced = stepper.search(
            np.where(np.arange(size) == variance, lowest, full.point),
            full.outcome.visit.state,
            full.anchors,
            _TOLERANCE,
            also_held=own,
            stop=lambda visit, ceiling=ceiling: visit.local.value > ceiling + _HOPELESS_LOSS,  # type: ignore[misc]
        )
        if reduced.outcome.converged and reduced.objective.value < ceiling:
            return reduced
    return full


def find_estimates(stepper: Stepper, rank: int | None) -> Fitted:
    cells, options = stepper.training.cells, stepper.options
    run = _over_ranks(stepper, logistic_regression(cells, stepper.design), rank)
    if _diverged(stepper, run.outcome.visit):
        run = _over_ranks(stepper, logistic_regression(cells, stepper.design, SEPARATION_SD**-2), rank)
    if options.effects and not options.laplace:
        run = _switch_off_needless(stepper, run)
    return stepper.collect(run)
