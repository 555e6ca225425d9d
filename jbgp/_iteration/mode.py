"""The mode at given parameters, as a function with implicit first and second derivatives."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.meshes import varying_like
from jbgp._base.pytree import pytree
from jbgp._base.types import Anchors, Array, Count, Flag, PerCell, Scalar, Values
from jbgp._data.training import Training
from jbgp._effects.family import Family
from jbgp._effects.field import left_out
from jbgp._iteration.approximation import Approximation, approximate
from jbgp._iteration.derivatives import eta_variance, gradient_in_prior, posterior_mean
from jbgp._iteration.ensemble import Node, typical_variance
from jbgp._iteration.iwls import Mode, Problem, iwls_step
from jbgp._solvers.placement import Placement
from jbgp._solvers.prior import Prior

_MOST_STEPS = 100


@pytree
class Solution:
    """The mode with its Gaussian approximation, and how they were reached."""

    approximation: Approximation
    alpha: Float[Array, "T n"]  # summed over the slots
    eta: Float[Array, "T n C"]
    converged: Flag
    iterations: Count
    log_likelihood: Scalar
    value: Scalar  # f of equation 7
    left_out: Scalar
    variance: Scalar  # the `typical_variance` of η, for a fit under priors


@pytree
class Nodes:
    """The fit at several values of the parameters."""

    nodes: Any  # a `Node` whose leaves have a leading axis
    variances: Float[Array, " J"]
    values: Float[Array, " J"]
    converged: Flag


def with_derivatives(problem: Problem, prior: Prior, mode: Mode, hold_coef: bool) -> Mode:
    """Make a mode that was found as a constant into a function of the data and the prior.

    Newton's map has no derivative in its start at the mode. So one step from there has the implicit first derivative,
    and two have the second.
    """
    return lax.fori_loop(0, 2, lambda _, at: iwls_step(problem, prior, at, None, hold_coef, Placement()).newton, mode)


class _Iterate(NamedTuple):
    """What one step of `_iterated` hands to the next."""

    steps: Any
    mode: Mode
    eta: Any
    drift: Any


def _iterated(problem: Problem, prior: Prior, beta: Float[Array, " m"], hold_coef: bool) -> tuple[Count, Mode, Flag]:
    """Take IWLS steps to the mode, and give their number, the mode, and whether it was reached.

    The first step linearises at η = 0. Without effects to offset them, large coefficients would leave no weight.
    """
    tolerance = jnp.finfo(beta.dtype).eps ** 0.4
    zeros = jnp.zeros(problem.trials.shape)

    def is_going(last: _Iterate) -> Flag:
        return (last.steps < _MOST_STEPS) & (last.drift > tolerance)

    def step(last: _Iterate) -> _Iterate:
        taken = iwls_step(problem, prior, last.mode, last.eta, hold_coef, Placement())
        return _Iterate(last.steps + 1, taken.mode, taken.eta, taken.drift)

    first = _Iterate(0, Mode(zeros, beta), zeros, jnp.array(jnp.inf))
    end = lax.while_loop(is_going, step, varying_like(first, beta))
    return end.steps, end.mode, end.drift <= tolerance


@functools.partial(jax.jit, static_argnames=("family", "hold_coef"))
def find_mode(
    training: Training,
    values: Values,
    anchors: Anchors,
    beta: Float[Array, " m"],
    ridge: Scalar,
    alpha: PerCell | None = None,
    *,
    family: Family,
    hold_coef: bool,
) -> Solution:
    """Find the mode and its approximation at these `values`, starting from `beta`.

    If `alpha` is given, that and `beta` are the mode already, and only their derivatives are added.
    """
    field = family.field(values, training.sites, anchors)
    prior = field.prior(training.locations)
    problem = Problem.of(training, ridge)
    if alpha is None:
        count, mode, converged = _iterated(*lax.stop_gradient((problem, prior, beta)), hold_coef)
    else:
        count = 0
        mode = lax.stop_gradient(Mode(alpha, beta))
        converged = True
    mode = with_derivatives(problem, prior, Mode(mode.alpha, beta) if hold_coef else mode, hold_coef)
    last = iwls_step(problem, prior, mode, None, hold_coef, Placement())  # which factors the blocks there
    centre = last.mode
    system = last.system
    penalty = centre.alpha * (last.eta - problem.design.predictor(centre.beta)) / 2
    loss = jnp.sum(penalty - problem.log_density(last.eta))
    typical: Scalar = 1.0
    if family.under_priors:
        variance = eta_variance(system, gradient_in_prior(last, hold_coef)[1], hold_coef)
        centre = posterior_mean(problem, last, last.eta, variance, hold_coef)
        typical = typical_variance(variance, problem.trials, Placement())
    return Solution(
        approximation=approximate(field, system, centre),
        alpha=last.mode.alpha.sum(axis=2),
        eta=last.eta,
        converged=converged & jnp.isfinite(loss),
        iterations=count + 3,
        log_likelihood=-loss - system.log_determinant(hold_coef=True) / 2,
        value=loss + (ridge * jnp.sum(last.mode.beta**2) + system.log_determinant(hold_coef)) / 2,
        left_out=jnp.zeros(()) if all(at is None for at in anchors) else left_out(field, training.sites),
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
) -> Nodes:
    """Find the mode at each of several `values`, which have a leading axis. They go in turn, to bound the memory."""

    def one(values: Values) -> tuple[Node, Scalar, Scalar, Flag]:
        found = find_mode(training, values, anchors, beta, ridge, family=family, hold_coef=hold_coef)
        return Node.of(values, found.approximation), found.variance, found.value, found.converged

    nodes, variances, objectives, converged = lax.map(jax.checkpoint(one), values)
    return Nodes(nodes, variances, objectives, converged.all())
