"""`jbgp.emulate`: the dynamic emulator."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.arguments import count, random_key
from jbgp._base.devices import cached_on_device
from jbgp._base.precision import has_tracer, is_traced, launch, namespace, numerics, run
from jbgp._base.pytree import pytree
from jbgp._base.ram import device_bytes, require_memory
from jbgp._base.types import Array, Data, Key, Seed
from jbgp._data.covariates import Points
from jbgp._effects.lag_modes import MOST_MODES
from jbgp._fitting.model import Model, read_model
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.history import read_history
from jbgp._prediction.pasts import possible_pasts
from jbgp._prediction.paths import simulate_paths
from jbgp._prediction.surfaces import PathKeys, Surfaces, draw_unknowns
from jbgp._record.fitted import Fitted
from jbgp._reporting.dynamics import warn_of_forecast
from jbgp._response.observed import Responses
from jbgp._sampling.posterior import Draws, Posterior, read_draws
from jbgp._sampling.target import Target, whiten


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


@functools.partial(jax.jit, static_argnames=("number", "gaps", "learn", "by_group"))
def _emulate(
    emulator: Emulator,
    source: Target | Draws,
    points: Points,
    history: Responses,
    key: Key,
    number: int,
    gaps: bool,
    learn: bool,
    by_group: bool,
) -> Paths:
    """Draw so many surfaces from the `source`, and simulate a path on each. Paths may be followed `by_group` too."""
    source_key, omitted_key, path_key = jax.random.split(key, 3)
    draws = draw_unknowns(source_key, source, number)
    pasts = possible_pasts(emulator, points, history) if by_group else None
    surfaces = Surfaces(emulator, draws, points, pasts, omitted_key, PathKeys(path_key, history.steps))
    eta, responses = simulate_paths(surfaces, history, gaps, learn)
    return Paths(jnp.moveaxis(emulator.response.mean(eta), 0, -1), jnp.moveaxis(responses, 0, -1))


def _whitened(fitted: Fitted, traced: bool) -> Target:
    """Give the Gaussian approximation in a form to draw from. A concrete one stays on the device for the next call."""
    arrays = fitted.training, fitted.approximation, fitted.alpha, fitted.eta, fitted.eta_variance, fitted.report.ridge
    return run(whiten, *arrays) if traced else cached_on_device(fitted, "whitened", lambda: launch(whiten, *arrays))


def _has_gaps(history: Responses) -> bool:
    """Say whether an observed response may follow a missing one."""
    return has_tracer(history) or bool(np.any(np.diff(history.trials, axis=-1) > 0))


def _needs_groups(fitted: Fitted, steps: int, gaps: bool, learn: bool) -> bool:
    """Say whether a simulation must look at every group of states, and refuse it if those are too many."""
    memory = fitted.training.memory
    causes = {
        "history has gaps or is traced": gaps,
        "history informs a series effect": learn,
        "The model has initial='unknown'": memory.stationary,
        "The model averages an evolving surface": fitted.ensemble is not None and fitted.approximation.field.varying,
    }
    for cause in filter(causes.get, causes):
        memory.require_groups(steps, cause, "Use a model with fewer lags.")
    return any(causes.values())


def _check_room(fitted: Fitted, number: int, rows: int, steps: int, gaps: bool, learn: bool) -> None:
    """Refuse a simulation that would not fit in the device's memory."""
    memory = fitted.training.memory
    copies = 4.0
    if gaps or learn:
        copies += (gaps + 4 * learn) * memory.group_count(steps)
    if fitted.approximation.field.varying:
        modes = 1 if memory.states is None else min(memory.state_count, MOST_MODES + memory.size)
        copies += 6 * modes + 3 * fitted.approximation.field.rank / steps
    require_memory(
        8.0 * number * (copies * rows * steps + 3 * fitted.approximation.weights.size),
        device_bytes(),
        f"Emulating {number} draws of {rows} inputs and {steps} steps",
        "Lower num_draws, or emulate fewer rows at a time.",
    )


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
    number = count("num_draws", num_draws)
    series = read_history(history, steps, table, fitted, least=fitted.steps)
    gaps = history is not None and fitted.training.memory.size > 0 and _has_gaps(series)
    learn = history is not None and fitted.options.series_effect
    by_group = _needs_groups(fitted, series.steps, gaps, learn)
    _check_room(fitted, number, len(table.cells), series.steps, gaps, learn)
    points = fitted.training.points(table, covariates, series.steps if history is None else series)
    warn_of_forecast(fitted, series.steps)
    source = read_draws(posterior, fitted) or _whitened(fitted, is_traced(fitted, points, series, key))
    arrays = Emulator.of(fitted, points, series), source, points, series, random_key(key)
    return run(_emulate, *arrays, number=number, gaps=gaps, learn=learn, by_group=by_group)
