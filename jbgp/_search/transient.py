"""Fit without Z_t where the data may not need it.

Z_t is the one term that needs a factorisation at every step. A score test on the residuals of a fit without it says
whether it is worth trying. If not, `fit_emulator` leaves it out, and `fit` puts it back with a variance too small to
have any effect. Always starting with Z_t made an evolving fit take nearly twice as long.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.arithmetic import squared_norm
from jbgp._base.precision import run, to_numpy
from jbgp._base.programs import runs_once
from jbgp._base.subsets import even_subset
from jbgp._base.types import Array, Sites, Values
from jbgp._data.cells import Locations
from jbgp._effects.field import Field
from jbgp._effects.score_tests import Residuals, best_net_gain
from jbgp._effects.transient import IDLE_VARIANCE, Transient
from jbgp._iteration.ensemble import Ensemble, Node
from jbgp._iteration.iwls import Problem
from jbgp._kernels.process import Basis
from jbgp._record.fitted import Fitted
from jbgp._search.constants import SCORE_TEST_BINS, UNCHECKED_MARGIN
from jbgp._search.optimise import revisit
from jbgp._search.state import Search, State
from jbgp._search.stepper import Fit
from jbgp._search.switches import Switch, process_switches
from jbgp._solvers.sums import sum_blocks


def doubtful_transient(search: Search) -> Switch | None:
    """Give the switch of Z_t, whose variance is the first coordinate, if a fit should first be tried without it.

    With a nugget there is a block at each step anyway, so nothing would be saved.
    """
    if search.options.nugget or search.guesses.transient_is_clear:
        return None
    return next((switch for switch in process_switches(search.layout) if switch.lowered[0]), None)


@runs_once
def _binned_residuals(
    problem: Problem,
    cells: Locations,
    field: Field,
    root: Float[Array, "k k"],
    eta: Float[Array, "T n C"],
    centres: Float[Array, "bins d"],
) -> tuple[Float[Array, "T bins"], Float[Array, "T bins"], Float[Array, "bins bins"]]:
    """Give each bin's residuals and weights, and the part of the residuals' covariance that the fit has removed."""
    nearest = jnp.argmin(squared_norm(centres) - 2 * cells.inputs @ centres.T, axis=1)

    def by_bin(by_site: Float[Array, " n *rest"]) -> Float[Array, " bins *rest"]:
        return jax.ops.segment_sum(by_site, nearest, len(centres))

    score, weights = problem.score_and_weight(eta)
    features = jnp.broadcast_to(field.features(cells), (*weights.shape, field.rank))
    design = jnp.concatenate([features, problem.design.matrix], axis=3)
    by_intercepts = jnp.zeros(len(nearest))
    if field.series_variance is not None:
        intercept_variance = 1 / (1 / field.series_variance + sum_blocks(weights))
        design -= intercept_variance[..., None] * sum_blocks(weights[..., None] * design)
        by_intercepts = jnp.sum(intercept_variance * sum_blocks(weights**2), axis=1)
    coupled = (by_bin(jnp.einsum("tic,tick->itk", weights, design)) @ root).reshape(len(centres), -1)
    explained = coupled @ coupled.T + jnp.diag(by_bin(by_intercepts))
    return by_bin(score.sum(axis=2).T).T, by_bin(weights.sum(axis=2).T).T, explained


def calls_for_transient(state: State, switch: Switch) -> bool:
    """Say whether the residuals of a fit without Z_t suggest that it might pay for its parameters."""
    state = revisit(state)
    stepper = state.search.stepper
    sites = stepper.locations.inputs
    centres = sites[even_subset(len(sites), SCORE_TEST_BINS)]
    problem = stepper.problem.given(stepper.placement.put(state.values)).averaged(state.warm.variance)
    arrays = problem, stepper.device_locations, stepper.newest.field, stepper.newest.root, state.warm.eta
    if stepper.placement.mesh is not None:
        arrays = stepper.placement.fetch(arrays)
    values, weights, explained = run(_binned_residuals, *arrays, centres)
    net_gain = best_net_gain(Residuals(centres, values, weights, explained, 1.0), switch.parameter_cost)
    return net_gain > UNCHECKED_MARGIN


def _build(values: Values, sites: Sites, anchors: Float[Array, "r d"] | None, transient: Transient) -> Basis:
    """Build Z_t's basis. It stands at the top level so that its compiled form is found again."""
    return transient.build(values, sites, anchors)


def _idle_basis(search: Search, values: Values) -> Basis:
    """Build Z_t at the rank that a fit with it would have begun at, so that `condition` can raise its variance."""
    transient = search.family.transient
    sites = search.training.sites
    rank = search.budget.first_ranks().transient
    if rank is None:
        return transient.build(values, sites, None)
    anchors = transient.choose_anchors(values, sites, rank, anywhere=False)
    return run(_build, values, anchors, anchors, transient=transient)


def with_idle_transient(smaller: Fitted, search: Search) -> Fitted:
    """Turn a fit without Z_t into the model that was asked for. The data say nothing of so small a Z_t."""
    layout = search.layout
    theta = np.array(layout.scaled_at(layout.point(search.guesses.values[0]))["theta"])
    values: dict[str, Array] = {"variance": np.array(IDLE_VARIANCE), "theta": theta}
    basis = _idle_basis(search, values)
    shape = smaller.steps, len(basis.anchors)

    def changed(fit: Fit) -> Fit:
        field = dataclasses.replace(fit.field, transient=basis, each_step=search.family.transient.each_step)
        fit = dataclasses.replace(fit, field=field, weights=np.zeros(shape))
        if isinstance(fit, Node):
            return dataclasses.replace(fit, values=fit.values | values)
        reduction = np.zeros((*shape, len(basis.anchors)))
        return dataclasses.replace(fit, reduction=reduction, coupling=np.zeros((*shape, len(fit.shared))))

    ensemble = smaller.ensemble
    if ensemble is not None:
        ensemble = Ensemble.of([changed(node) for node in ensemble.apart()], ensemble.shares, ensemble.widening)
    own = layout.parameters(layout.point({**layout.scaled(smaller.parameters), **values}, inside=False))
    result = dataclasses.replace(
        smaller,
        parameters=smaller.parameters | {"variance": values["variance"], "theta": own["theta"]},
        approximation=changed(smaller.approximation),
        report=dataclasses.replace(smaller.report, held=layout.held),
        spec=search.spec,
        ensemble=ensemble,
    )
    return to_numpy(result.with_float32_forms())
