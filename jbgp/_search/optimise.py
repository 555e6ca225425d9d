"""Move a state to the nearest optimum. Adaptive bases follow it on the way, and separation stops it."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jbgp._base.padding import padded_by_zeros
from jbgp._base.types import Flag, PerCell
from jbgp._data.training import Training
from jbgp._iteration.objective import WarmStart
from jbgp._iteration.regression import SEPARATION_SD
from jbgp._iteration.spread import better_spread
from jbgp._optimiser.minimise import Visit, minimise
from jbgp._optimiser.quadratic import Point
from jbgp._record.fitted import MISSED_TOLERANCE
from jbgp._record.layout import Layout
from jbgp._search.bases import adapt_bases, ranks_from, weights_for_bases
from jbgp._search.constants import ADAPTIVE_RANKS, MOST_BASES
from jbgp._search.state import Search, State, search_region

Stop = Callable[[Visit[WarmStart]], bool]


def _has_huge_variance(layout: Layout, point: Point) -> Flag:
    """Say whether an estimated variance has run away. One that the model's own priors restrain cannot."""
    is_unrestrained = ~layout.is_theta & ~layout.held & (not layout.family.needs_priors)
    return ((layout.pack(layout.scaled_at(point)) > SEPARATION_SD**2) & is_unrestrained).any()


def separates(layout: Layout, point: Point, training: Training, eta: PerCell) -> Flag:
    """Say whether an estimated variance is huge, and the mode predicts nearly every response.

    That happens when the GP truly separates the data. It is also a false optimum of both objectives: Laplace's method
    overrates huge, noise-like variances, and REML rewards inflating β and σ together.
    """
    cells = training.cells
    domain = training.memory.response.domain
    return _has_huge_variance(layout, point) & domain.is_separated(cells.totals, cells.trials, eta)


def _separates_at(search: Search, point: Point, warm: WarmStart) -> bool:
    """Say whether a search without a ridge separates here. This is asked at every iteration, so η is fetched last."""
    if search.ridge or not _has_huge_variance(search.layout, point):
        return False
    return bool(separates(search.layout, point, search.training, search.stepper.on_host(warm.eta)))


def is_separated(state: State) -> bool:
    """Say whether a search that has no ridge yet has come to separate the data."""
    return _separates_at(state.search, state.point, state.warm)


def descend(state: State, tolerance: float, stop: Stop) -> State:
    """Run the optimiser with the state's bases as they are, until it converges or `stop` gives a point up."""
    search = state.search
    outcome = minimise(
        state.evaluate,
        Visit(state.point, state.objective, state.warm),
        search_region(search.layout, state.point, state.off, state.priors),
        has_objective=search.spec.has_objective,
        tolerance=tolerance,
        max_iterations=search.options.max_iterations,
        pairs=state.pairs,
        stop=stop,
    )
    return dataclasses.replace(
        state,
        point=outcome.visit.point,
        warm=outcome.visit.state,
        objective=outcome.visit.local,
        pairs=outcome.pairs,
        tolerance=tolerance,
        converged=outcome.converged,
        interrupted=outcome.stopped,
    )


def _with_adapted_bases(state: State, is_start: bool) -> State:
    """Let each adaptive effect choose its features here. A start's ranges are guesses, so it gets the lowest rank."""
    search = state.search
    if not search.family.adaptive:
        return state
    weights = padded_by_zeros(weights_for_bases(state.training, state.eta, state.eta_variance))
    ranks = ADAPTIVE_RANKS[:1] if is_start else ranks_from(state.anchors)
    cells = search.stepper.locations
    anchors, missed = adapt_bases(state.anchors, search.family, state.values, cells, weights, search.budget, ranks)
    return state.changed(anchors=anchors, missed=missed)


def _stop_rule(origin: State, may_go_stale: bool) -> Stop:
    """Make the rule that stops a search at separation, or once its best point has left its adaptive bases behind."""
    search = origin.search
    layout = search.layout
    reaches = {parameter: effect.reach for effect in search.family.adaptive for parameter in effect.parameters}
    reach = np.where(layout.is_theta, [reaches.get(entry, np.inf) for entry in layout.entries], np.inf)
    values_seen = []

    def stop(visit: Visit[WarmStart]) -> bool:
        values_seen.append(visit.local.value)
        is_best = visit.local.value <= min(values_seen)
        is_far = np.any(np.abs(visit.point - origin.point)[: len(reach)] > reach)
        return bool(may_go_stale and is_best and is_far) or _separates_at(search, visit.point, visit.state)

    return stop


def optimise(state: State, tolerance: float, is_start: bool = False) -> State:
    """Find the nearest optimum to within `tolerance`, renewing the adaptive bases and any spread as they go stale.

    A start has the lowest rank. If that is still too low after its trial bases, it stops and waits to be given more.
    """
    trial_bases = max((effect.trial_bases for effect in state.search.family.adaptive), default=0)
    reached = state
    for bases in range(1, MOST_BASES + 1):
        state = _with_adapted_bases(state, is_start)
        if state.tolerance <= tolerance:
            return state
        if is_start and bases > trial_bases and state.missed > MISSED_TOLERANCE:
            break
        reached = descend(state, tolerance, _stop_rule(state, may_go_stale=bases < MOST_BASES))
        if is_separated(reached) or bases == MOST_BASES:
            break
        spread = better_spread(reached.training, reached.eta, reached.eta_variance)
        if spread is None and not reached.interrupted:
            break
        state = reached if spread is None else reached.changed(spread=spread)
    return reached


def revisit(state: State) -> State:
    """Make the stepper's newest iteration the one at this state, so that its approximation can be read."""
    if state.search.stepper.ended_at(state.warm):
        return state
    _, warm = state.evaluate(state.point, np.zeros_like(state.point), state.warm)
    return dataclasses.replace(state, warm=warm)
