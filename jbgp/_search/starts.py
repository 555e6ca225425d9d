"""Search from several starts, and choose between the optima that they reach."""

from collections.abc import Iterator

import numpy as np

from jbgp._effects.score_tests import residuals_follow_time
from jbgp._iteration.objective import WarmStart
from jbgp._optimiser.quadratic import Point
from jbgp._record.fitted import Fitted
from jbgp._search.bases import choose_anchors
from jbgp._search.constants import BETTER_BY, SMALL_VARIANCE, STARTS_IN_DOUBT, STARTS_UNDER_PRIORS
from jbgp._search.optimise import is_separated, optimise
from jbgp._search.state import Search, State, final_priors, search_region
from jbgp._search.switches import still_off


def _cold_start(search: Search, point: Point) -> WarmStart:
    """Give the plain regression's fit, as the mode that a search from this point begins with."""
    coordinates = len(point) - search.family.idle(search.dimension)
    return search.stepper.warm_start(search.regression.beta, coordinates, search.family.variational)


def first_state(search: Search, point: Point) -> State:
    """Give the state at these covariance coordinates, with the plain regression's fit as its mode."""
    layout = search.layout
    values = layout.scaled_at(point)
    anchors = choose_anchors(search.family, values, search.training.sites, search.budget, search.budget.first_ranks())
    if search.options.laplace:
        point = np.concatenate([point, search.regression.beta])
    off = np.zeros(len(layout.held), bool)
    return State(search, point, _cold_start(search, point), anchors, search.first_priors, off, search.training.spread)


def resumed_state(search: Search, earlier: Fitted) -> State:
    """Give the state at the estimates of an earlier fit, with its bases, and with the terms that it had off."""
    layout = search.layout
    point = layout.point(layout.scaled(earlier.parameters), inside=False)
    off = np.asarray(still_off(layout, point, None))
    if search.options.laplace:
        point = np.concatenate([point, earlier.approximation.beta])
    priors = final_priors(layout, search.information, off)
    point = search_region(layout, point, off, priors).snap(point)
    return State(search, point, _cold_start(search, point), earlier.anchors, priors, off, search.training.spread)


def _held_out_score(state: State) -> float:
    """Give the approximate log score of predicting each site from the others.

    Without its own data, a site's η has the variance V = h / ((1 − h) w) and the mean η − ᾱV, where h is its
    leverage and w its weight.
    """
    stepper = state.search.stepper
    training = state.training
    eta = state.eta
    alpha = stepper.on_host(state.warm.mode.alpha).sum(axis=2, keepdims=True)
    leverage = np.clip(stepper.on_host(state.warm.leverage), 0.0, 1 - 1e-9)
    weights = np.maximum(training.weights(eta, state.eta_variance).sum(axis=2), 1e-15)
    variance = (leverage / ((1 - leverage) * weights))[..., None]
    averaged = (eta - alpha * variance) / training.response.attenuation(variance)
    return float(training.response.log_density(training.cells.totals, training.cells.trials, averaged).sum())


def better_of(best: State, rival: State) -> State:
    """Choose by the objective, after preferring a search that did not run out of iterations.

    The objective overrates a fit that separates the data, so such a fit is judged by how it predicts instead.
    """
    if is_separated(best) or is_separated(rival):
        return rival if _held_out_score(rival) > _held_out_score(best) else best
    best_is_sound = best.converged or best.interrupted
    rival_is_sound = rival.converged or rival.interrupted
    if best_is_sound != rival_is_sound:
        return rival if rival_is_sound else best
    return rival if rival.value < best.value - BETTER_BY else best


def _start_count(first: State) -> int:
    """Say how many starts to try. One will do if it converged, and either stood out or had no range to choose."""
    search = first.search
    if search.options.starts is not None:
        return search.options.starts
    ranges_are_held = search.layout.held[search.layout.is_theta].all()
    if first.converged and (search.guesses.first_is_clear or ranges_are_held):
        return 1
    return STARTS_UNDER_PRIORS if search.family.under_priors else STARTS_IN_DOUBT


def best_start(search: Search) -> State:
    """Optimise from the best guess, and from more if that leaves doubt. Guesses that coincide are tried once."""
    points = map(search.layout.point, search.guesses.values)
    distinct = list({point.tobytes(): point for point in points}.values())

    def optimum_from(point: Point) -> State:
        state = first_state(search, point)
        return optimise(state, state.working_tolerance, is_start=True)

    best = optimum_from(distinct[0])
    for point in distinct[1 : _start_count(best)]:
        best = better_of(best, optimum_from(point))
    return best


def rival_starts(state: State) -> Iterator[State]:
    """Give the starts at which an effect takes over from Z_t, if Z_t is clearly alike at neighbouring steps.

    Z_t is meant to be drawn anew at each step. If it is not, it has taken up something that moves too fast for the
    first features of an effect, and no small step of the optimiser would hand that back.
    """
    search = state.search
    layout = search.layout
    if layout.held[0] or state.off[0]:
        return
    transient = search.family.transient.process(state.values)
    proposals = [values for effect in search.family.effects for values in effect.starts_in_place_of(transient)]
    if not proposals:
        return
    residuals = search.stepper.on_host(state.warm.mode.alpha).sum(axis=2)
    if not residuals_follow_time(residuals, search.training.sites, transient):
        return
    coefficients = state.point[len(layout.held) :]
    for values in proposals:
        point = layout.point({**state.values, **values, "variance": SMALL_VARIANCE})
        yield state.changed(point=np.concatenate([point, coefficients]), pairs=None)
