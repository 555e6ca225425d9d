"""The whole plan of a fit. docs/algorithm.md describes it in words."""

import numpy as np

from jbgp._record.fitted import Fitted
from jbgp._search.constants import MOST_ROUNDS, ROUGH_TOLERANCE
from jbgp._search.optimise import descend, is_separated, optimise
from jbgp._search.ranks import at_suitable_ranks, finish, ranks_in_use
from jbgp._search.results import collect
from jbgp._search.starts import best_start, better_of, resumed_state, rival_starts
from jbgp._search.state import Search, State
from jbgp._search.switches import Switch, optional_switches, process_switches, prune, still_off
from jbgp._search.transient import calls_for_transient, doubtful_transient, with_idle_transient


def find_estimates(search: Search) -> Fitted:
    """Fit a model. One that may not need Z_t is first tried without it, which spares factoring a block at each step.

    The user of `fit_emulator` did not ask for Z_t, so that model has it only if it pays.
    """
    switch = doubtful_transient(search)
    state = None if switch is None else _without_transient(search, switch)
    if state is not None:
        return collect(state) if search.spec.preset else with_idle_transient(collect(state), search)
    state = _converge(best_start(search))
    fitted = collect(state)
    if search.spec.preset and search.family.effects and fitted.at_limit[0] < 0:
        # Z_t may have led the surface to this optimum, which a new start without it would miss.
        smaller = resumed_state(state.search.without_transient(), fitted)
        anchors_without_transient = (None, *state.anchors[1:])
        smaller = smaller.changed(anchors=anchors_without_transient, spread=state.spread)
        return collect(_go_on(smaller))
    return fitted


def follow_estimates(search: Search, earlier: Fitted) -> Fitted | None:
    """Fit other runs by going on from an earlier fit, or give None if they need the whole plan.

    They do if they call for a term that was off, or if a GP comes to separate them.
    """
    state = _go_on(resumed_state(search, earlier))
    if is_separated(state) or np.any(state.off & ~still_off(search.layout, state.point, state.objective)):
        return None
    return collect(state)


def _go_on(resumed: State) -> State:
    """Find the optimum that is nearest to earlier estimates."""
    # The bases are chosen by the weights at a mode, so the earlier ones serve until that has been found.
    state = descend(resumed, resumed.working_tolerance, stop=lambda _: False)
    return finish(at_suitable_ranks(state))


def _without_transient(search: Search, switch: Switch) -> State | None:
    """Find the estimates without Z_t, or give None once the residuals call for it.

    A start that stopped to wait for a higher rank leaves so much unexplained that it can hide Z_t. The test is then
    made again at the end.
    """
    start = best_start(search.without_transient())
    if calls_for_transient(start, switch):
        return None
    state = _converge(start)
    return None if start.interrupted and calls_for_transient(state, switch) else state


def _converge(start: State) -> State:
    """Go from a start to the estimates. If a GP separates the data, begin again with a prior on the coefficients."""
    state = start if is_separated(start) else _refine(start)
    return _refine(best_start(state.search.with_ridge())) if is_separated(state) else state


def _refine(start: State) -> State:
    """Settle the model's form, try any start that an effect proposes, and then find the optimum closely.

    The optional parts of an effect are judged last, because a basis that is too small can hide what they do.
    """
    state = _settle(start)
    for rival in rival_starts(state):
        state = better_of(state, _settle(optimise(rival, ROUGH_TOLERANCE)))
    state = prune(state, optional_switches(state.search.layout))
    return finish(state)


def _settle(state: State) -> State:
    """Prune and adapt until no rank changes. Pruning comes first, so that a needless GP never calls for a high rank."""
    for _ in range(MOST_ROUNDS):
        before = ranks_in_use(state.anchors)
        state = prune(state, process_switches(state.search.layout))
        state = at_suitable_ranks(state)
        if ranks_in_use(state.anchors) == before:
            break
    return state
