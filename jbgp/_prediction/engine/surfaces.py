"""Draws of all that the emulator does not know of η, at some inputs. They may be random, or fixed once and for all.

Fixed surfaces come in pairs whose errors are opposite, so an average over them has no error of first order. Every input
gets the same ones, so that average is smooth in the inputs, and does not depend on which others are predicted too.

A field is not padded in a traced call. Normals are drawn for its `padding` all the same, so that traced and concrete
calls get the same surfaces.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.arithmetic import smooth_root
from jbgp._base.types import Array, Count, Inputs, Key, Scalar
from jbgp._effects.omitted import Omitted
from jbgp._iteration.approximation import Approximation
from jbgp._kernels.process import Leftover
from jbgp._prediction.emulator import Emulator, pad_steps
from jbgp._sampling.posterior import Draws
from jbgp._sampling.target import Target
from jbgp._solvers.pivots import pivoted_cholesky

_JOINT_RANK = 256  # Draws at up to so many inputs have their exact joint distribution.
_PURPOSES = 16  # of the fixed normals of one output


class Surfaces(NamedTuple):
    """One surface for each draw, at the centre of any ensemble. It lives within one trace."""

    shared: Any  # the shared unknowns u, (draws, k)
    omitted: list[tuple[Omitted, Any]]  # what each effect's features leave out, with its modes' coefficients
    transient: Any = None  # any Z_t with any nugget, (steps, draws, rows)
    fresh: Any = None  # the variance of any part of η that each path draws anew, (steps, rows)
    known: int = 0  # how many first steps have the training runs' Z_t
    first_node: Any = 0.5  # where to begin allotting the nodes of any ensemble


def _by_step(omitted: Omitted, copies: Float[Array, "rows B M draws"]) -> tuple[Omitted, Array]:
    """Pair what an effect leaves out with the coefficients of its modes, as (steps, draws, rows, modes)."""
    return omitted, omitted.by_mode(copies).transpose(1, 3, 0, 2)


def _paired_normals(purpose: int, count: int, pairs: int) -> Float[np.ndarray, "{count} draws"]:
    """Give so many standard normals for each surface. The second of each pair is the opposite of the first.

    Each has a variance of exactly 1, and a larger `count` extends a smaller.
    """
    normals = np.random.default_rng(purpose).standard_normal((count, pairs))
    normals /= np.sqrt(np.mean(normals**2, axis=1, keepdims=True))
    return np.hstack([normals, -normals])


def _shared_normals(purpose: int, count: int, pairs: int) -> Float[np.ndarray, "{count} draws"]:
    """Give such normals for the shared unknowns, made as nearly uncorrelated as their number allows."""
    left, _, right = np.linalg.svd(_paired_normals(purpose, count, pairs)[:, :pairs], full_matrices=False)
    normals = np.sqrt(max(count, pairs)) * left @ right
    return np.hstack([normals, -normals])


def _fixed_unknowns(
    emulator: Emulator, draws: Draws | None, inputs: Inputs, known: int, pairs: int
) -> tuple[Float[Array, "draws k"], Float[Array, "rows known draws"], Float[Array, "rows known"]]:
    """Give each surface's shared unknowns, and the mean and the variance that they leave for Z_t.

    They come evenly from any posterior `draws`, and otherwise from the Gaussian approximation.
    """
    if draws is None:
        fit = emulator.approximation
        mean, coupling, variance = fit.transient_at(inputs, known)
        count = len(fit.shared)
        normals = _shared_normals(_PURPOSES * emulator.memory.place, count + fit.field.padding, pairs)
        errors = fit.root @ normals[:count]
        return fit.shared + errors.T, mean[..., None] - coupling @ errors, variance
    chosen = np.arange(2 * pairs) * len(draws.shared) // (2 * pairs)
    leftover = draws.field.transient.leftover(inputs)
    mean = jnp.einsum("nr,jtr->ntj", leftover.features, draws.transient[chosen, :known])
    return draws.shared[chosen], mean, jnp.broadcast_to(leftover.variance[:, None], mean.shape[:2])


def fixed_surfaces(
    emulator: Emulator, draws: Draws | None, inputs: Inputs, steps: int, pairs: int, same_z: bool
) -> Surfaces:
    """Give so many pairs of surfaces. Without `same_z`, Z_t and the nugget are no part of one, but a path's noise."""
    field = emulator.field
    known = emulator.known_steps(steps, same_z)
    purpose = _PURPOSES * emulator.memory.place
    shared, mean, variance = _fixed_unknowns(emulator, draws, inputs, known, pairs)
    omitted = []
    for place, effect in enumerate(field.effects):
        own = effect.omitted(inputs, steps)
        shape = own.scale.shape[1:]
        normals = _paired_normals(purpose + 2 + place, math.prod(shape), pairs).reshape(*shape, -1)
        omitted.append(_by_step(own, smooth_root(own.over_inputs.variance)[:, None, None, None] * normals))
    if field.each_step == "nothing":
        return Surfaces(shared, omitted)
    prior = field.transient.process.diagonal(inputs)[:, None]
    variance = jnp.where(jnp.arange(steps) < known, pad_steps(variance, steps), prior) + field.nugget
    if not same_z:
        return Surfaces(shared, omitted, fresh=variance.T)
    transient = pad_steps(mean, steps) + smooth_root(variance)[..., None] * _paired_normals(purpose + 1, steps, pairs)
    return Surfaces(shared, omitted, transient.transpose(1, 2, 0), known=known)


