"""A whole fit as one pure kernel, from an earlier fit's estimates."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jbgp._base.control import only_if
from jbgp._base.meshes import varying_like
from jbgp._base.types import Anchors, Array, Flag, Scalar, Values
from jbgp._data.training import Training
from jbgp._iteration.ensemble import Ensemble
from jbgp._iteration.iwls import Mode, Problem
from jbgp._iteration.logistic import logistic_regression
from jbgp._iteration.mode import Nodes, Solution, find_mode, find_nodes
from jbgp._record.fitted import Fitted, Report
from jbgp._record.layout import Layout
from jbgp._record.options import Options
from jbgp._search import nodes
from jbgp._search.compiled import Found, Task
from jbgp._search.divergence import separates
from jbgp._search.implicit import optimum


def _average(task: Task, training: Training, found: Found, centre: Solution) -> tuple[Ensemble, Flag]:
    """As `average`. It has room for a node for each parameter, and those that it does not need get no share."""
    layout, priors, family, point = task.layout, task.priors(found.off), task.options.family, found.point
    assert priors is not None
    standard = nodes.standard_nodes(free := priors.free, int(nodes.node_count(~layout.held)))
    moves = nodes.node_moves(point, found.objective.information, free, standard)
    used: Bool[Array, " J"] = jnp.arange(len(moves)) < nodes.node_count(free)

    def placed(scale: Scalar) -> tuple[Nodes, Float[Array, " J"]]:
        points = nodes.node_points(point, scale * moves, free, layout.limits)
        values, rest = jax.vmap(layout.scaled_at)(points), (task.anchors, found.warm.mode.beta, task.problem.ridge)
        fits = find_nodes(training, values, *rest, family=family, hold_coef=False)
        penalties = jax.vmap(priors.penalty)(points)[0] - priors.penalty(point)[0]
        rises = fits.values - centre.value + penalties.sum(axis=1)
        return fits, nodes.log_densities(rises, scale * moves)

    def attempt(last: Any, scale: Scalar) -> tuple[Any, None]:
        return only_if((scale == 1) | nodes.too_far(last[1], free), lambda: placed(scale), last), None

    blank = varying_like(jax.tree.map(jnp.zeros_like, jax.eval_shape(placed, 1.0)), point)
    fits, densities = lax.scan(attempt, blank, jnp.array([1.0, 0.5]))[0]
    shares = nodes.node_shares(jnp.where(used, densities, -jnp.inf), standard)
    return Ensemble(fits.nodes, shares, shares @ fits.variances / centre.variance), fits.converged


@functools.partial(jax.jit, static_argnames="options")
def estimate_again(
    training: Training,
    parameters: Values,
    beta: Float[Array, " m"],
    ridge: Scalar,
    anchors: Anchors,
    missed: Scalar,
    *,
    options: Options,
) -> Fitted:
    """From these `parameters`, in the user's units. Its approximation lacks the float32 forms."""
    layout, cells, design = Layout(options, training.scaling), training.cells, training.design
    logistic = logistic_regression(cells, design, lax.stop_gradient(ridge))
    logit, ridge = design @ logistic.beta, logistic.ridge
    problem = Problem(cells.successes, cells.trials, design, ridge, training.series)
    task = Task(problem, training.locations, anchors, cells.weights(logit).sum(), options)

    point = layout.point(layout.scaled(parameters), inside=False)
    point = jnp.concatenate([point, beta]) if options.laplace else point
    warm = task.warm_start(Mode(jnp.zeros_like(logit), logistic.beta), logit, point)
    found = optimum(task, *lax.stop_gradient((point, warm)))

    values, mode = layout.scaled_at(found.point), found.warm.mode
    beta = found.point[len(found.off) :] if options.laplace else mode.beta
    settings = {"family": options.family, "hold_coef": options.laplace}
    centre = find_mode(training, values, anchors, beta, ridge, mode.alpha, **settings)
    converged = found.converged & centre.converged
    if not options.family.self_ranked:
        converged &= (ridge > 0) | ~separates(layout, found.point, cells, centre.logit)
    ensemble = None
    if options.bayes and not layout.held.all():
        ensemble, settled = _average(task, training, found, centre)
        converged &= settled
    report = Report(
        converged=converged,
        iterations=found.iterations,
        log_likelihood=centre.log_likelihood,
        information=layout.log_information(found.point, found.objective.information),
        ridge=ridge,
        left_out=centre.left_out,
        missed=missed,
        held=jnp.asarray(layout.held),
    )
    estimates = layout.parameters(found.point)
    return Fitted(training, estimates, centre.approximation, centre.alpha, centre.logit, report, options, ensemble)
