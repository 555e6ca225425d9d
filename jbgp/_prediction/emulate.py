"""`jbgp.emulate`: the dynamic emulator."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbgp._base.arguments import count, random_key
from jbgp._base.devices import cached_on_device
from jbgp._base.pieces import in_pieces
from jbgp._base.precision import has_tracer, is_traced, launch, namespace, numerics, run
from jbgp._base.pytree import pytree
from jbgp._base.ram import device_bytes, host_bytes, require_memory
from jbgp._base.types import Count, Data, Key, Seed
from jbgp._base.warnings import JbgpWarning, of_output, warn
from jbgp._data.covariates import Points, with_exposure
from jbgp._data.outputs import named
from jbgp._effects.lag_modes import MOST_MODES
from jbgp._model import Model, read_outputs
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.engine.dynamics import MOST_REFERENCES, Dynamics
from jbgp._prediction.engine.paths import Given, particle_count, random_paths
from jbgp._prediction.engine.surfaces import random_surfaces
from jbgp._prediction.history import read_history
from jbgp._record.fitted import Fitted
from jbgp._reporting.dynamics import warn_of_forecast
from jbgp._response.observed import Responses
from jbgp._sampling.posterior import Draws, Posterior, read_draws
from jbgp._sampling.target import Target, whiten

_NUMBERS_AT_ONCE = 2**25
_FAR_BEYOND = 3  # as a multiple of the range that a model has seen, to which as many grains are first added


@pytree
class Paths:
    """What `emulate` returns. With named outputs everything is a dict by output, whose paths belong together.

    Attributes:
        p: Probabilities, or mean responses, (draws, n_new, steps), each given the earlier `y` of its own path.
        y: The responses, (draws, n_new, steps).
    """

    p: Any
    y: Any

    @property
    def median_p(self) -> Any:
        """The pointwise median of `p`, (n_new, steps): the paper's emulated series."""
        return jax.tree.map(lambda p: namespace(p).median(p, axis=0), self.p)

    @property
    def median_y(self) -> Any:
        """The pointwise median of `y`, (n_new, steps). A tie gives the lower value."""
        return jax.tree.map(lambda y: namespace(y).sort(y, axis=0)[(len(y) - 1) // 2], self.y)

    def __repr__(self) -> str:
        return f"<jbgp.Paths: p and y of shape {jax.tree.map(np.shape, self.p)}>"


@functools.partial(jax.jit, static_argnames=("number", "gaps", "learn"))
def _emulate(
    emulator: Emulator,
    sources: list[Target | Draws | None],
    points: Points,
    history: Responses,
    key: Key,
    number: int,
    gaps: bool,
    learn: bool,
) -> list[Paths]:
    """Draw so many surfaces from each output's source, and a path on each."""
    surface_key, path_key, *later_keys = jax.random.split(key, 1 + len(sources))
    outputs = []
    parts = emulator.every_output, sources, emulator.memory.every_output(history), (surface_key, *later_keys)
    for own, source, series, own_key in zip(*parts, strict=True):
        surfaces = random_surfaces(own_key, own, source, points.inputs, history.steps, number)
        outputs.append(Given(Dynamics(own, points, surfaces, MOST_REFERENCES), series, weighs=gaps or learn))
    found = random_paths(path_key, outputs, gaps, learn)
    return [Paths(*(jnp.moveaxis(part, 0, -1) for part in (own.means, own.values))) for own in found]


def whitened_transient(fitted: Fitted, traced: bool) -> Target | None:
    """Give any Z_t in a form to draw from. A concrete one stays on the device for the next call."""
    if fitted.approximation.field.each_step != "gp":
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
    """Say whether an observed response may follow a missing one, of its own output or of another."""
    if has_tracer(history):
        return True
    differ = any(np.any(other.trials != history.trials) for other in history.others)
    return differ or bool(np.any(np.diff(history.trials, axis=-1) > 0))


def _warn_if_beyond_training(paths: Paths, fitted: Fitted, history: Responses) -> None:
    """Warn of amounts that are fed back although they lie beyond all that the model has seen.

    A few paths are bound to pass the largest a little. It is a sign of trouble if any passes it by far, or if
    most of those at some input do.
    """
    if not fitted.training.memory.size or has_tracer(paths):
        return
    memory = fitted.training.memory
    domain = memory.response.domain
    least, largest = Emulator.of(fitted).extremes
    direction = memory.response.direction
    amounts = direction * np.diff(paths.y, prepend=memory.before) if direction else paths.y
    peaks = np.max(np.where(history.trials[:, 0] == 0, amounts, least), axis=2)
    most_pass = np.sum(peaks > largest, axis=0) > len(peaks) / 2 + np.sqrt(len(peaks))
    is_far = peaks - least > _FAR_BEYOND * (largest - least + _FAR_BEYOND * domain.grain)
    is_beyond = most_pass | is_far.any(axis=0)
    if is_beyond.any():
        message = (
            f"Paths leave the range that training supports at {is_beyond.sum()} of the {len(is_beyond)} inputs, first "
            f"in row {np.argmax(is_beyond)}: they reach {peaks.max():.6g}, and no training "
            f"{'change' if direction else domain.predicted} is over {largest:.6g}. They are kept from growing on, so "
            "their upper tail is unreliable. Add such runs"
        )
        remedy = "." if fitted.spec.response.spread_form == "varying" else ", or use fit_emulator."
        warn(of_output(message + remedy, fitted.spec.output), JbgpWarning)


def draw_paths(
    fitted: Fitted,
    X_new: Data,
    key: Seed,
    num_draws: int,
    steps: int | None,
    posterior: Posterior | None,
    history: Data | None,
    covariates: Mapping[str, Data] | None,
) -> tuple[list[Paths], Responses]:
    """Check the arguments of `emulate`, and give the paths of every output with the history that they keep."""
    table = fitted.training.read_inputs(X_new)
    number = count("num_draws", num_draws)
    series = read_history(history, steps, table, fitted, least=fitted.steps)
    gaps = history is not None and fitted.training.memory.size > 0 and has_gaps(series)
    learn = history is not None and fitted.spec.series_effect
    traced = is_traced(fitted, table.cells, series, covariates, key, posterior)
    outputs = fitted.every_output
    per_draw = sum(_numbers_per_draw(own, len(table.cells), series.steps, gaps, learn) for own in outputs)
    size = number if traced else _batch_size(number, per_draw)
    work = f"Emulating {number} draws of {len(table.cells)} inputs and {series.steps} steps"
    remedy = "Lower num_draws, or emulate fewer rows at a time."
    require_memory(16.0 * len(outputs) * number * len(table.cells) * series.steps, host_bytes(), work, remedy)
    require_memory(24.0 * size * per_draw, device_bytes(), work, remedy)
    points = fitted.training.points(table, covariates, series.steps if history is None else series)
    warn_of_forecast(fitted, series.steps)
    emulator = Emulator.of(fitted, points, series, key, posterior)
    draws = read_draws(posterior, fitted)
    key = random_key(key)
    keys = [key] if size == number else list(jax.random.split(key, -(-number // size)))

    def batch_from(first: int) -> list[Paths]:
        if draws is None:
            sources: list[Any] = [whitened_transient(own, traced) for own in outputs]
        else:
            sources = [(run if traced else launch)(_some_draws, draws, key, np.array(first), number=size)]
        arrays = emulator, sources, points, series, keys[first // size]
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
            drawn given them. As in `predict`, they act only through the lags and any series effect. With several
            outputs it is a dict of any of them.
        covariates: As in `predict`.
        exposure: As in `predict`.

    Returns:
        The `Paths`.
    """
    covariates = with_exposure(covariates, exposure)
    outputs = read_outputs(model)
    training = outputs[0].training
    paths, series = draw_paths(outputs[0], X_new, key, num_draws, steps, posterior, history, covariates)
    for own, fitted, kept in zip(paths, outputs, training.memory.every_output(series), strict=True):
        _warn_if_beyond_training(own, fitted, kept)
    return Paths(named([own.p for own in paths], training.outputs), named([own.y for own in paths], training.outputs))
