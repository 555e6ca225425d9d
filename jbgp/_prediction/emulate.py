"""`jbgp.emulate`: the dynamic emulator."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.memory import device_bytes, require_memory
from jbgp._base.meshes import varying_like
from jbgp._base.precision import namespace, numerics, run
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Count, Data, Inputs, Key, Scalar, Seed
from jbgp._data.arguments import count, random_key
from jbgp._data.cells import Locations
from jbgp._fitting.model import Model, read_model
from jbgp._kernels.process import Leftover
from jbgp._prediction.latent import Emulator
from jbgp._sampling.posterior import Draws, Posterior, read_draws
from jbgp._sampling.target import Target, whiten
from jbgp._solvers.pivots import pivoted_cholesky

_JOINT_RANK = 256

ByDraw: TypeAlias = Float[Array, "draws rows"]
Pasts: TypeAlias = Float[Array, "L draws rows"]


@pytree
class Paths:
    """What `emulate` returns.

    Attributes:
        p: Probabilities (draws, n_new, steps), each given the earlier `y` of its own path.
        y: Responses of 0 and 1, (draws, n_new, steps).
    """

    p: Float[Array, "draws rows steps"]
    y: Float[Array, "draws rows steps"]

    @property
    def median_p(self) -> Float[Array, "rows steps"]:
        """The pointwise median of `p`, (n_new, steps): the paper's emulated series."""
        return namespace(self).median(self.p, axis=0)

    @property
    def median_y(self) -> Float[Array, "rows steps"]:
        """The pointwise median of `y`, (n_new, steps). A tie gives 0."""
        return (self.y.mean(axis=0) > 0.5).astype(self.y.dtype)

    def __repr__(self) -> str:
        return f"<jbgp.Paths: p and y of shape {self.p.shape}>"


@pytree
class _Noise:
    """A root of the covariance that a GP's features leave out at the new inputs: low rank, plus a diagonal."""

    factor: Float[Array, "rank rows"]
    deviation: Float[Array, " rows"]

    @classmethod
    def of(cls, leftover: Leftover, nugget: Scalar = 0.0) -> "_Noise":
        floor = leftover.process.variance * jnp.finfo(leftover.inputs.dtype).eps ** 0.6
        rank = min(len(leftover.inputs), _JOINT_RANK)
        factor, _, remaining = pivoted_cholesky(leftover.column, leftover.variance, rank, floor)
        remaining += nugget
        return cls(factor, jnp.where(remaining > floor, jnp.sqrt(jnp.maximum(remaining, floor)), 0.0))

    def draw(self, key: Key, number: int) -> Float[Array, "{number} rows"]:
        noise = jax.random.normal(key, (number, sum(self.factor.shape)))
        joint, separate = jnp.split(noise, [len(self.factor)], axis=1)
        return joint @ self.factor + separate * self.deviation


def _approximate_draws(key: Key, target: Target, number: int) -> Draws:
    block_key, shared_key = jax.random.split(key)
    blocks = jax.random.normal(block_key, (number, *target.mode.shape))
    shared = jax.random.normal(shared_key, (number, len(target.shared)))
    return Draws(target.field, *jax.vmap(target.coordinates)(blocks, shared))


def _posterior_draws(key: Key, draws: Draws, number: int) -> Draws:
    """Every posterior draw is used once before any is used twice."""
    index = jax.random.permutation(key, len(draws.shared))[jnp.arange(number) % len(draws.shared)]
    return Draws(draws.field, draws.transient[index], draws.shared[index])


def _shared_logit(emulator: Emulator, draws: Draws, inputs: Inputs, key: Key) -> Callable[[Count, Pasts], ByDraw]:
    """The mean plus the effects in each draw, as a function of the step and the past."""
    field, order = draws.field, emulator.terms.order
    v, beta = jnp.split(draws.shared, [field.rank], axis=1)
    # The mean is linear in the lags: a level, and a slope for each lag.
    means = jnp.einsum("nsm,jm->sjn", emulator.terms_at(inputs, jnp.eye(order + 1, order, -1)[None, None])[:, 0], beta)
    level, slopes = means[0], means[1:] - means[0]
    for effect in field.effects:
        level, key = level + _Noise.of(effect.leftover(inputs)).draw(key, len(v)), jax.random.fold_in(key, 1)

    def effects(step: Count, lags: Pasts) -> ByDraw:
        features = field.features(Locations(inputs, jnp.full(1, step, inputs.dtype), lags.T[None]))[0]
        return v @ features[:, 0].T if features.shape[1] == 1 else jnp.einsum("njr,jr->jn", features, v)

    if any(effect.varies for effect in field.effects):
        return lambda step, lags: level + jnp.sum(slopes * lags, axis=0) + effects(step, lags)
    level += effects(0, jnp.zeros_like(slopes))
    return lambda _, lags: level + jnp.sum(slopes * lags, axis=0)


@functools.partial(jax.jit, static_argnames=("number", "steps"))
def _emulate(emulator: Emulator, source: Target | Draws, inputs: Inputs, key: Key, number: int, steps: int) -> Paths:
    source_key, shared_key, path_key = jax.random.split(key, 3)
    if isinstance(source, Target):
        draws = _approximate_draws(source_key, source, number)
    else:
        draws = _posterior_draws(source_key, source, number)
    shared_logit, order = _shared_logit(emulator, draws, inputs, shared_key), emulator.terms.order
    leftover, known = draws.field.transient.leftover(inputs), draws.transient.shape[1]
    noise = _Noise.of(leftover, draws.field.nugget)

    def advance(lags: Pasts, step: Count) -> tuple[Pasts, tuple[ByDraw, ByDraw]]:
        prior_key, noise_key, response_key = jax.random.split(jax.random.fold_in(path_key, step), 3)
        coordinates = lax.cond(
            step < known,
            lambda: draws.transient[:, jnp.minimum(step, known - 1)],
            lambda: jax.random.normal(prior_key, draws.transient[:, 0].shape),
        )
        p = jax.nn.sigmoid(shared_logit(step, lags) + coordinates @ leftover.features.T + noise.draw(noise_key, number))
        y = jax.random.bernoulli(response_key, p).astype(p.dtype)
        return jnp.concatenate([y[None], lags])[:order], (p, y)

    start: Pasts = varying_like(jnp.zeros((order, number, len(inputs))), inputs, draws)
    p, y = lax.scan(advance, start, jnp.arange(steps))[1]
    return Paths(jnp.moveaxis(p, 0, -1), jnp.moveaxis(y, 0, -1))


@numerics()
def emulate(
    model: Model,
    X_new: Data,
    key: Seed,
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
    fitted = read_model(model)
    inputs = fitted.training.scaling(fitted.training.read_inputs(X_new).cells)
    number, steps = count("num_draws", num_draws), model.steps if steps is None else count("steps", steps)
    require_memory(
        8.0 * number * (4 * len(inputs) * steps + 3 * fitted.approximation.weights.size),
        device_bytes(),
        f"Emulating {number} draws of {len(inputs)} inputs and {steps} steps",
        "Lower num_draws, or emulate fewer rows at a time.",
    )
    source = read_draws(posterior, fitted) or run(
        whiten, fitted.training, fitted.approximation, fitted.alpha, fitted.logit, fitted.report.ridge
    )
    return run(_emulate, Emulator.of(fitted), source, inputs, random_key(key), number=number, steps=steps)
