"""The paper's sampler: each site in turn is proposed from its prior given the others."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.batching import looped_on_cpu
from jbgp._base.types import Array
from jbgp._kernels.likelihood import log_probability
from jbgp._sampling.noise import Noise
from jbgp._sampling.target import Position, Shared, Target


@looped_on_cpu
def _solve_triangular(upper: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    return jax.scipy.linalg.solve_triangular(upper, right)


def sweep(noise: Noise, target: Target, blocks: Position, shared: Shared) -> tuple[Position, Float[Array, " T"]]:
    """One pass over the sites, in all blocks at once. Needs the dense solver, where Φ is square.

    Row i of the basis's projection is column i of Φ⁻¹: the direction of ξ that moves site i alone. Its
    squared length is that site's prior precision given the others.
    """
    start = target.coordinates(blocks, shared)[0]
    problem = target.problem
    logit = target.logit(*target.latent(blocks, shared)[:2])
    shape = logit.shape[1::-1]

    def visit(xi: jax.Array, site: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
        direction, successes, trials, current, normal, uniform = site
        precision = direction @ direction
        change = normal * lax.rsqrt(precision) - xi @ direction / precision
        gain = log_probability(successes, trials, current + change[:, None])
        acceptance = jnp.exp(jnp.minimum(jnp.sum(gain - log_probability(successes, trials, current), 1), 0.0))
        return xi + jnp.outer(jnp.where(uniform < acceptance, change, 0.0), direction), acceptance

    by_site = (array.swapaxes(0, 1) for array in (problem.successes, problem.trials, logit))
    drawn = noise.normal(*shape), noise.uniform(*shape)
    end, acceptance = lax.scan(visit, jnp.asarray(start), (target.field.transient.projection, *by_site, *drawn))

    head = target.scale.shape[-1]
    change = end - start
    leading = jax.vmap(_solve_triangular)(target.scale, change[:, :head])
    return blocks + change.at[:, :head].set(leading), acceptance.mean(axis=0)
