"""One safeguarded IWLS step towards the mode of the penalised likelihood."""

import jax.numpy as jnp
from jax import lax

from jbgp._base.meshes import varying_like
from jbgp._base.pytree import Array, pytree
from jbgp._kernels.likelihood import log_probability, score_and_weight
from jbgp._solvers.placement import Placement
from jbgp._solvers.prior import Prior
from jbgp._solvers.system import System, build_system

_SHORTEST_STEP = 1e-4


@pytree
class Problem:
    """Counts (T, n, C), the design (T, n, C, m), and the prior precision of every coefficient."""

    successes: Array
    trials: Array
    design: Array
    ridge: Array


@pytree
class Mode:
    """The coefficients, and α (T, n) such that Z_t + Z₀ is the prior covariance times α."""

    alpha: Array
    beta: Array


@pytree
class Step:
    """What an IWLS step found."""

    system: System
    weights: Array  # (T, n, C), at the point of linearisation
    newton: Mode  # the full step
    mode: Mode  # the step as shortened by the line search
    logit: Array  # (T, n, C), at `mode`
    loss: Array  # minus the penalised log-likelihood at `mode`, without the ridge
    drift: Array  # the weighted root-mean-square distance from the point of linearisation to the full step


def latent(prior: Prior, alpha: Array, placement: Placement) -> Array:
    """Z_t + Z₀ as (T, n, 1)."""
    return prior.multiply(alpha[..., None], placement)


def iwls_step(
    problem: Problem, prior: Prior, start: Mode, at: Array | None, hold_coef: bool, placement: Placement
) -> Step:
    """Linearise the likelihood at the logits `at` (by default those of `start`) and solve.

    The solve is for the change from `start`, so its rounding error vanishes as the steps do.
    """
    start_latent = latent(prior, start.alpha, placement)
    start_logit = problem.design @ start.beta + start_latent
    at = start_logit if at is None else at
    score, weights = score_and_weight(problem.successes, problem.trials, at)
    system = build_system(prior, problem.design, weights, problem.ridge, placement)

    score += weights * (at - start_logit)
    coef_force = jnp.einsum("ticm,tic->m", system.centred, score)
    coef_force += jnp.einsum("tim,ti->m", system.mean_design, start.alpha)
    coef_force = placement.total(coef_force) - problem.ridge * start.beta
    alpha, beta = system.solve((score.sum(axis=2) - start.alpha)[..., None], coef_force[:, None], hold_coef)
    alpha, beta = alpha[..., 0], beta[:, 0]
    latent_change = latent(prior, alpha, placement)
    change = problem.design @ beta + latent_change

    def moved(size: Array) -> Mode:
        return Mode(start.alpha + size * alpha, start.beta + size * beta)

    def loss(size: Array) -> Array:
        fit = log_probability(problem.successes, problem.trials, start_logit + size * change)
        penalty = moved(size).alpha[..., None] * (start_latent + size * latent_change) / 2
        return placement.total(jnp.sum(penalty) - jnp.sum(fit))

    def objective(size: Array) -> Array:
        return lax.stop_gradient(loss(size) + problem.ridge * jnp.sum(moved(size).beta ** 2) / 2)

    ceiling = objective(0.0)
    ceiling += jnp.finfo(ceiling.dtype).eps ** 0.6 * (1 + jnp.abs(ceiling))
    size = lax.while_loop(
        lambda size: ~(objective(size) <= ceiling) & (size > _SHORTEST_STEP),
        lambda size: size / 2,
        varying_like(jnp.ones(()), ceiling),
    )

    both = weights + score_and_weight(problem.successes, problem.trials, start_logit + change)[1]
    moments = placement.total(jnp.stack([jnp.sum(both * (start_logit + change - at) ** 2), jnp.sum(both)]))
    drift = jnp.sqrt(lax.stop_gradient(moments[0] / moments[1]))
    return Step(system, weights, moved(1.0), moved(size), start_logit + size * change, loss(size), drift)
