"""The mode at given parameters, as a function with implicit first and second derivatives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.meshes import varying_like
from jbgp._base.pytree import pytree
from jbgp._base.types import Anchors, Array, Count, Flag, Scalar, Values
from jbgp._data.training import Training
from jbgp._effects.family import Family
from jbgp._effects.field import left_out
from jbgp._iteration.approximation import Approximation, approximate
from jbgp._iteration.derivatives import gradient_in_prior, logit_variance
from jbgp._iteration.ensemble import Node, typical_variance
from jbgp._iteration.iwls import Mode, Problem, iwls_step
from jbgp._iteration.skew import posterior_mean
from jbgp._solvers.placement import Placement

_MOST_STEPS = 100


@pytree
class Solution:
    """The mode with its Gaussian approximation, and how they were reached."""

    approximation: Approximation
    alpha: Float[Array, "T n"]  # summed over the slots
    logit: Float[Array, "T n C"]
    converged: Flag
    iterations: Count
    log_likelihood: Scalar
    left_out: Scalar
    variance: Scalar  # the `typical_variance` of a logit, for a fit under priors


@functools.partial(jax.jit, static_argnames=("family", "hold_coef"))
def find_mode(
    training: Training,
    values: Values,
    anchors: Anchors,
    beta: Float[Array, " m"],
    ridge: Scalar,
    *,
    family: Family,
    hold_coef: bool,
) -> Solution:
    field = family.field(values, training.sites, anchors)
    prior = field.prior(training.locations)
    problem = Problem(training.cells.successes, training.cells.trials, training.design, ridge, training.series)
    step = functools.partial(iwls_step, at=None, hold_coef=hold_coef, placement=Placement())
    tolerance = jnp.finfo(beta.dtype).eps ** 0.4
    frozen = lax.stop_gradient((problem, prior))

    def iterate(state: tuple[int, Mode, Any, Any]) -> tuple[int, Mode, Any, Any]:
        taken = step(*frozen, state[1], at=state[2])
        return state[0] + 1, taken.mode, taken.logit, taken.drift

    # The first step linearises at 0. Without effects to offset them, large coefficients would leave no weight.
    zeros = jnp.zeros(problem.trials.shape)
    count, mode, _, drift = lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & (state[3] > tolerance),
        iterate,
        varying_like((0, Mode(zeros, lax.stop_gradient(beta)), zeros, jnp.array(jnp.inf)), beta),
    )
    # Newton's map has no derivative in its start at the mode. So one step from the frozen mode has the
    # implicit first derivative, two have the second, and a third factors the blocks there.
    mode = Mode(mode.alpha, beta) if hold_coef else mode
    mode = lax.fori_loop(0, 2, lambda _, mode: step(problem, prior, mode).newton, mode)
    last = step(problem, prior, mode)
    centre = last.mode
    typical: Scalar = 1.0
    if family.under_priors:
        variance = logit_variance(last.system, gradient_in_prior(last, hold_coef)[1], hold_coef)
        centre = posterior_mean(last, last.logit, variance, hold_coef)
        typical = typical_variance(variance, problem.trials, Placement())
    return Solution(
        approximation=approximate(field, last.system, centre),
        alpha=last.mode.alpha.sum(axis=2),
        logit=last.logit,
        converged=(drift <= tolerance) & jnp.isfinite(last.loss),
        iterations=count + 3,
        log_likelihood=-last.loss - last.system.log_determinant(hold_coef=True) / 2,
        left_out=jnp.zeros(()) if anchors[0] is None else left_out(field, training.sites),
        variance=typical,
    )


@functools.partial(jax.jit, static_argnames=("family", "hold_coef"))
def find_nodes(
    training: Training,
    values: Values,
    anchors: Anchors,
    beta: Float[Array, " m"],
    ridge: Scalar,
    *,
    family: Family,
    hold_coef: bool,
) -> tuple[Any, Float[Array, " J"], Flag]:
    """For `values` with a leading axis: each one's `Node` and typical variance, and whether all converged."""

    def one(values: Values) -> tuple[Node, Scalar, Flag]:
        found = find_mode(training, values, anchors, beta, ridge, family=family, hold_coef=hold_coef)
        return Node.of(values, found.approximation), found.variance, found.converged

    nodes, variances, converged = lax.map(jax.checkpoint(one), values)
    return nodes, variances, converged.all()
