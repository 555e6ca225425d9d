"""Estimate again from an earlier fit, as a pure function: all for `refit`, or the coefficients for `condition`."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.types import Anchors, Array, Flag, Scalar, Values
from jbgp._data.training import Training
from jbgp._iteration.ensemble import Ensemble
from jbgp._iteration.iwls import Mode, Problem
from jbgp._iteration.mode import Nodes, Solution, find_mode, find_nodes
from jbgp._iteration.regression import plain_regression
from jbgp._iteration.variational import Estimate
from jbgp._record.fitted import Fitted
from jbgp._record.layout import Layout
from jbgp._record.specification import Specification
from jbgp._search.average import average, node_count
from jbgp._search.compiled import Found, Task, optimum
from jbgp._search.optimise import separates


def _ensemble(task: Task, training: Training, found: Found, centre: Solution) -> tuple[Ensemble, Flag]:
    """Average about the optimum. Which terms are off is not known yet, so there is room for every parameter's node."""
    layout = task.layout
    priors = task.priors(found.off)
    assert priors is not None

    def fit_nodes(points: Float[Array, "J p"]) -> Nodes:
        arrays = training, jax.vmap(layout.scaled_at)(points), task.anchors, found.warm.mode.beta, task.problem.ridge
        return find_nodes(*arrays, family=task.spec.family, hold_coef=False)

    return average(
        fit_nodes,
        found.point,
        found.objective.information,
        priors,
        layout.limits,
        centre=(centre.value, centre.variance),
        rows=int(node_count(~layout.held)),
    )


@functools.partial(jax.jit, static_argnames="spec")
def estimate_again(
    training: Training,
    parameters: Values,
    beta: Float[Array, " m"],
    ridge: Scalar,
    anchors: Anchors,
    missed: Scalar,
    *,
    spec: Specification,
) -> Fitted:
    """Search from these `parameters`, which are in the user's units. The result lacks its float32 forms."""
    layout = Layout(spec, training.scaling)
    problem = Problem.of(training, lax.stop_gradient(ridge))
    regression = plain_regression(problem)
    ridge = regression.ridge
    problem = dataclasses.replace(problem, ridge=ridge)
    eta = problem.design.predictor(regression.beta)
    task = Task(problem, training.locations, anchors, training.weights(eta).sum(), spec)

    point = layout.point(layout.scaled(parameters), inside=False)
    if spec.options.laplace:
        point = jnp.concatenate([point, beta])
    zeros = jnp.zeros_like(eta)
    start = Estimate(Mode(zeros, regression.beta), eta, zeros if spec.family.variational else None)
    warm = task.warm_start(start, point)
    found = optimum(task, *lax.stop_gradient((point, warm)))

    beta = found.point[len(found.off) :] if spec.options.laplace else found.warm.mode.beta
    arrays = training, layout.scaled_at(found.point), anchors, beta, ridge, found.warm
    solution = find_mode(*arrays, family=spec.family, hold_coef=spec.options.laplace)
    lacks_ridge = (ridge == 0) & separates(layout, found.point, training, solution.eta)
    converged = found.converged & solution.converged & ~lacks_ridge
    ensemble = None
    if spec.options.bayes and not layout.held.all():
        ensemble, nodes_converged = _ensemble(task, training, found, solution)
        converged &= nodes_converged
    return Fitted.of(
        training,
        spec,
        layout.parameters(found.point),
        dataclasses.replace(solution, converged=converged, iterations=found.iterations),
        information=layout.log_information(found.point, found.objective.information),
        held=jnp.asarray(layout.held),
        ridge=ridge,
        missed=missed,
        ensemble=ensemble,
    )


def _holding_all(layout: Layout) -> Specification:
    """Give the model that holds every covariance parameter. The values are placeholders: the task has the real ones.

    A variance that is held at 0 stays so, because that removes its term from the model.
    """
    placeholders = {name: (1.0,) * size if size else 1.0 for name, size in layout.sizes.items()}
    return layout.spec.holding(placeholders | {name: 0.0 for name, own in layout.spec.fixed.items() if own == 0})


@functools.partial(jax.jit, static_argnames="spec")
def estimate_coefficients(
    training: Training,
    values: Values,
    anchors: Anchors,
    beta: Float[Array, " m"],
    ridge: Scalar,
    *,
    spec: Specification,
) -> tuple[Float[Array, " m"], Flag]:
    """Maximise Laplace's likelihood from `beta` at the scaled `values`, and say whether that converged.

    IWLS alone cannot, because the likelihood's log-determinant depends on the coefficients through the weights.
    """
    layout = Layout(spec, training.scaling)
    given = layout.encode(values)
    problem = Problem.of(training, ridge)
    zeros = jnp.zeros_like(problem.trials)
    task = Task(problem, training.locations, anchors, training.weights(zeros).sum(), _holding_all(layout), given)
    point = jnp.concatenate([given, beta])
    warm = task.warm_start(Estimate(Mode(zeros, beta), problem.response.first_eta(problem.totals), None), point)
    found = optimum(task, *lax.stop_gradient((point, warm)))
    return found.point[len(given) :], found.converged
