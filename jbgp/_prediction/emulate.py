"""`jbgp.emulate`: the dynamic emulator."""

import functools
import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jbgp._base.devices import cached_on_device
from jbgp._base.memory import device_bytes, require_memory
from jbgp._base.meshes import varying_like
from jbgp._base.precision import has_tracer, is_traced, launch, namespace, numerics, run
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Count, Data, Key, Scalar, Seed
from jbgp._data.arguments import count, random_key
from jbgp._data.cells import lag_patterns
from jbgp._data.covariates import Points
from jbgp._data.past import Past
from jbgp._data.responses import Responses
from jbgp._fitting.model import Model, read_model
from jbgp._iteration.ensemble import Ensemble
from jbgp._kernels.lag_modes import mode_count
from jbgp._kernels.lag_states import check_recursion
from jbgp._kernels.logit_normal import expectation
from jbgp._kernels.process import Leftover, smooth_root
from jbgp._prediction.history import read_history
from jbgp._prediction.latent import Emulator
from jbgp._prediction.series import grid_size, history_scores, normal_grid
from jbgp._prediction.walk import ByDraw, Pasts, after_each_pattern, walk
from jbgp._record.fitted import Fitted
from jbgp._reporting.dynamics import warn_of_forecast
from jbgp._sampling.posterior import Draws, Posterior, read_draws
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
        return cls(factor, jnp.where(remaining > floor, smooth_root(remaining), 0.0))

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


def _shared_logit(
    emulator: Emulator, draws: Draws, points: Points, steps: int, key: Key
) -> Callable[[Count, Pasts], ByDraw]:
    """The mean plus the effects in each draw, as a function of the step and the past."""
    field = draws.field
    inputs = points.inputs
    order = emulator.terms.order
    number = len(draws.shared)
    v, beta = jnp.split(draws.shared, [field.rank], axis=1)
    # The mean is linear in the lags: a level at each step, and a slope for each lag.
    terms = emulator.terms_at(points, jnp.eye(order + 1, order, -1)[None, None])
    means = jnp.einsum("nsm,jm->sjn", terms[:, 0], beta)
    change = terms[:, :, 0] - terms[:, :1, 0]
    omitted = []
    for effect in field.effects:
        part = effect.omitted(inputs, steps)
        shape = (len(inputs), *part.scale.shape[1:], number)
        copies = _Noise.of(part.over_inputs).draw(key, math.prod(shape[1:])).T.reshape(shape)
        omitted.append((part.over_lags, part.by_mode(copies).transpose(1, 3, 0, 2)))
        key = jax.random.fold_in(key, 1)

    def effects(step: Count, lags: Pasts) -> ByDraw:
        by_cell = jnp.moveaxis(lags, 0, -1)
        rest = sum(jnp.sum(modes(by_cell) * drawn[step % len(drawn)], axis=-1) for modes, drawn in omitted)
        return rest + field.times_draws(inputs, jnp.asarray(step, inputs.dtype), by_cell, v)

    level = means[0]
    slopes = means[1:] - means[0]
    level += 0.0 if field.varying else effects(0, jnp.zeros_like(slopes))

    def logit(step: Count, lags: Pasts) -> ByDraw:
        mean = level + jnp.sum(slopes * lags, axis=0) + (beta @ change[:, step].T if change.shape[1] > 1 else 0.0)
        return mean + effects(step, lags) if field.varying else mean

    return logit


def _at_nodes(
    emulator: Emulator, ensemble: Ensemble, points: Points, steps: int, nodes: Int[Array, " draws"]
) -> Callable[[Count, Pasts, ByDraw], ByDraw]:
    """What turns the logits drawn at the centre into those at each draw's node, given the step and the past."""
    order = emulator.terms.order
    varying = emulator.approximation.field.varying
    probes = lag_patterns(order) if varying else np.eye(order + 1, order, -1)
    offsets = emulator.node_offsets(ensemble, points, probes[None, None], steps).transpose(1, 2, 3, 0)

    def moved(step: Count, lags: Pasts, logit: ByDraw) -> ByDraw:
        # Unless an effect varies, the logit is linear in the lags.
        matches = (lags == probes[..., None, None]).all(axis=1)
        weights = matches if varying else jnp.concatenate([1 - lags.sum(axis=0, keepdims=True), lags])
        return ensemble.widening**0.5 * logit + jnp.sum(weights * offsets[step][:, nodes], axis=0)

    return moved


