"""`jbgp.emulate`: the dynamic emulator."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.arguments import count, random_key
from jbgp._base.devices import cached_on_device
from jbgp._base.pieces import in_pieces
from jbgp._base.precision import has_tracer, is_traced, launch, namespace, numerics, run
from jbgp._base.pytree import pytree
from jbgp._base.ram import device_bytes, host_bytes, require_memory
from jbgp._base.types import Array, Count, Data, Key, Seed
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.covariates import Points, with_exposure
from jbgp._effects.lag_modes import MOST_MODES
from jbgp._model import Model, read_model
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.engine.at_random import particle_count, random_paths
from jbgp._prediction.engine.dynamics import MOST_REFERENCES, Dynamics
from jbgp._prediction.engine.surfaces import random_surfaces
from jbgp._prediction.history import read_history
from jbgp._record.fitted import Fitted
from jbgp._reporting.dynamics import warn_of_forecast
from jbgp._response.observed import Responses
from jbgp._sampling.posterior import Draws, Posterior, read_draws
from jbgp._sampling.target import Target, whiten

_NUMBERS_AT_ONCE = 2**25
_FAR_BEYOND = 3  # as a multiple of the largest count that a model has seen, to which as many are first added


@pytree
class Paths:
    """What `emulate` returns.

    Attributes:
        p: Probabilities, or mean counts, (draws, n_new, steps), each given the earlier `y` of its own path.
        y: Responses of 0 and 1, or whole counts, (draws, n_new, steps).
    """

    p: Float[Array, "draws rows steps"]
    y: Float[Array, "draws rows steps"]

    @property
    def median_p(self) -> Float[Array, "rows steps"]:
        """The pointwise median of `p`, (n_new, steps): the paper's emulated series."""
        return namespace(self).median(self.p, axis=0)

    @property
    def median_y(self) -> Float[Array, "rows steps"]:
        """The pointwise median of `y`, (n_new, steps). A tie gives the lower value."""
        return namespace(self).sort(self.y, axis=0)[(len(self.y) - 1) // 2]

    def __repr__(self) -> str:
        return f"<jbgp.Paths: p and y of shape {self.p.shape}>"


@functools.partial(jax.jit, static_argnames=("number", "gaps", "learn"))
def _emulate(
    emulator: Emulator,
    source: Target | Draws | None,
    points: Points,
    history: Responses,
    key: Key,
    number: int,
    gaps: bool,
    learn: bool,
) -> Paths:
    """Draw so many surfaces from the `source`, and a path on each."""
    surface_key, path_key = jax.random.split(key)
    surfaces = random_surfaces(surface_key, emulator, source, points.inputs, history.steps, number)
    found = random_paths(path_key, Dynamics(emulator, points, surfaces, MOST_REFERENCES), history, gaps, learn)
    return Paths(*(jnp.moveaxis(part, 0, -1) for part in (found.means, found.values)))


def whitened_transient(fitted: Fitted, emulator: Emulator, traced: bool) -> Target | None:
    """Give any Z_t in a form to draw from. A concrete one stays on the device for the next call."""
    if emulator.field.each_step != "gp":
        return None
    arrays = fitted.training, fitted.approximation, fitted.alpha, fitted.eta, fitted.eta_variance, fitted.report.ridge
    return run(whiten, *arrays) if traced else cached_on_device(fitted, "whitened", lambda: launch(whiten, *arrays))


@functools.partial(jax.jit, static_argnames="number")
def _some_draws(draws: Draws, key: Key, first: Count, number: int) -> Draws:
    """Take so many of a posterior's draws, from this place in a random order. Each is used once before any is twice."""
    order = jax.random.permutation(jax.random.split(key, 3)[0], len(draws.shared))
    chosen = order[(first + jnp.arange(number)) % len(order)]
    return Draws(draws.field, draws.transient[chosen], draws.shared[chosen])


def _numbers_per_draw(fitted: Fitted, rows: int, steps: int, gaps: bool, learn: bool) -> int:
    """Estimate how many numbers one draw holds, at all the inputs."""
    field = fitted.approximation.field
    particles = particle_count(fitted.training.memory, steps, gaps, learn)
    modes = MOST_MODES if field.varying and fitted.training.memory.state_count < np.inf else 1
    return int(rows * (particles * (8 * steps + field.rank) + 2 * modes * steps)) + fitted.approximation.weights.size


def _batch_size(number: int, numbers_per_draw: int) -> int:
    """Give the size of the fewest equal batches of draws that are each quick and small."""
    batches = -(-number // max(_NUMBERS_AT_ONCE // numbers_per_draw, 1))
    return -(-number // batches)


def has_gaps(history: Responses) -> bool:
    """Say whether an observed response may follow a missing one."""
    return has_tracer(history) or bool(np.any(np.diff(history.trials, axis=-1) > 0))


def _warn_if_beyond_training(paths: Paths, fitted: Fitted, history: Responses) -> None:
    """Warn of counts that are fed back although they lie beyond all that the model has seen.

    A few paths are bound to pass the largest count a little. It is a sign of trouble if any passes it by far, or if
    most of those at some input do.
    """
    if not fitted.training.memory.size or has_tracer(paths):
        return
    largest = fitted.training.responses.totals.max()
    peaks = np.max(paths.y * (history.trials[:, 0] == 0), axis=2)
    most_pass = np.sum(peaks > largest, axis=0) > len(peaks) / 2 + np.sqrt(len(peaks))
    is_beyond = most_pass | np.any(peaks > _FAR_BEYOND * (largest + _FAR_BEYOND), axis=0)
    if is_beyond.any():
        warn(
            f"Paths leave the range that training supports at {is_beyond.sum()} of the {len(is_beyond)} inputs, first "
            f"in row {np.argmax(is_beyond)}: they reach {peaks.max():.0f}, and no training count is over "
            f"{largest:.0f}. They are kept from growing on, so their upper tail is unreliable. Add such runs"
            + ("." if fitted.spec.response.spread_form == "varying" else ", or use fit_emulator."),
            JbgpWarning,
        )


def draw_paths(
    fitted: Fitted,
    X_new: Data,
    key: Seed,
    num_draws: int,
    steps: int | None,
    posterior: Posterior | None,
    history: Data | None,
    covariates: Mapping[str, Data] | None,
) -> tuple[Paths, Responses]:
    """Check the arguments of `emulate`, and give its paths with the history that they keep."""
    table = fitted.training.read_inputs(X_new)
    number = count("num_draws", num_draws)
    series = read_history(history, steps, table, fitted, least=fitted.steps)
    gaps = history is not None and fitted.training.memory.size > 0 and has_gaps(series)
    learn = history is not None and fitted.spec.series_effect
    traced = is_traced(fitted, table.cells, series, covariates, key, posterior)
    per_draw = _numbers_per_draw(fitted, len(table.cells), series.steps, gaps, learn)
    size = number if traced else _batch_size(number, per_draw)
    work = f"Emulating {number} draws of {len(table.cells)} inputs and {series.steps} steps"
    remedy = "Lower num_draws, or emulate fewer rows at a time."
    require_memory(16.0 * number * len(table.cells) * series.steps, host_bytes(), work, remedy)
    require_memory(24.0 * size * per_draw, device_bytes(), work, remedy)
    points = fitted.training.points(table, covariates, series.steps if history is None else series)
    warn_of_forecast(fitted, series.steps)
    emulator = Emulator.of(fitted, points, series, key, posterior)
    draws = read_draws(posterior, fitted)
    key = random_key(key)
    keys = [key] if size == number else list(jax.random.split(key, -(-number // size)))

    def batch_from(first: int) -> Paths:
        if draws is None:
            source: Target | Draws | None = whitened_transient(fitted, emulator, traced)
        else:
            source = (run if traced else launch)(_some_draws, draws, key, np.array(first), number=size)
        arrays = emulator, source, points, series, keys[first // size]
        return run(_emulate, *arrays, number=size, gaps=gaps, learn=learn)

    paths = batch_from(0) if size == number else in_pieces(batch_from, number, size, "Emulating")
    return paths, series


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
    exposure: Data | None = None,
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
        exposure: As in `predict`.

    Returns:
        The `Paths`.
    """
    covariates = with_exposure(covariates, exposure)
    fitted = read_model(model)
    paths, series = draw_paths(fitted, X_new, key, num_draws, steps, posterior, history, covariates)
    _warn_if_beyond_training(paths, fitted, series)
    return paths
