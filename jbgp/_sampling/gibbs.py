"""One Metropolis-within-Gibbs transition of one chain: every time block, the shared unknowns, any intercepts."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jbgp._base.types import Array, Count
from jbgp._sampling import hamiltonian, single_site
from jbgp._sampling.hamiltonian import Point
from jbgp._sampling.noise import Noise
from jbgp._sampling.target import Target

SAMPLERS = ("block", "single_site")
_FIRST_STEP_SIZE = 0.6


class Chain(NamedTuple):
    """The state of a chain.

    `step_size` and `acceptance` have an entry for each block, then one for the shared unknowns.

    The energy at `blocks` is known only once a transition has moved them, and nothing else since.
    """

    iteration: Int[Array, "*chains"]
    blocks: Point
    shared: Float[Array, "*chains sampled"]
    step_size: Float[Array, "*chains updates"]
    acceptance: Float[Array, "*chains updates"]
    series: Float[Array, "*chains slots 1"]  # the intercepts' coordinates
    series_step_size: Float[Array, "*chains slots"]


def _slots(target: Target) -> int:
    """Count the intercepts, padding included."""
    return 0 if target.intercepts is None else target.intercepts.mode.size


def start_chain(normal: Callable[[tuple[int, ...]], Array], target: Target) -> Chain:
    """Start from a draw of the Gaussian approximation, so that chains begin apart. `normal` takes a shape."""
    blocks = normal(target.block_shape)
    shared = normal(target.shared_root.shape[1:])
    series = normal((_slots(target), 1))
    return Chain(
        iteration=np.zeros((), int),
        blocks=Point.at(blocks),
        shared=shared,
        step_size=np.full(len(blocks) + 1, _FIRST_STEP_SIZE),
        acceptance=np.ones(len(blocks) + 1),
        series=series,
        series_step_size=np.full(len(series), _FIRST_STEP_SIZE),
    )


def words_needed(target: Target, sampler: str) -> int:
    """Count the random words that the `Noise` of one transition must hold."""
    if sampler == "block":
        for_blocks = hamiltonian.words_needed(*target.block_shape)
    else:
        for_blocks = 2 * math.prod(target.problem.trials.shape[:2])
    for_shared = hamiltonian.words_needed(1, target.shared_root.shape[1])
    return for_blocks + for_shared + hamiltonian.words_needed(_slots(target), 1)


def _tuned(chain: Chain, step_size: Float[Array, " k"], acceptance: Float[Array, " k"], num_warmup: Count) -> Array:
    """Adapt step sizes during the warm-up, and keep them after it."""
    return jnp.where(chain.iteration < num_warmup, hamiltonian.adapt(step_size, acceptance, chain.iteration), step_size)


def _move_intercepts(noise: Noise, chain: Chain, target: Target, num_warmup: Count) -> Chain:
    """Update the intercepts. Given the rest they are independent, so each is accepted or rejected alone."""
    energy = target.series_energy(chain.blocks.position, chain.shared)
    step_size = chain.series_step_size
    point, acceptance = hamiltonian.update(noise, energy, Point.at(chain.series), step_size)
    return chain._replace(series=point.position, series_step_size=_tuned(chain, step_size, acceptance, num_warmup))


def transition(noise: Noise, chain: Chain, target: Target, num_warmup: Count, sampler: str) -> Chain:
    """Update the blocks given the rest, then the shared unknowns, and then any intercepts."""
    shared = chain.shared
    target = target.at(chain.series)
    shared_acceptance: Array = jnp.ones(1)
    if sampler == "block":
        # If only the blocks ever move, the last transition has left their energy.
        known = (chain.iteration > 0) & (shared.size + _slots(target) == 0)
        blocks, acceptance = hamiltonian.update(
            noise, lambda x: target.energy(x, shared)[0], chain.blocks, chain.step_size[:-1], known
        )
    else:
        position, acceptance = single_site.sweep(noise, target, chain.blocks.position, shared)
        blocks = Point.at(position)

    if shared.size:

        def energy(x: Float[Array, "1 sampled"]) -> Float[Array, "1"]:
            by_block, prior = target.energy(blocks.position, x[0])
            return (by_block.sum() + prior)[None]

        point, shared_acceptance = hamiltonian.update(noise, energy, Point.at(shared[None]), chain.step_size[-1:])
        shared = point.position[0]

    acceptance = jnp.concatenate([acceptance, shared_acceptance])
    step_size = _tuned(chain, chain.step_size, acceptance, num_warmup)
    chain = chain._replace(blocks=blocks, shared=shared, step_size=step_size, acceptance=acceptance)
    if target.intercepts is not None:
        chain = _move_intercepts(noise, chain, target, num_warmup)
    return chain._replace(iteration=chain.iteration + 1)