class _Noise(NamedTuple):
    """A root of the covariance that a GP's features leave out at the new inputs: a low rank, plus any diagonal."""

    factor: Any  # (rank, rows)
    deviation: Any  # (rows,), or None

    @classmethod
    def of(cls, leftover: Leftover, nugget: Scalar | None = None) -> "_Noise":
        """Factor that covariance. Whatever the rank leaves joins the diagonal, so each input's variance is exact."""
        floor = leftover.process.variance * jnp.finfo(leftover.inputs.dtype).eps ** 0.6
        rank = min(len(leftover.inputs), _JOINT_RANK)
        factor, _, remaining = pivoted_cholesky(leftover.column, leftover.variance, rank, floor)
        if nugget is not None:
            remaining += nugget
        elif rank == len(leftover.inputs):
            return cls(factor, None)
        return cls(factor, jnp.where(remaining > floor, smooth_root(remaining), 0.0))

    def draw(self, key: Key, number: int) -> Float[Array, "{number} rows"]:
        """Draw so many times at all the inputs."""
        if self.deviation is None:
            return jax.random.normal(key, (number, len(self.factor))) @ self.factor
        normals = jax.random.normal(key, (number, sum(self.factor.shape)))
        joint, separate = jnp.split(normals, [len(self.factor)], axis=1)
        return joint @ self.factor + separate * self.deviation


def _random_unknowns(key: Key, source: Approximation | Target | Draws, number: int) -> Draws:
    """Draw the coordinates of Z_t and the shared unknowns, unless the `source` is so many draws already.

    An `Approximation` serves a model without Z_t, which has no blocks to whiten.
    """
    if isinstance(source, Draws):
        return source
    block_key, shared_key = jax.random.split(key)
    count = len(source.shared)
    shared = jax.random.normal(shared_key, (number, count + source.field.padding))[:, :count]
    if isinstance(source, Approximation):
        return Draws(source.field, jnp.zeros((number, *source.weights.shape)), source.shared + shared @ source.root.T)
    blocks = jax.random.normal(block_key, (number, *source.mode.shape))
    return Draws(source.field, *jax.vmap(source.coordinates)(blocks, shared))


def _random_transient(
    key: Key, draws: Draws, inputs: Inputs, steps: int, known: int
) -> Float[Array, "{steps} draws rows"]:
    """Draw Z_t with any nugget. After the `known` steps, its coordinates follow their prior."""
    leftover = draws.field.transient.leftover(inputs)
    noise = _Noise.of(leftover, draws.field.nugget)
    number, fitted_steps, rank = draws.transient.shape

    def at(step: Count) -> Float[Array, "draws rows"]:
        prior_key, leftover_key = jax.random.split(jax.random.fold_in(key, step))
        coordinates = jnp.asarray(draws.transient)[:, jnp.minimum(step, fitted_steps - 1)]
        if steps > known:
            coordinates = jnp.where(step < known, coordinates, jax.random.normal(prior_key, (number, rank)))
        return coordinates @ leftover.features.T + noise.draw(leftover_key, number)

    return jax.lax.map(at, jnp.arange(steps))


def random_surfaces(
    key: Key,
    emulator: Emulator,
    source: Target | Draws | None,
    inputs: Inputs,
    steps: int,
    number: int,
    same_z: bool = True,
) -> Surfaces:
    """Draw so many surfaces, jointly at all the inputs. A model without Z_t needs no `source` but its emulator."""
    source_key, transient_key, node_key, *omitted_keys = jax.random.split(key, 3 + len(emulator.field.effects))
    draws = _random_unknowns(source_key, emulator.approximation if source is None else source, number)
    omitted = []
    for effect, own_key in zip(draws.field.effects, omitted_keys, strict=True):
        own = effect.omitted(inputs, steps)
        shape = (len(inputs), *own.scale.shape[1:], number)
        omitted.append(_by_step(own, _Noise.of(own.over_inputs).draw(own_key, math.prod(shape[1:])).T.reshape(shape)))
    has_transient = emulator.field.each_step != "nothing"
    known = emulator.known_steps(steps, same_z)
    return Surfaces(
        draws.shared,
        omitted,
        transient=_random_transient(transient_key, draws, inputs, steps, known) if has_transient else None,
        known=known,
        first_node=0.0 if emulator.ensemble is None else jax.random.uniform(node_key),
    )
