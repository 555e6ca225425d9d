"""The coefficients that maximise Laplace's likelihood at given covariance parameters."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.types import Anchors, Array, Flag, Scalar, Values
from jbgp._data.training import Training
from jbgp._iteration.iwls import Mode, Problem
from jbgp._record.layout import Layout
from jbgp._record.options import Options
from jbgp._search.compiled import Task
from jbgp._search.implicit import optimum


def _holding_all(layout: Layout) -> Options:
    """Give options that hold every covariance parameter. The values are placeholders: the task has the real ones.

    A variance that is held at 0 stays so, because that removes its term from the model.
    """
    fixed = {name: (1.0,) * size if size else 1.0 for name, size in layout.sizes.items()}
    fixed |= {name: value for name, value in layout.options.fixed if value == 0}
    return dataclasses.replace(layout.options, fixed=tuple(fixed.items()))


@functools.partial(jax.jit, static_argnames="options")
def estimate_coefficients(
    training: Training, values: Values, anchors: Anchors, beta: Float[Array, " m"], ridge: Scalar, *, options: Options
) -> tuple[Float[Array, " m"], Flag]:
    """Search from `beta` at the scaled `values`, and give the coefficients and whether they converged.

    IWLS alone cannot find them, because the likelihood's log-determinant depends on them through the weights. So this
    is the search of `refit` with nothing else free, and it has the same implicit derivatives.
    """
    layout = Layout(options, training.scaling)
    cells = training.cells
    given = layout.encode(values)
    problem = Problem(cells.successes, cells.trials, training.design, ridge, training.series)
    zeros = jnp.zeros_like(cells.trials)
    task = Task(problem, training.locations, anchors, cells.weights(zeros).sum(), _holding_all(layout), given)
    point = jnp.concatenate([given, beta])
    warm = task.warm_start(Mode(zeros, beta), zeros, point)
    found = optimum(task, *lax.stop_gradient((point, warm)))
    return found.point[len(given) :], found.converged
