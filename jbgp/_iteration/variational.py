"""The normal distribution that is nearest to the posterior, in the sense of the variational bound.

Its mean is the mode of a likelihood that is averaged over Var(η), and its precision is the system's at the weights of
that likelihood. So it is a fixed point: an IWLS step moves the mean, and the step's factorisation gives the next
Var(η). Without that variance, the same loop is plain IWLS.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import bicgstab
from jaxtyping import Float

from jbgp._base.arithmetic import smooth_root
from jbgp._base.control import repeat_while
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Flag, PerCell, Scalar
from jbgp._iteration.derivatives import eta_variance, site_leverage
from jbgp._iteration.iwls import Mode, Problem, Step, iwls_step, latent
from jbgp._solvers.placement import Placement
from jbgp._solvers.prior import Prior
from jbgp._solvers.system import System

_FIRST_DAMPING = 0.5
_DAMPING_LIMITS = 0.1, 1.0
_MOST_DERIVATIVE_STEPS = 100


@pytree
class Estimate:
    """A mode, its η, and in a variational fit the variance that the likelihood is averaged over."""

    mode: Mode
    eta: Float[Array, "T n C"]
    variance: Float[Array, "T n C"] | None


class Sweep(NamedTuple):
    """An IWLS step from an estimate, with the variance that its factorisation gives η."""

    start: Estimate
    step: Step
    leverage: Any  # of each site
    variance: Any  # without what the features leave out


class Sweeps(NamedTuple):
    """How far `sweep_while` has got."""

    estimate: Estimate
    done: Any  # the number of sweeps
    drift: Any  # of the last
    first_drift: Any
    damping: Any
    residual: Any  # the change in the standard deviation of η that the last sweep called for


def whole_variance(problem: Problem, system: System, of_unknowns: PerCell) -> PerCell:
    """Equation 23: give V, which is the variance that the unknowns give η plus what the features leave out."""
    return jnp.where(problem.trials > 0, jnp.maximum(of_unknowns, 0.0) + system.prior.omitted_variance, 0.0)


@functools.partial(jax.jit, static_argnames=("hold_coef", "placement"))
def sweep(problem: Problem, prior: Prior, start: Estimate, hold_coef: bool, placement: Placement) -> Sweep:
    """Take one IWLS step, with the likelihood averaged over any variance that `start` has."""
    step = iwls_step(problem.averaged(start.variance), prior, start.mode, start.eta, hold_coef, placement)
    leverage = site_leverage(step, hold_coef)
    return Sweep(start, step, leverage, eta_variance(step.system, leverage, hold_coef))


def _weighted_mean(system: System, values: PerCell) -> Scalar:
    """Average over the cells, by their weights."""
    sums = system.placement.total(jnp.stack([jnp.sum(system.weights * values), jnp.sum(system.weights)]))
    return sums[0] / sums[1]


def whole_drift(step: Step, variance: PerCell, next_variance: PerCell) -> Scalar:
    """Add to a step's drift in the mean of η that in its standard deviation."""
    squares = _weighted_mean(step.system, (smooth_root(next_variance) - smooth_root(variance)) ** 2)
    return lax.stop_gradient(jnp.sqrt(step.drift**2 + squares))


def bound(problem: Problem, step: Step, of_unknowns: PerCell, hold_coef: bool) -> Scalar:
    """Equation 24: give minus the bound, f = −E[ℓ] + ½ α′Σα + ½ D − ½ Σ W Var(η), for the normal at a step's end."""
    system = step.system
    own = problem.averaged(whole_variance(problem, system, of_unknowns))
    by_cell = problem.log_density(step.eta) - own.log_density(step.eta) - system.weights * of_unknowns / 2
    return step.loss + system.placement.total(by_cell.sum()) + system.log_determinant(hold_coef) / 2


