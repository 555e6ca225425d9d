"""`jbgp.emulate`: the dynamic emulator."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jbgp._base.memory import device_bytes, require_memory
from jbgp._base.precision import namespace, numerics, run
from jbgp._base.pytree import Array, pytree
from jbgp._data.arguments import count, random_key
from jbgp._fitting.model import Model, check_model
from jbgp._kernels.process import Basis
from jbgp._prediction.latent import Draws, Emulator
from jbgp._prediction.predict import read_draws
from jbgp._sampling.posterior import Posterior
from jbgp._sampling.target import Target, whiten
from jbgp._solvers.pivots import pivoted_cholesky

_JOINT_RANK = 256


@pytree
class Paths:
    """What `emulate` returns.

    Attributes:
        p: Probabilities (draws, n_new, steps), each given the earlier `y` of its own path.
        y: Responses of 0 and 1, (draws, n_new, steps).
    """

    p: Array
    y: Array

    @property
    def median_p(self) -> Array:
        """The pointwise median of `p`, (n_new, steps): the paper's emulated series."""
        return namespace(self).median(self.p, axis=0)

    @property
    def median_y(self) -> Array:
        """The pointwise median of `y`, (n_new, steps). A tie gives 0."""
        return (self.y.mean(axis=0) > 0.5).astype(self.y.dtype)

    def __repr__(self) -> str:
        return f"<jbgp.Paths: p and y of shape {self.p.shape}>"


@pytree
class _Part:
    """One GP at the new inputs: its whitened features, and a root of the covariance they leave out."""

    features: Array
    factor: Array
    deviation: Array

    @classmethod
    def of(cls, basis: Basis, inputs: Array, nugget: Array) -> "_Part":
        features, process = basis.features(inputs), basis.process
        floor = process.variance * jnp.finfo(inputs.dtype).eps ** 0.6
        factor, _, remaining = pivoted_cholesky(
            lambda i: process.covariance(inputs, inputs[i][None])[:, 0] - features @ features[i],
            basis.leftover(inputs, features),
            min(len(inputs), _JOINT_RANK),
            floor,
        )
        remaining += nugget
        return cls(features, factor, jnp.where(remaining > floor, jnp.sqrt(jnp.maximum(remaining, floor)), 0.0))

    def draw(self, key: Array, coordinates: Array) -> Array:
        noise = jax.random.normal(key, (len(coordinates), sum(self.factor.shape)))
        joint, separate = jnp.split(noise, [len(self.factor)], axis=1)
        return coordinates @ self.features.T + joint @ self.factor + separate * self.deviation


def _approximate_draws(key: Array, target: Target, number: int) -> Draws:
    block_key, shared_key = jax.random.split(key)
    blocks = jax.random.normal(block_key, (number, *target.mode.shape))
    shared = jax.random.normal(shared_key, (number, len(target.shared)))
    return Draws(target.field, *jax.vmap(target.coordinates)(blocks, shared))


def _posterior_draws(key: Array, draws: Draws, number: int) -> Draws:
    """Every posterior draw is used once before any is used twice."""
    index = jax.random.permutation(key, len(draws.shared))[jnp.arange(number) % len(draws.shared)]
    return Draws(draws.field, draws.transient[index], draws.shared[index])


@functools.partial(jax.jit, static_argnames=("number", "steps"))
def _emulate(emulator: Emulator, source: Target | Draws, inputs: Array, key: Array, number: int, steps: int) -> Paths:
    source_key, lasting_key, path_key = jax.random.split(key, 3)
    if isinstance(source, Target):
        draws = _approximate_draws(source_key, source, number)
    else:
        draws = _posterior_draws(source_key, source, number)
    field, order = draws.field, emulator.terms.order
    v, beta = jnp.split(draws.shared, [emulator.approximation.persistent_rank], axis=1)
    # The mean is linear in the lags: a level, and the effect of each lag.
    unit_lags = jnp.eye(order + 1, order, -1)[None, None]
    means = jnp.einsum("nsm,jm->sjn", emulator.design(inputs, unit_lags)[:, 0], beta)
    level, effects = means[0], means[1:] - means[0]
    if field.persistent is not None:
        level += _Part.of(field.persistent, inputs, 0.0).draw(lasting_key, v)
    transient = _Part.of(field.transient, inputs, field.nugget)
    known = draws.transient.shape[1]

    def advance(lags: Array, step: Array) -> tuple[Array, tuple[Array, Array]]:
        prior_key, noise_key, response_key = jax.random.split(jax.random.fold_in(path_key, step), 3)
        coordinates = lax.cond(
            step < known,
            lambda: draws.transient[:, jnp.minimum(step, known - 1)],
            lambda: jax.random.normal(prior_key, draws.transient[:, 0].shape),
        )
        p = jax.nn.sigmoid(level + jnp.sum(effects * lags, axis=0) + transient.draw(noise_key, coordinates))
        y = jax.random.bernoulli(response_key, p).astype(p.dtype)
        return jnp.concatenate([y[None], lags])[:order], (p, y)

    p, y = lax.scan(advance, jnp.zeros_like(effects), jnp.arange(steps))[1]
    return Paths(jnp.moveaxis(p, 0, -1), jnp.moveaxis(y, 0, -1))


@numerics()
def emulate(
    model: Model,
    X_new: Any,
    key: Any,
    num_draws: int = 1000,
    steps: int | None = None,
    posterior: Posterior | None = None,
) -> Paths:
    """Draw whole new series at new inputs, feeding each response back as the next lag.

    Within a draw the inputs share the coefficients and the GPs. That is exact up to 256 inputs; with
    more, the last of the correlation is dropped and each input's own distribution stays exact.

    Args:
        model: A fitted model.
        X_new: Inputs (n_new, d).
        key: A JAX key or an integer seed.
        num_draws: How many paths to draw at each input.
        steps: Their length; by default T. Past T, Z_t follows its prior.
        posterior: Draws from `sample_posterior`. Without them the Gaussian approximation is drawn from.

    Returns:
        The `Paths`.
    """
    check_model(model)
    inputs = model._training.scaling(model._training.read_inputs(X_new).cells)
    number, steps = count("num_draws", num_draws), model.steps if steps is None else count("steps", steps)
    require_memory(
        8.0 * number * (4 * len(inputs) * steps + 3 * model._approximation.weights.size),
        device_bytes(),
        f"Emulating {number} draws of {len(inputs)} inputs and {steps} steps",
        "Lower num_draws, or emulate fewer rows at a time.",
    )
    source = read_draws(posterior, model) or run(
        whiten, model._training, model._approximation, model._alpha, model._logit, model._report.ridge
    )
    return run(_emulate, Emulator.of(model), source, inputs, random_key(key), number=number, steps=steps)
