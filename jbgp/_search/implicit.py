"""The estimates as a function of the data, with the derivative that their stationarity implies."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jbgp._base.batching import looped_on_cpu
from jbgp._base.precision import numerics
from jbgp._iteration.iwls import Mode, latent
from jbgp._iteration.mode import with_derivatives
from jbgp._iteration.objective import Objective, WarmStart
from jbgp._kernels.factors import general_inverse
from jbgp._search.compiled import Found, Task, search
from jbgp._search.quadratic import Point
from jbgp._solvers.placement import Placement

_FLAT = 1e-8  # added to the curvature, so that a parameter that the data say nothing of does not move


def _at_the_mode(task: Task, point: Point, found: Found) -> Objective:
    """The objective near `found`, with the mode following the data and the point."""
    options, cells, mode = task.options, task.cells, found.warm.mode
    if task.given is not None:
        point = jnp.concatenate([task.given, point[len(task.given) :]])
    prior = options.family.field(task.layout.scaled_at(point), cells.inputs, task.anchors).prior(cells)
    mode = Mode(mode.alpha, point[len(found.off) :]) if options.laplace else mode
    mode = with_derivatives(task.problem, prior, mode, options.laplace)
    logit = task.problem.design @ mode.beta + latent(prior, mode.alpha, Placement())
    return task.evaluate(point, jnp.zeros_like(point), task.warm_start(mode, logit, point), found.off)[0]


def _no_change(leaf: jax.Array) -> Any:
    return jnp.zeros_like(leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else np.zeros(leaf.shape, jax.dtypes.float0)


@jax.custom_jvp
def optimum(task: Task, point: Point, warm: WarmStart) -> Found:
    """Only its point and its objective's information have derivatives.

    On a CPU a batch is searched in turn, so that no data set waits for the slowest.
    """
    return looped_on_cpu(search)(task, point, warm)


@optimum.defjvp
@numerics()
def _change_of_optimum(given: tuple[Task, Point, WarmStart], changes: tuple[Any, ...]) -> Any:
    """Equation 22: dψ = −(∂g/∂ψ)⁻¹ ∂g/∂data · d data, where g is the gradient in the coordinates off their bounds."""
    task, found = given[0], optimum(*given)
    point, frozen = found.point, lax.stop_gradient(found)
    region = task.region(frozen.point, frozen.off)
    free, identity = (region.lower < frozen.point) & (frozen.point < region.upper), jnp.eye(len(point))

    def along(direction: Point) -> Objective:
        return jax.jvp(lambda point: _at_the_mode(task, point, frozen), (point,), (direction,))[1]

    by_point = lax.map(along, identity * free)
    by_data = jax.jvp(lambda task: _at_the_mode(task, point, frozen), (task,), changes[:1])[1]
    curvature = jnp.where(free & free[:, None], by_point.gradient.T + _FLAT * identity, identity)
    move = -general_inverse(curvature) @ jnp.where(free, by_data.gradient, 0.0)
    change = jax.tree.map(_no_change, found)
    information = by_data.information + jnp.tensordot(move, by_point.information, 1)
    objective = dataclasses.replace(change.objective, information=information)
    return found, dataclasses.replace(change, point=move, objective=objective)
