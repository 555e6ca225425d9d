"""One Metropolis-within-Gibbs transition of one chain: every time block, the shared unknowns, any intercepts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, Shaped

from jbgp._base.types import Array, Count, Key
from jbgp._sampling import hamiltonian, single_site
from jbgp._sampling.hamiltonian import Point
from jbgp._sampling.target import Position, Shared, Target

SAMPLERS = ("block", "single_site")


class Chain(NamedTuple):
    """`step_size` and `acceptance` have one entry for each block, then one for the shared unknowns."""

    key: Shaped[jax.Array, "*chains"]
    iteration: Int[Array, "*chains"]
    blocks: Point
    shared: Float[Array, "*chains sampled"]
    step_size: Float[Array, "*chains updates"]
    acceptance: Float[Array, "*chains updates"]
    series: Float[Array, "*chains slots 1"]  # the intercepts' coordinates
    series_step_size: Float[Array, "*chains slots"]


def block_point(target: Target, blocks: Position, shared: Shared) -> Point:
    return hamiltonian.evaluate(lambda x: target.energy(x, shared)[0], blocks)


def start_chain(key: Key, target: Target) -> Chain:
    """Start from a draw of the Gaussian approximation, so that chains begin apart."""
    key, block_key, shared_key = jax.random.split(key, 3)
    shared = jax.random.normal(shared_key, target.shared_root.shape[1:])
    slots = 0 if target.intercepts is None else target.intercepts.mode.size
    series = jax.random.normal(jax.random.fold_in(shared_key, 1), (slots, 1)) if slots else jnp.zeros((0, 1))
    blocks = block_point(target.at(series), jax.random.normal(block_key, target.block_shape), shared)
    ones = jnp.ones(len(target.mode) + 1)
    return Chain(key, jnp.zeros((), int), blocks, shared, 0.6 * ones, ones, series, jnp.full(slots, 0.6))


def _tuned(chain: Chain, step_size: Float[Array, " k"], acceptance: Float[Array, " k"], num_warmup: Count) -> Array:
    return jnp.where(chain.iteration < num_warmup, hamiltonian.adapt(step_size, acceptance, chain.iteration), step_size)


def _move_intercepts(key: Key, chain: Chain, target: Target, num_warmup: Count) -> Chain:
    """Given the rest they are independent, so each is accepted or rejected alone."""
    energy, step_size = target.series_energy(chain.blocks.position, chain.shared), chain.series_step_size
    point, acceptance = hamiltonian.update(key, energy, hamiltonian.evaluate(energy, chain.series), step_size)
    return chain._replace(
        blocks=block_point(target.at(point.position), chain.blocks.position, chain.shared),
        series=point.position,
        series_step_size=_tuned(chain, step_size, acceptance, num_warmup),
    )


def transition(chain: Chain, target: Target, num_warmup: Count, sampler: str) -> Chain:
    key, block_key, shared_key = jax.random.split(chain.key, 3)
    shared, target = chain.shared, target.at(chain.series)
    shared_acceptance: Array = jnp.ones(1)
    if sampler == "block":
        blocks, acceptance = hamiltonian.update(
            block_key, lambda x: target.energy(x, shared)[0], chain.blocks, chain.step_size[:-1]
        )
    else:
        position, acceptance = single_site.sweep(block_key, target, chain.blocks.position, shared)
        blocks = Point(position, chain.blocks.excess, chain.blocks.gradient)

    if shared.size:

        def energy(x: Float[Array, "1 sampled"]) -> Float[Array, "1"]:
            by_block, prior = target.energy(blocks.position, x[0])
            return (by_block.sum() + prior)[None]

        point = hamiltonian.evaluate(energy, shared[None])
        point, shared_acceptance = hamiltonian.update(shared_key, energy, point, chain.step_size[-1:])
        shared = point.position[0]
        blocks = block_point(target, blocks.position, shared)

    acceptance = jnp.concatenate([acceptance, shared_acceptance])
    step_size = _tuned(chain, chain.step_size, acceptance, num_warmup)
    chain = chain._replace(key=key, blocks=blocks, shared=shared, step_size=step_size, acceptance=acceptance)
    if target.intercepts is not None:
        chain = _move_intercepts(jax.random.fold_in(shared_key, 2), chain, target, num_warmup)
    return chain._replace(iteration=chain.iteration + 1)