def _learnt_intercepts(
    key: Key, deviation: Scalar, logit: Callable[[Count, Pasts], ByDraw], like: Pasts, history: Responses, past: Past
) -> ByDraw:
    """For each path, a draw given the history and that path's own logits."""
    every = lax.map(lambda step: after_each_pattern(functools.partial(logit, step), like), jnp.arange(history.steps))
    nodes, log_prior = normal_grid(grid_size(history.steps))

    def log_likelihood(node: Scalar) -> ByDraw:
        chance = jax.nn.sigmoid(lax.stop_gradient(every.swapaxes(0, 1) + deviation * node))
        return history_scores(chance, history, past)[1].sum(axis=(1, 2)).T

    node_key, jitter_key = jax.random.split(key)
    chosen = jax.random.categorical(node_key, lax.map(log_likelihood, nodes) + log_prior[:, None, None], axis=0)
    between = chosen + jax.random.uniform(jitter_key, chosen.shape) - 0.5
    return deviation * (float(nodes[0]) + float(nodes[1] - nodes[0]) * between)


@functools.partial(jax.jit, static_argnames=("number", "gaps", "learn"))
def _emulate(
    emulator: Emulator,
    source: Target | Draws,
    points: Points,
    history: Responses,
    key: Key,
    number: int,
    gaps: bool,
    learn: bool,
) -> Paths:
    source_key, shared_key, path_key = jax.random.split(key, 3)
    if isinstance(source, Target):
        draws = _approximate_draws(source_key, source, number)
    else:
        draws = _posterior_draws(source_key, source, number)
    past = emulator.terms.past
    steps = history.steps
    known = draws.transient.shape[1]
    shared_logit = _shared_logit(emulator, draws, points, steps, shared_key)
    inputs = points.inputs
    leftover = draws.field.transient.leftover(inputs)
    noise = _Noise.of(leftover, draws.field.nugget)
    moved = None
    ensemble = emulator.ensemble
    if ensemble is not None:
        nodes = ensemble.allot(number, jax.random.uniform(jax.random.fold_in(path_key, steps + 2)))
        moved = _at_nodes(emulator, ensemble, points, steps, nodes)

    def typical_logit(step: Count, lags: Pasts) -> ByDraw:
        prior_key, noise_key, _ = jax.random.split(jax.random.fold_in(path_key, step), 3)
        coordinates = lax.cond(
            step < known,
            lambda: draws.transient[:, jnp.minimum(step, known - 1)],
            lambda: jax.random.normal(prior_key, draws.transient[:, 0].shape),
        )
        logit = shared_logit(step, lags) + (coordinates @ leftover.features.T + noise.draw(noise_key, number))
        logit = logit if moved is None else moved(step, lags, logit)
        return past.absorb(logit[..., None], jnp.moveaxis(lags, 0, -1)[:, :, None])[..., 0]

    def response_key(step: Count) -> Key:
        return jax.random.split(jax.random.fold_in(path_key, step), 3)[2]

    start = varying_like(jnp.full((past.order, number, len(inputs)), past.before), inputs, draws)
    intercepts: Array | float = 0.0
    variance = emulator.approximation.field.series_variance
    if variance is not None:
        own_key = jax.random.fold_in(path_key, steps + 1)
        deviation = jnp.sqrt(variance)
        if learn:
            intercepts = _learnt_intercepts(own_key, deviation, typical_logit, start, history, past)
        else:
            intercepts = deviation * jax.random.normal(own_key, start.shape[1:])

    def chance(step: Count, lags: Pasts) -> ByDraw:
        return jax.nn.sigmoid(typical_logit(step, lags) + intercepts)

    def before(lags: Pasts) -> ByDraw:
        """Averaged over a new Z_t."""
        return expectation(shared_logit(0, lags) + intercepts, leftover.process.diagonal(inputs) + draws.field.nugget)

    p, y = walk(chance, response_key, start, history, before if past.stationary else None, gaps)
    return Paths(jnp.moveaxis(p, 0, -1), jnp.moveaxis(y, 0, -1))


