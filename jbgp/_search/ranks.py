"""Alternate between ranks that suit the estimates and estimates that suit the ranks."""

import jax
import numpy as np

from jbgp._base.types import Anchors
from jbgp._search.bases import adaptive_rank_of, anchors_within_tolerance, choose_anchors, ranks_of
from jbgp._search.budget import Ranks
from jbgp._search.constants import RANK_MARGIN
from jbgp._search.optimise import optimise
from jbgp._search.state import State, final_priors


def ranks_in_use(anchors: Anchors) -> tuple[Ranks, int]:
    """Give every rank of a model, so that a change in any can be seen."""
    return ranks_of(anchors), adaptive_rank_of(anchors)


def _with_suitable_anchors(state: State, margin: float) -> State:
    """Give the state anchors for its estimates: at the user's rank, or else at ranks that meet the tolerance."""
    search = state.search
    arguments = search.family, state.values, search.training.sites, search.budget
    if search.options.rank is None:
        anchors = anchors_within_tolerance(*arguments, state.anchors, margin)
    elif any(ranks_of(state.anchors)):
        anchors = choose_anchors(*arguments, ranks_of(state.anchors), state.anchors)
    else:
        anchors = state.anchors
    return state if anchors is state.anchors else state.changed(anchors=anchors)


def at_suitable_ranks(state: State) -> State:
    """Adapt every basis to the estimates, and optimise again if any has changed."""
    state = _with_suitable_anchors(state, RANK_MARGIN)
    return optimise(state, state.working_tolerance)


def finish(state: State) -> State:
    """Find the optimum closely, under the final priors. That can move it enough to call for a higher rank."""
    search = state.search
    priors = final_priors(search.layout, search.information, state.off)
    if search.family.needs_priors and not jax.tree.all(jax.tree.map(np.array_equal, priors, state.priors)):
        state = state.changed(priors=priors)
    state = _with_suitable_anchors(state, RANK_MARGIN)
    if state.tolerance > search.final_tolerance or not state.converged:
        state = optimise(state, search.final_tolerance)
    while search.options.rank is None:
        adapted = _with_suitable_anchors(state, margin=1.0)
        if adapted is state:
            break
        has_risen = ranks_of(adapted.anchors) != ranks_of(state.anchors)
        state = optimise(adapted, search.final_tolerance)
        if not has_risen:
            break
    return state
