"""One safeguarded IWLS step towards the mode of the penalised likelihood."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jbgp._base.meshes import varying_like
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, PerCell, Scalar
from jbgp._kernels.likelihood import log_probability, score_and_weight
from jbgp._solvers.placement import Placement
from jbgp._solvers.prior import Prior
from jbgp._solvers.sums import inner
from jbgp._solvers.system import System, build_system

_SHORTEST_STEP = 1e-4


@pytree
class Problem:
    successes: Float[Array, "T n C"]  # y
    trials: Float[Array, "T n C"]  # N
    design: Float[Array, "T n C m"]  # X
    ridge: Scalar  # λ, the prior precision of every coefficient
    series: Int[Array, "rows replicates"] | None = None  # as in `Training.series`


@pytree
class Mode:
    """The logits are Xβ + Σα."""

    alpha: Float[Array, "T n C"]
    beta: Float[Array, " m"]


@pytree
class Step:
    """What an IWLS step found."""

    system: System  # at the point of linearisation
    newton: Mode  # the full step
    mode: Mode  # the step as shortened by the line search
    logit: Float[Array, "T n C"]  # at `mode`
    loss: Scalar  # −ℓ + α′Σα / 2 + λβ′β / 2 at `mode`, with no derivative
    drift: Scalar  # the weighted root-mean-square distance from the point of linearisation to the full step


def latent(prior: Prior, alpha: PerCell, placement: Placement) -> Float[Array, "T n #C"]:
    """Σα: Z_t, the effects and any intercepts."""
    return prior.multiply(alpha[..., None], placement)[..., 0]


def _newton_change(problem: Problem, system: System, start: Mode, score: PerCell, hold_coef: bool) -> Mode:
    """Equation 2: Δα + W (X Δβ + Σ Δα) = e and λ Δβ − X′Δα = g, with e = score − α and g = X′α − λβ.

    The solve is for the change, so its rounding error vanishes as the steps do.
    """
    coef_residual = system.placement.total(inner(problem.design, start.alpha[..., None])[:, 0])
    coef_residual -= problem.ridge * start.beta
    alpha, beta = system.solve((score - start.alpha)[..., None], coef_residual[:, None], hold_coef)
    return Mode(alpha[..., 0], beta[:, 0])


def _step_length(objective: Callable[[Scalar], Scalar], like: PerCell) -> tuple[Scalar, Scalar]:
    """Halve from 1 until the objective is no higher than at 0. It gives the size and the objective, as constants."""

    def attempt(state: Float[jax.Array, "4"]) -> Float[jax.Array, "4"]:
        size = state[0]
        ceiling = state[1]
        value = lax.stop_gradient(objective(size))
        ceiling = jnp.where(size == 0, value + jnp.finfo(like.dtype).eps ** 0.6 * (1 + jnp.abs(value)), ceiling)
        next_size = jnp.where(size == 0, 1.0, jnp.where((value <= ceiling) | (size <= _SHORTEST_STEP), -1.0, size / 2))
        return jnp.stack([next_size, ceiling, size, value])

    # With 0 as its first size, the loop holds the only copy of the objective that must be compiled.
    found = lax.while_loop(lambda state: state[0] >= 0, attempt, varying_like(jnp.zeros(4), like))
    return found[2], found[3]


def _drift(problem: Problem, system: System, at: PerCell, end: PerCell) -> Scalar:
    """Weighted by both ends, so that a cell counts if the data inform it at either."""
    both = system.weights + score_and_weight(problem.successes, problem.trials, end)[1]
    moments = system.placement.total(jnp.stack([jnp.sum(both * (end - at) ** 2), jnp.sum(both)]))
    return jnp.sqrt(lax.stop_gradient(moments[0] / moments[1]))


def iwls_step(
    problem: Problem, prior: Prior, start: Mode, at: PerCell | None, hold_coef: bool, placement: Placement
) -> Step:
    """Linearise the likelihood at the logits `at` (by default those of `start`) and solve."""
    start_latent = latent(prior, start.alpha, placement)
    start_logit = problem.design @ start.beta + start_latent
    at = start_logit if at is None else at
    score, weights = score_and_weight(problem.successes, problem.trials, at)
    system = build_system(prior, problem.design, weights, problem.ridge, problem.series, placement)
    change = _newton_change(problem, system, start, score + weights * (at - start_logit), hold_coef)
    latent_change = latent(prior, change.alpha, placement)
    logit_change = problem.design @ change.beta + latent_change

    def moved(size: Scalar) -> Mode:
        return Mode(start.alpha + size * change.alpha, start.beta + size * change.beta)

    def loss(size: Scalar) -> Scalar:
        logit = start_logit + size * logit_change
        fit = log_probability(problem.successes, problem.trials, logit)
        penalty = moved(size).alpha * (start_latent + size * latent_change) / 2
        # The `where` keeps XLA from handing these terms to a library that sums them far more slowly.
        total = placement.total(jnp.sum(jnp.where(problem.trials > 0, penalty - fit, penalty)))
        return total + problem.ridge * jnp.sum(moved(size).beta ** 2) / 2

    size, least = _step_length(loss, logit_change)
    return Step(
        system=system,
        newton=moved(1.0),
        mode=moved(size),
        logit=start_logit + size * logit_change,
        loss=least,
        drift=_drift(problem, system, at, start_logit + logit_change),
    )
