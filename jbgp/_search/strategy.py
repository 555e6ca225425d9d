"""The strategy of a fit: which starts, which ranks, and which of rival optima."""

import dataclasses

import numpy as np

from jbgp._base.precision import to_numpy
from jbgp._iteration.logistic import SEPARATION_SD, Logistic, logistic_regression
from jbgp._record.fitted import RANK_TOLERANCE, Fitted
from jbgp._search.average import average
from jbgp._search.budget import FIRST_RANK
from jbgp._search.descent import ROUGH_TOLERANCE, descend, diverged, resume
from jbgp._search.handover import handed_over
from jbgp._search.optimiser import Point
from jbgp._search.pruning import simplify, switch_off_needless
from jbgp._search.start import starting_points
from jbgp._search.stepper import Run, Stepper

_TOLERANCE = 1e-7
_SELF_RANKED_TOLERANCE = 1e-4  # A change of frame moves the optimum by about as much.
_DOUBTFUL_STARTS = 4
_STARTS_UNDER_PRIORS = 2
_WARM_START_FROM = 320
_MOST_ROUNDS = 5


def _beats(stepper: Stepper, rival: Run, best: Run) -> bool:
    """By the objective; or by leave-one-out prediction, where divergence makes the objective unreliable."""
    if stepper.options.family.self_ranked:  # whose starts may stop early
        return bool(best.objective.value - rival.objective.value > 1e-3)
    if diverged(stepper, rival.outcome.visit) or diverged(stepper, best.outcome.visit):
        return bool(rival.objective.held_out > best.objective.held_out)
    # The margin keeps equal optima from swapping on rounding error.
    return (rival.outcome.converged, best.objective.value - rival.objective.value) > (best.outcome.converged, 1e-3)


def _best_start(stepper: Stepper, logistic: Logistic, rank: int | None, tolerance: float) -> Run:
    """More starts follow the first when the data are weak or it ends badly."""
    training, layout, warm = stepper.training, stepper.layout, stepper.begin(logistic)
    points, clear = starting_points(training, stepper.design, logistic, layout)
    points = list({point.tobytes(): point for point in points}.values())

    def start(point: Point) -> Run:
        point = np.concatenate([point, logistic.beta]) if layout.options.laplace else point
        return descend(stepper, point, warm, rank, tolerance)

    best = start(points[0])
    settled = best.outcome.converged and (clear or layout.held[layout.is_theta].all())
    family = layout.options.family
    in_doubt = _STARTS_UNDER_PRIORS if family.under_priors else _DOUBTFUL_STARTS
    usual = 1 if settled and not family.self_ranked else in_doubt
    for point in points[1 : layout.options.starts or usual]:
        if _beats(stepper, rival := start(point), best):
            best = rival
    return best


def _rank_needed(stepper: Stepper, run: Run, rank: int) -> int | None:
    """Double the rank until it meets the tolerance, the dense solver is cheaper, or memory ends."""
    point, budget = run.point, stepper.budget.with_own_rank(run.own_rank)
    # The margin leaves room for the estimates to move once more.
    while stepper.anchors(point, rank)[1] > 0.7 * RANK_TOLERANCE:
        larger = budget.next_rank(rank)
        if larger == rank or not budget.fits(larger):
            break
        if larger is None:
            return None
        rank = larger
    return rank


def _starts_low(stepper: Stepper) -> bool:
    """Whether a dense fit is better begun at low rank."""
    return len(stepper.training.sites) >= _WARM_START_FROM and stepper.budget.has_rank


def _over_ranks(stepper: Stepper, logistic: Logistic, rank: int | None) -> Run:
    """Fit at `rank`, or above it if the user chose none and the tolerance calls for more."""
    if rank is None and not _starts_low(stepper):
        return _best_start(stepper, logistic, None, _TOLERANCE)
    run = _best_start(stepper, logistic, FIRST_RANK if rank is None else rank, ROUGH_TOLERANCE)
    while rank is not None and stepper.options.rank is None:
        previous, rank = rank, _rank_needed(stepper, run, rank)
        if rank is None or rank == previous:
            break
        run = resume(stepper, run, rank, ROUGH_TOLERANCE)
    return resume(stepper, run, rank, _TOLERANCE)


def _settle(stepper: Stepper, run: Run, rank: int | None) -> tuple[Run, int | None]:
    """Search until both ranks suit the estimates. Z_t is dropped as soon as the data allow."""
    transient, automatic = [stepper.options.family.transient], stepper.options.rank is None
    for _ in range(_MOST_ROUNDS):
        before = rank, run.own_rank
        run = switch_off_needless(stepper, run, transient, ROUGH_TOLERANCE)
        rank = _rank_needed(stepper, run, rank) if rank is not None and automatic else rank
        run = resume(stepper, run, rank, ROUGH_TOLERANCE)
        if (rank, run.own_rank) == before:
            break
    return run, rank


def _grow(stepper: Stepper, logistic: Logistic, rank: int | None) -> Run:
    """For a model with an effect that picks its own rank."""
    if rank is None and stepper.options.rank is None and _starts_low(stepper):
        rank = FIRST_RANK
    run, rank = _settle(stepper, _best_start(stepper, logistic, rank, ROUGH_TOLERANCE), rank)
    if (start := handed_over(stepper, run)) is not None:
        rival, rival_rank = _settle(stepper, resume(stepper, start, rank, ROUGH_TOLERANCE), rank)
        if _beats(stepper, rival, run):
            run, rank = rival, rival_rank
    run = simplify(stepper, run, ROUGH_TOLERANCE)
    if stepper.options.bayes:
        stepper.use_proper_priors(run.held)
    return resume(stepper, run, rank, _SELF_RANKED_TOLERANCE)


def _best_run(stepper: Stepper, rank: int | None) -> Run:
    cells, options = stepper.training.cells, stepper.options
    if options.family.self_ranked:
        return _grow(stepper, logistic_regression(cells, stepper.design), rank)
    run = _over_ranks(stepper, logistic_regression(cells, stepper.design), rank)
    if diverged(stepper, run.outcome.visit):
        run = _over_ranks(stepper, logistic_regression(cells, stepper.design, SEPARATION_SD**-2), rank)
    if options.effects and options.method == "pql":
        run = switch_off_needless(stepper, run, options.family.anchored[::-1], _TOLERANCE)
    return run


def find_estimates(stepper: Stepper, rank: int | None) -> Fitted:
    run = _best_run(stepper, rank)
    if not stepper.options.bayes:
        return stepper.collect(run)
    # The nodes come first, since what is collected shares the memory that they write to.
    ensemble, settled = average(stepper, run)
    fitted = stepper.collect(run)
    report = dataclasses.replace(fitted.report, converged=fitted.report.converged & settled)
    return to_numpy(dataclasses.replace(fitted, report=report, ensemble=ensemble and ensemble.with_float32_forms()))