def _advanced(problem: Problem, last: Sweeps, swept: Sweep) -> Sweeps:
    """Go to the end of a sweep, and move any variance a part of the way to the one that it implies.

    A whole move overshoots, because a larger variance raises a rare outcome's weight, which lowers the variance. The
    part follows Aitken's rule, which is the secant method along the last two moves.
    """
    variance = last.estimate.variance
    step = swept.step
    drift = step.drift
    damping = last.damping
    residual = last.residual
    if variance is not None:
        implied = whole_variance(problem, step.system, swept.variance)
        drift = whole_drift(step, variance, implied)
        residual = smooth_root(implied) - smooth_root(variance)
        change = residual - last.residual
        secant = -_weighted_mean(step.system, last.residual * change) / _weighted_mean(step.system, change**2)
        damping = jnp.where(secant > 0, jnp.clip(damping * secant, *_DAMPING_LIMITS), _FIRST_DAMPING)
        variance = (smooth_root(variance) + damping * residual) ** 2
    first_drift = jnp.where(last.done == 0, drift, last.first_drift)
    return Sweeps(Estimate(step.mode, step.eta, variance), last.done + 1, drift, first_drift, damping, residual)


def sweep_while(
    is_going: Callable[[Sweeps], Flag],
    problem: Problem,
    prior: Prior,
    start: Estimate,
    hold_coef: bool,
    placement: Placement,
) -> tuple[Sweeps, Sweep]:
    """Sweep from `start` for as long as `is_going` holds, and give the last sweep too. Neither has a derivative."""
    problem, prior, start = lax.stop_gradient((problem, dataclasses.replace(prior, effects=prior.features), start))
    start = Estimate(start.mode, start.eta, start.variance)

    def again(state: tuple[Sweeps, Sweep]) -> tuple[Sweeps, Sweep]:
        last, earlier = state
        # The prior is read from the loop's state, since the compiler would otherwise copy it there at every sweep.
        swept = sweep(problem, earlier.step.system.prior, last.estimate, hold_coef, placement)
        return _advanced(problem, last, swept), swept

    unknown = jnp.array(jnp.inf)
    first = Sweeps(start, 0, unknown, jnp.zeros(()), jnp.array(_FIRST_DAMPING), jnp.zeros_like(start.eta))
    blank = jax.tree.map(jnp.zeros_like, sweep.eval_shape(problem, prior, start, hold_coef, placement))
    step = dataclasses.replace(blank.step, system=dataclasses.replace(blank.step.system, prior=prior))
    return repeat_while(lambda state: is_going(state[0]), again, (first, blank._replace(step=step)), problem, prior)


def _solve(linear: Callable[[Any], Any], right: Any) -> Any:
    """Solve a linear system that is given as a function. The wrapping lets `grad` transpose the solve."""

    def iteratively(matrix: Callable[[Any], Any], vector: Any) -> Any:
        tolerance = jnp.finfo(jax.tree.leaves(vector)[0].dtype).eps ** 0.5
        return bicgstab(matrix, vector, tol=tolerance, maxiter=_MOST_DERIVATIVE_STEPS)[0]

    return lax.custom_linear_solve(linear, right, iteratively, iteratively)


def with_derivatives(problem: Problem, prior: Prior, found: Estimate, hold_coef: bool) -> Estimate:
    """Make an estimate that was found as a constant into a function of the data and the prior.

    Newton's map has no derivative in its start at the mode. So one step from there has the implicit first derivative,
    and two have the second. With a variance that is no longer so, and the derivative needs a linear solve.
    """

    def step_from(mode: Mode, variance: PerCell | None) -> Step:
        start = Mode(mode.alpha, found.mode.beta) if hold_coef else mode
        return iwls_step(problem.averaged(variance), prior, start, None, hold_coef, Placement())

    def residual(unknowns: tuple[Mode, PerCell]) -> tuple[Mode, PerCell]:
        step = step_from(*unknowns)
        of_unknowns = eta_variance(step.system, site_leverage(step, hold_coef), hold_coef)
        return jax.tree.map(jnp.subtract, unknowns, (step.newton, whole_variance(problem, step.system, of_unknowns)))

    if found.variance is None:
        mode = lax.fori_loop(0, 2, lambda _, at: step_from(at, None).newton, found.mode)
        variance = None
    else:
        mode, variance = lax.custom_root(residual, (found.mode, found.variance), lambda _, known: known, _solve)
    return Estimate(mode, problem.design.predictor(mode.beta, latent(prior, mode.alpha, Placement())), variance)
