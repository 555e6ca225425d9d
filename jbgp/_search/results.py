"""Turn the end of a search on the host into a fitted model, averaging about it if that was asked for."""

import functools

import jax
import numpy as np
from jaxtyping import Float

from jbgp._base.precision import to_numpy
from jbgp._base.types import Flag, Scalar
from jbgp._iteration.ensemble import Ensemble, Node
from jbgp._iteration.mode import Nodes, Solution
from jbgp._optimiser.quadratic import Point
from jbgp._record.fitted import Fitted
from jbgp._search.average import average, node_count
from jbgp._search.bases import left_out
from jbgp._search.constants import MOST_NODE_STEPS, SETTLED_DRIFT
from jbgp._search.optimise import revisit
from jbgp._search.state import State


def _fit_node(centre: State, point: Point) -> tuple[Node, Scalar | None, Scalar]:
    """Find the mode at a node with the fit's own compiled iteration, and give its typical variance and its value.

    If the mode is not found, the centre stands in for the node, with an infinite value.
    """
    search = centre.search
    stepper = search.stepper
    move = point - centre.point
    warm = centre.warm
    for _ in range(MOST_NODE_STEPS):
        objective, warm = stepper.evaluate(search.spec, search.ridge, centre.anchors, point, move, warm)
        if not np.isfinite(objective.value + objective.drift):
            break
        if objective.drift < SETTLED_DRIFT:
            node = stepper.newest_node(centre.anchors, search.layout.scaled_at(point))
            return node, objective.variance, objective.value
        move = np.zeros_like(move)
    assert centre.objective is not None
    revisit(centre)
    return stepper.newest_node(centre.anchors, centre.values), centre.objective.variance, np.inf


def _fit_nodes(centre: State, points: Float[np.ndarray, "J p"]) -> Nodes:
    """Find the mode at each point, starting from the centre's, and stack the results."""
    found = [_fit_node(centre, point) for point in points]
    nodes, variances, values = jax.tree.map(lambda *leaves: np.stack(leaves), *found)
    return Nodes(nodes, variances, values, np.isfinite(values).all())


def _ensemble(state: State) -> tuple[Ensemble | None, Flag]:
    """Give a Bayes model's ensemble and whether its nodes converged. There is none if no parameter is free."""
    priors = state.priors
    if not state.search.options.bayes or priors is None or not priors.free.any():
        return None, True
    objective = state.objective
    assert objective is not None and objective.variance is not None
    value_without_priors = objective.value - priors.penalty(state.point)[0].sum()
    return average(
        functools.partial(_fit_nodes, state),
        state.point,
        objective.information,
        priors,
        state.search.layout.limits,
        centre=(value_without_priors, objective.variance),
        rows=int(node_count(priors.free)),
    )


def collect(state: State) -> Fitted:
    """Give the model at the end of a search, in NumPy arrays."""
    # The nodes come first, because they overwrite the blocks that are fetched below.
    ensemble, nodes_converged = _ensemble(state)
    state = revisit(state)
    search = state.search
    stepper = search.stepper
    objective = state.objective
    assert objective is not None
    solution = Solution(
        approximation=stepper.newest_approximation(state.anchors),
        alpha=stepper.on_host(state.warm.mode.alpha).sum(axis=2),
        eta=state.eta.copy(),
        eta_variance=jax.tree.map(np.copy, state.eta_variance),
        converged=state.converged & nodes_converged,
        iterations=stepper.iterations,
        log_likelihood=objective.log_likelihood,
        value=objective.value,
        left_out=sum(left_out(search.family, state.values, search.training.sites, state.anchors).values()),
        variance=1.0 if objective.variance is None else objective.variance,
    )
    fitted = Fitted.of(
        state.training,
        search.spec,
        search.layout.parameters(state.point),
        solution,
        information=search.layout.log_information(state.point, objective.information),
        held=search.layout.held,
        ridge=search.ridge,
        missed=state.missed,
        ensemble=ensemble,
    )
    return to_numpy(fitted.with_float32_forms())
