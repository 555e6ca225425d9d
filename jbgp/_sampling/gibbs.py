"""One Metropolis-within-Gibbs transition of one chain: every time block, then the shared unknowns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbgp._base.pytree import Array
from jbgp._sampling import hamiltonian, single_site
from jbgp._sampling.hamiltonian import Point
from jbgp._sampling.target import Target

SAMPLERS = ("block", "single_site")


class Chain(NamedTuple):
    """`step_size` and `acceptance` have one entry for each block, then one for the shared unknowns."""

    key: Array
    iteration: Array
    blocks: Point
    shared: Array
    step_size: Array
    acceptance: Array


def block_point(target: Target, blocks: Array, shared: Array) -> Point:
    return hamiltonian.evaluate(lambda x: target.energy(x, shared)[0], blocks)


def start_chain(key: Array, target: Target) -> Chain:
    """Start from a draw of the Gaussian approximation, so that chains begin apart."""
    key, block_key, shared_key = jax.random.split(key, 3)
    shared = jax.random.normal(shared_key, target.shared_root.shape[1:])
    blocks = block_point(target, jax.random.normal(block_key, target.block_shape), shared)
    ones = jnp.ones(len(target.mode) + 1)
    return Chain(key, jnp.zeros((), int), blocks, shared, 0.6 * ones, ones)


def transition(chain: Chain, target: Target, num_warmup: Array, sampler: str) -> Chain:
    key, block_key, shared_key = jax.random.split(chain.key, 3)
    shared, shared_acceptance = chain.shared, jnp.ones(1)
    if sampler == "block":
        blocks, acceptance = hamiltonian.update(
            block_key, lambda x: target.energy(x, shared)[0], chain.blocks, chain.step_size[:-1]
        )
    else:
        position, acceptance = single_site.sweep(block_key, target, chain.blocks.position, shared)
        blocks = Point(position, chain.blocks.excess, chain.blocks.gradient)

    if shared.size:

        def energy(x: Array) -> Array:
            by_block, prior = target.energy(blocks.position, x[0])
            return (by_block.sum() + prior)[None]

        point = hamiltonian.evaluate(energy, shared[None])
        point, shared_acceptance = hamiltonian.update(shared_key, energy, point, chain.step_size[-1:])
        shared = point.position[0]
        blocks = block_point(target, blocks.position, shared)

    acceptance = jnp.concatenate([acceptance, shared_acceptance])
    tuned = hamiltonian.adapt(chain.step_size, acceptance, chain.iteration)
    step_size = jnp.where(chain.iteration < num_warmup, tuned, chain.step_size)
    return Chain(key, chain.iteration + 1, blocks, shared, step_size, acceptance)
