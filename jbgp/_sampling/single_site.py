"""The paper's sampler: each site in turn is proposed from its prior given the others."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.batching import looped_on_cpu
from jbgp._base.types import Array
from jbgp._sampling.noise import Noise
from jbgp._sampling.target import Position, Shared, Target


@looped_on_cpu
def _solve_triangular(upper: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve one block's upper-triangular system."""
    return jax.scipy.linalg.solve_triangular(upper, right)


def sweep(noise: Noise, target: Target, blocks: Position, shared: Shared) -> tuple[Position, Float[Array, " T"]]:
    """Make one pass over the sites, in all blocks at once. It needs the dense solver, where Φ is square.

    Row i of the basis's projection is column i of Φ⁻¹: the direction of ξ that moves site i alone. Its
    squared length is that site's prior precision given the others.
    """
    problem = target.problem
    start, _ = target.coordinates(blocks, shared)
    latent, u, _ = target.latent(blocks, shared)
    eta = target.eta(latent, u)
    steps, sites, _ = eta.shape

    def visit(xi: jax.Array, site: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
        direction, totals, trials, current, response, normal, uniform = site
        precision = direction @ direction
        change = normal * lax.rsqrt(precision) - xi @ direction / precision
        log_density = functools.partial(response.log_density, totals, trials)
        gain = jnp.sum(log_density(current + change[:, None]) - log_density(current), axis=1)
        acceptance = jnp.exp(jnp.minimum(gain, 0.0))
        return xi + jnp.outer(jnp.where(uniform < acceptance, change, 0.0), direction), acceptance

    by_site = jax.tree.map(lambda x: x.swapaxes(0, 1), (problem.totals, problem.trials, eta, problem.response))
    drawn = noise.normal(sites, steps), noise.uniform(sites, steps)
    end, acceptance = lax.scan(visit, jnp.asarray(start), (target.field.transient.projection, *by_site, *drawn))

    # The chain keeps whitened coordinates, so the change in ξ is taken back to those.
    head = target.scale.shape[-1]
    change = end - start
    leading = jax.vmap(_solve_triangular)(target.scale, change[:, :head])
    return blocks + change.at[:, :head].set(leading), acceptance.mean(axis=0)
