"""The strategy of a fit: which starts, which ranks, and which of rival optima."""

import dataclasses

import numpy as np

from jbgp._base.precision import to_numpy
from jbgp._base.types import Anchors
from jbgp._iteration.logistic import SEPARATION_SD, Logistic, logistic_regression
from jbgp._record.fitted import Fitted
from jbgp._search.anchoring import own_rank_of, ranks_of
from jbgp._search.average import average
from jbgp._search.budget import RANKS, Ranks
from jbgp._search.descent import ROUGH_TOLERANCE, descend, resume
from jbgp._search.divergence import diverged, held_out_score
from jbgp._search.handover import handed_over
from jbgp._search.pilot import is_a_guide, pilot_of, predicted_logit
from jbgp._search.pruning import simplify, switch_off_needless
from jbgp._search.quadratic import Point
from jbgp._search.start import Starts, find_starts
from jbgp._search.stepper import Attempt, Stepper
from jbgp._search.without_transient import (
    may_lack_transient,
    options_without_transient,
    transient_shows,
    with_idle_transient,
)

TOLERANCE = 1e-7
_SELF_RANKED_TOLERANCE = 1e-4  # A change of frame moves the optimum by about as much.
_DOUBTFUL_STARTS = 4
_STARTS_UNDER_PRIORS = 2
_WARM_START_FROM = 320
_MOST_ROUNDS = 5
_RANK_MARGIN = 0.9  # of the tolerance, while the estimates are rough


def _beats(stepper: Stepper, rival: Attempt, best: Attempt) -> bool:
    """By the objective; or by leave-one-out prediction, where divergence makes the objective unreliable."""
    if stepper.family.self_ranked:  # whose starts may stop early
        return bool(best.objective.value - rival.objective.value > 1e-3)
    if diverged(stepper, rival.outcome.visit) or diverged(stepper, best.outcome.visit):
        return held_out_score(stepper, rival.warm) > held_out_score(stepper, best.warm)
    # The margin keeps equal optima from swapping on rounding error.
    return (rival.outcome.converged, best.objective.value - rival.objective.value) > (best.outcome.converged, 1e-3)


def _starting_ranks(stepper: Stepper) -> Ranks:
    """A large fit that is asked to be dense is better begun at low rank."""
    budget = stepper.budget
    large = _WARM_START_FROM <= budget.sites <= (budget.requested or 0)
    return budget.all_at(RANKS[0]) if large and not stepper.family.self_ranked else budget.first_ranks()


def _after_pilot(stepper: Stepper, logistic: Logistic, starts: Starts) -> Attempt | None:
    """The pilot has a ridge, since its share of the sites may not determine every coefficient."""
    if (pilot := pilot_of(stepper)) is None:
        return None
    found = _best_start(pilot, dataclasses.replace(logistic, ridge=SEPARATION_SD**-2), starts)
    if not is_a_guide(pilot, found):
        return None
    warm = stepper.begin(logistic, predicted_logit(pilot, found, stepper))
    anchors = stepper.anchoring.at(stepper.layout.scaled_at(point := found.point), _starting_ranks(stepper))
    del pilot, found  # to free their memory
    return descend(stepper, point, warm, anchors, ROUGH_TOLERANCE if any(ranks_of(anchors)) else TOLERANCE)


def _best_start(stepper: Stepper, logistic: Logistic, starts: Starts) -> Attempt:
    """More starts follow the first when the data are weak or it ends badly."""
    if (guided := _after_pilot(stepper, logistic, starts)) is not None:
        return guided
    layout, family, warm, ranks = stepper.layout, stepper.family, stepper.begin(logistic), _starting_ranks(stepper)
    points = list({point.tobytes(): point for point in map(layout.point, starts.guesses)}.values())
    tolerance = ROUGH_TOLERANCE if any(ranks) or family.self_ranked else TOLERANCE

    def start(point: Point) -> Attempt:
        anchors = stepper.anchoring.at(layout.scaled_at(point), ranks)
        point = np.concatenate([point, logistic.beta]) if layout.options.laplace else point
        return descend(stepper, point, warm, anchors, tolerance)

    best = start(points[0])
    settled = best.outcome.converged and (starts.clear or layout.held[layout.is_theta].all())
    in_doubt = _STARTS_UNDER_PRIORS if family.under_priors else _DOUBTFUL_STARTS
    usual = 1 if settled and not family.self_ranked else in_doubt
    for point in points[1 : layout.options.starts or usual]:
        if _beats(stepper, rival := start(point), best):
            best = rival
    return best


