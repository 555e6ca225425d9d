"""The mode at given parameters, as a function with implicit first and second derivatives."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.pytree import pytree
from jbgp._base.types import Anchors, Array, Count, Flag, Scalar, Values
from jbgp._data.training import Training
from jbgp._effects.family import Family
from jbgp._effects.field import left_out
from jbgp._iteration.approximation import Approximation, approximate
from jbgp._iteration.derivatives import eta_variance, posterior_mean, site_leverage
from jbgp._iteration.ensemble import Node, typical_variance
from jbgp._iteration.iwls import Mode, Problem, iwls_step
from jbgp._iteration.variational import Estimate, Sweeps, sweep_while, with_derivatives
from jbgp._solvers.placement import Placement
from jbgp._solvers.prior import Prior

_MOST_STEPS = 100
_MOST_VARIATIONAL_STEPS = 500  # They converge linearly, where plain IWLS does so quadratically.


@pytree
class Solution:
    """The mode with its Gaussian approximation, and how they were reached."""

    approximation: Approximation
    alpha: Float[Array, "T n"]  # summed over the slots
    eta: Float[Array, "T n C"]
    eta_variance: Float[Array, "T n C"] | None  # of a variational fit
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


def _iterated(
    problem: Problem, prior: Prior, beta: Float[Array, " m"], hold_coef: bool, variational: bool
) -> tuple[Count, Estimate, Flag]:
    """Take IWLS steps to the mode, and give their number, the mode, and whether it was reached.

    The first step linearises where the response finds that safe. Without effects to offset them, large coefficients
    would leave no weight.
    """
    tolerance = jnp.finfo(beta.dtype).eps ** 0.4
    most_steps = _MOST_VARIATIONAL_STEPS if variational else _MOST_STEPS
    zeros = jnp.zeros(problem.trials.shape)

    def is_going(last: Sweeps) -> Flag:
        return (last.done < most_steps) & (last.drift > tolerance)

    start = Estimate(
        Mode(zeros, beta), problem.response.first_eta(problem.totals) + zeros, zeros if variational else None
    )
    end, _ = sweep_while(is_going, problem, prior, start, hold_coef, Placement())
    return end.done, end.estimate, end.drift <= tolerance


@functools.partial(jax.jit, static_argnames=("family", "hold_coef"))
def find_mode(
    training: Training,
    values: Values,
    anchors: Anchors,
    beta: Float[Array, " m"],
    ridge: Scalar,
    known: Estimate | None = None,
    *,
    family: Family,
    hold_coef: bool,
) -> Solution:
    """Find the mode and its approximation at these `values`, starting from `beta`.

    If the mode is `known` already, only its derivatives are added.
    """
    field = family.field(values, training.sites, anchors)
    prior = field.prior(training.locations, with_omitted=family.variational)
    problem = Problem.of(training, ridge).given(values)
    if known is None:
        count, found, converged = _iterated(problem, prior, beta, hold_coef, family.variational)
    else:
        count = 0
        found = lax.stop_gradient(known)
        converged = True
    if hold_coef:
        found = dataclasses.replace(found, mode=Mode(found.mode.alpha, beta))
    found = with_derivatives(problem, prior, found, hold_coef)
    problem = problem.averaged(found.variance)
    last = iwls_step(problem, prior, found.mode, None, hold_coef, Placement())  # which factors the blocks there
    centre = last.mode
    system = last.system
    penalty = centre.alpha * (last.eta - problem.design.predictor(centre.beta)) / 2
    loss = jnp.sum(penalty - problem.log_density(last.eta))
    typical: Scalar = 1.0
    if found.variance is not None:
        loss -= jnp.sum(system.weights * (found.variance - prior.omitted_variance)) / 2
    if family.restricted_laplace:
        variance = eta_variance(system, site_leverage(last, hold_coef), hold_coef)
        centre = posterior_mean(problem, last, last.eta, variance, hold_coef)
        typical = typical_variance(variance, problem.trials, Placement())
    return Solution(
        approximation=approximate(field, system, centre),
        alpha=last.mode.alpha.sum(axis=2),
        eta=last.eta,
        eta_variance=found.variance,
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