def _whitened(fitted: Fitted, traced: bool) -> Target:
    """The Gaussian approximation, ready to be drawn from. A concrete one stays on the device for the next call."""
    arrays = fitted.training, fitted.approximation, fitted.alpha, fitted.logit, fitted.report.ridge
    return run(whiten, *arrays) if traced else cached_on_device(fitted, "whitened", lambda: launch(whiten, *arrays))


def _has_gaps(history: Responses) -> bool:
    """Whether an observed response may follow a missing one."""
    return has_tracer(history) or bool(np.any(np.diff(history.trials, axis=-1) > 0))


@numerics()
def emulate(
    model: Model,
    X_new: Data,
    key: Seed,
    num_draws: int = 1000,
    steps: int | None = None,
    posterior: Posterior | None = None,
    *,
    history: Data | None = None,
    covariates: Mapping[str, Data] | None = None,
) -> Paths:
    """Draw whole series at new inputs, feeding each response back as the next lag.

    Within a draw the inputs share the coefficients and the GPs. That is exact up to 256 inputs; with
    more, the last of the correlation is dropped and each input's own distribution stays exact. Each path has its
    own series effect.

    Args:
        model: A fitted model.
        X_new: Inputs (n_new, d).
        key: A JAX key or an integer seed.
        num_draws: How many paths to draw at each input.
        steps: Their length; by default T, or the history's if that is longer. Past T, see `predict`.
        posterior: Draws from `sample_posterior`. Without them the Gaussian approximation is drawn from.
        history: Observed series (n_new, any length) to continue. Observed responses are kept, and the rest are
            drawn given them. As in `predict`, they act only through the lags and any series effect.
        covariates: As in `predict`.

    Returns:
        The `Paths`.
    """
    fitted = read_model(model)
    table = fitted.training.read_inputs(X_new)
    past = fitted.training.terms.past
    rows = len(table.cells)
    number = count("num_draws", num_draws)
    series = read_history(history, steps, table, fitted, least=fitted.steps)
    gaps = history is not None and past.order > 0 and _has_gaps(series)
    learn = history is not None and fitted.options.series_effect
    causes = {
        "history has gaps or is traced": gaps,
        "history informs a series effect": learn,
        "The model has initial='unknown'": past.stationary,
        "The model averages an evolving surface": fitted.ensemble is not None and fitted.approximation.field.varying,
    }
    for cause in filter(causes.get, causes):
        check_recursion(past.order, cause, "Use a model with fewer lags.")
    points = fitted.training.points(table, covariates, series.steps if history is None else series)
    steps = series.steps
    warn_of_forecast(fitted, steps)
    copies = 4 + (gaps + 4 * learn) * 2**past.order
    copies += bool(fitted.approximation.field.varying) * 6 * mode_count(past.order)
    require_memory(
        8.0 * number * (copies * rows * steps + 3 * fitted.approximation.weights.size),
        device_bytes(),
        f"Emulating {number} draws of {rows} inputs and {steps} steps",
        "Lower num_draws, or emulate fewer rows at a time.",
    )
    source = read_draws(posterior, fitted) or _whitened(fitted, is_traced(fitted, points, series, key))
    arrays = Emulator.of(fitted, points, series), source, points, series, random_key(key)
    return run(_emulate, *arrays, number=number, gaps=gaps, learn=learn)