def _suitable(stepper: Stepper, attempt: Attempt) -> Anchors:
    """Anchors for an attempt's estimates: at the user's ranks, or else at ranks that meet the tolerance."""
    values, anchoring = stepper.layout.scaled_at(attempt.point), stepper.anchoring
    if stepper.options.rank is None:
        return anchoring.within_tolerance(values, anchoring.clearly_best(values, attempt.anchors), _RANK_MARGIN)
    return anchoring.at(values, stepper.budget.first_ranks(), attempt.anchors)


def _polished(stepper: Stepper, attempt: Attempt, tolerance: float) -> Attempt:
    """The last search; and more, should an automatic rank miss its tolerance at the end."""
    attempt = resume(stepper, attempt, _suitable(stepper, attempt), tolerance)
    while stepper.options.rank is None:
        anchors = stepper.anchoring.within_tolerance(stepper.layout.scaled_at(attempt.point), attempt.anchors)
        if anchors is attempt.anchors:
            break
        before, attempt = ranks_of(attempt.anchors), resume(stepper, attempt, anchors, tolerance)
        if ranks_of(anchors) == before:
            break
    return attempt


def _over_ranks(stepper: Stepper, attempt: Attempt) -> Attempt:
    """From the best start to the end. A needless GP goes before it can call for a high rank."""
    if not any(ranks_of(attempt.anchors)) or diverged(stepper, attempt.outcome.visit):
        return attempt
    if stepper.options.rank is None:
        attempt = switch_off_needless(stepper, attempt, ROUGH_TOLERANCE)
    return _polished(stepper, attempt, TOLERANCE)


def _settle(stepper: Stepper, attempt: Attempt) -> Attempt:
    """Search until every rank suits the estimates. Z_t is dropped as soon as the data allow."""
    for _ in range(_MOST_ROUNDS):
        before = ranks_of(attempt.anchors), own_rank_of(attempt.anchors)
        attempt = switch_off_needless(stepper, attempt, ROUGH_TOLERANCE)
        attempt = resume(stepper, attempt, _suitable(stepper, attempt), ROUGH_TOLERANCE)
        if (ranks_of(attempt.anchors), own_rank_of(attempt.anchors)) == before:
            break
    return attempt


def _grow(stepper: Stepper, attempt: Attempt) -> Attempt:
    """From the best start to the end, for a model with an effect that picks its own rank."""
    attempt = _settle(stepper, attempt)
    if (start := handed_over(stepper, attempt)) is not None:
        rival = _settle(stepper, resume(stepper, start, start.anchors, ROUGH_TOLERANCE))
        attempt = rival if _beats(stepper, rival, attempt) else attempt
    attempt = simplify(stepper, attempt, ROUGH_TOLERANCE)
    if stepper.options.bayes:
        stepper.priors = stepper.layout.proper_priors(attempt.held)
    return _polished(stepper, attempt, _SELF_RANKED_TOLERANCE)


def _best_attempt(stepper: Stepper, first: Attempt) -> Attempt:
    if stepper.family.self_ranked:
        return _grow(stepper, first)
    if diverged(stepper, (attempt := _over_ranks(stepper, first)).outcome.visit):
        logistic = logistic_regression(stepper.training.cells, stepper.design, SEPARATION_SD**-2)
        starts = find_starts(stepper.training, stepper.design, logistic, stepper.family)
        attempt = _over_ranks(stepper, _best_start(stepper, logistic, starts))
    return attempt if attempt.held.any() else switch_off_needless(stepper, attempt, TOLERANCE)


def _finished(stepper: Stepper, attempt: Attempt) -> Fitted:
    if not stepper.options.bayes:
        return stepper.collect(attempt)
    # The nodes come first, since what is collected shares the memory that they write to.
    ensemble, settled = average(stepper, attempt)
    fitted = stepper.collect(attempt)
    report = dataclasses.replace(fitted.report, converged=fitted.report.converged & settled)
    return to_numpy(dataclasses.replace(fitted, report=report, ensemble=ensemble and ensemble.with_float32_forms()))


def find_estimates(stepper: Stepper) -> Fitted:
    """A model that may switch Z_t off is first fitted without it, which factors no block."""
    options, logistic = stepper.options, logistic_regression(stepper.training.cells, stepper.design)
    starts = find_starts(stepper.training, stepper.design, logistic, stepper.family)
    if may_lack_transient(stepper.layout) and not starts.clear_transient:
        stepper.use_options(options_without_transient(options, stepper.training.sites.shape[1]))
        if not transient_shows(stepper, first := _best_start(stepper, logistic, starts)):
            fitted = _finished(stepper, _best_attempt(stepper, first))
            stepper.use_options(options)
            return with_idle_transient(fitted, stepper, starts.guesses[0])
        stepper.use_options(options)
    return _finished(stepper, _best_attempt(stepper, _best_start(stepper, logistic, starts)))
