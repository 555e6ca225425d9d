"""`jbgp.interpolate`: the paper's Theorem 4.3."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.arguments import probability
from jbgp._base.arithmetic import squared_norm
from jbgp._base.precision import has_tracer, namespace, numerics, run
from jbgp._base.ram import device_bytes, require_memory
from jbgp._base.types import Array, Data, Inputs, Scalar, Sites
from jbgp._data.containers import unpack
from jbgp._data.covariates import Points
from jbgp._data.labels import Axis
from jbgp._data.training import Training
from jbgp._effects.interface import LastingBasis
from jbgp._kernels.process import Process, jitter
from jbgp._memory.states import every_past
from jbgp._model import Model, read_single
from jbgp._prediction.emulator import Emulator, pad_steps
from jbgp._prediction.filtering import filter_states
from jbgp._prediction.history import read_history
from jbgp._prediction.prediction import Prediction, prediction_of
from jbgp._prediction.scenarios import Scenarios
from jbgp._prediction.unseen import states_are_known
from jbgp._record.fitted import Fitted
from jbgp._reporting.dynamics import warn_of_forecast
from jbgp._response.observed import Responses
from jbgp._solvers.factors import inverse_root


class _Covariances(NamedTuple):
    """Those of a GP among the training sites, between new inputs and the sites, and of each new input alone."""

    own: Float[Array, "n n"]
    cross: Float[Array, "rows n"]
    variance: Float[Array, " rows"]

    @classmethod
    def of(cls, process: Process, sites: Sites, inputs: Inputs, nugget: Scalar = 0.0) -> "_Covariances":
        diagonal = jitter(process, len(sites), 1e-12) + nugget
        own = process.covariance(sites, sites) + diagonal * jnp.eye(len(sites))
        return cls(own, process.covariance(inputs, sites), process.diagonal(inputs) + nugget)

    def krige(self, values: Float[Array, "n T"]) -> tuple[Float[Array, "rows T"], Float[Array, "rows 1"]]:
        """Give the GP's mean and variance at the new inputs, given each column of its values at the sites."""
        root = inverse_root(self.own)
        whitened = self.cross @ root
        return whitened @ (root.T @ values), jnp.maximum(self.variance - squared_norm(whitened), 0.0)[:, None]


@functools.partial(jax.jit, static_argnames="known")
def _interpolate(
    emulator: Emulator,
    trained: Points,
    trained_past: Float[Array, "n T 1 L"],
    p: Float[Array, "n T"],
    points: Points,
    history: Responses,
    known: bool,
) -> Prediction:
    """Interpolate the latent values that p implies, and then filter the history.

    Their average over time is a GP with covariance K₀ + K/T, where K₀ is the effects'. The deviations from it are
    independent of it, and involve K alone. So each part is interpolated by itself.
    """
    field = emulator.field
    beta = emulator.approximation.beta
    length = p.shape[1]
    latent = emulator.response.link(p) - emulator.design(trained, trained_past).predictor(beta)[..., 0]
    average = latent.mean(axis=1, keepdims=True)

    transient = _Covariances.of(field.transient.process, trained.inputs, points.inputs, field.nugget)
    lasting = jax.tree.map(jnp.zeros_like, transient)
    for effect in field.effects:
        assert isinstance(effect, LastingBasis)
        lasting = jax.tree.map(jnp.add, lasting, _Covariances.of(effect.over_inputs(), trained.inputs, points.inputs))
    of_average = jax.tree.map(lambda shared, own: shared + own / length, lasting, transient)
    # A later step shares only the effects with the average, and has a whole Z_t of its own.
    of_future = _Covariances(of_average.own, lasting.cross, lasting.variance + transient.variance)
    deviation, deviation_variance = transient.krige(latent - average)
    level, level_variance = of_average.krige(average)
    future, future_variance = of_future.krige(average)

    was_fitted = jnp.arange(history.steps) < length
    mean = jnp.where(was_fitted, level + pad_steps(deviation[:, : history.steps], history.steps), future)
    variance = jnp.where(was_fitted, level_variance + (1 - 1 / length) * deviation_variance, future_variance)
    past = emulator.memory.pasts_along(history) if known else every_past(emulator.memory.order)
    eta = emulator.design(points, past).predictor(beta, mean[..., None])
    scenarios = Scenarios.equally_likely(eta[..., None], variance[..., None, None])
    return prediction_of(filter_states(scenarios, history, emulator.memory))


def _check_model(fitted: Fitted) -> None:
    """Refuse a model that the theorem does not cover, or one whose p would not determine its latent values."""
    field = fitted.approximation.field
    memory = fitted.training.memory
    responses = fitted.training.responses
    beyond_theorem = {"memory='history'": fitted.options.memory == "history"}
    beyond_theorem |= {f"response={fitted.options.response!r}": memory.state_count == np.inf}
    beyond_theorem |= {f"{name}=True": True for name in field.varying} | {
        "absorbing=": memory.absorbing is not None,
        "series_effect=True": fitted.spec.series_effect,
        "variance 0": field.each_step != "gp",
        "initial='unknown'": memory.stationary,
    }
    for option in filter(beyond_theorem.get, beyond_theorem):
        raise ValueError(f"model has {option}, which the theorem lacks. Use jbgp.predict with a posterior.")
    has_one_past = responses.trials.shape[1] == 1 and (has_tracer(responses) or responses.complete)
    if memory.size and not has_one_past:
        raise ValueError(
            "model was fitted to replicates or to series with missing lags, so one p does not determine the "
            "GP's value. Use jbgp.predict with a posterior."
        )


def _read_p(p: Data, training: Training) -> Float[Array, "rows T"]:
    """Check `p`, and match it to the training rows and steps."""
    shape = (len(training.inputs), training.responses.steps)
    axes = [Axis.recall(training.labels.rows), Axis.recall(training.labels.steps)]
    given = unpack(p, "p").led_by(axes[0])
    if given.cells.shape != shape and (*given.cells.shape, 1) != shape:
        raise ValueError(f"p has shape {given.cells.shape}, but the training data have shape {shape}. Pass that.")
    return probability("p", given.matched(axes, "p", "the training data").floats("p")).reshape(shape)


@numerics()
def interpolate(
    model: Model,
    X_new: Data,
    p: Data,
    history: Data | None = None,
    steps: int | None = None,
    *,
    covariates: Mapping[str, Data] | None = None,
) -> Prediction:
    """Give the distribution of p at new inputs when p is known at the training inputs.

    The coefficients and covariance parameters are taken as known. Without a nugget, a training input with
    its own history gets back its p, with no variance.

    Args:
        model: A fitted model. If it has lags, its Y needs one complete series for each row.
        X_new: Inputs (n_new, d).
        p: The probabilities (n, T) at the training rows, such as one draw from a posterior.
        history: As in `predict`.
        steps: As in `predict`.
        covariates: As in `predict`.
    """
    fitted = read_single(model, "interpolate")
    training = fitted.training
    _check_model(fitted)
    values = _read_p(p, training)
    size = len(training.sites)
    require_memory(64.0 * size**2, device_bytes(), f"Interpolating {size} inputs", "Use jbgp.predict with a posterior.")
    table = training.read_inputs(X_new)
    series = read_history(history, steps, table, fitted)
    points = training.points(table, covariates, series.steps if history is None else series)
    warn_of_forecast(fitted, series.steps)

    xp = namespace(training, values)
    first_rows = xp.argsort(training.site, stable=True)[xp.searchsorted(xp.sort(training.site), np.arange(size))]
    trained = Points(training.sites, training.scaling.of_covariates(training.covariates[first_rows]))
    trained_past = training.memory.pasts_along(training.responses)[first_rows, :, :1]
    arrays = Emulator.of(fitted), trained, trained_past, values[first_rows], points, series
    return run(_interpolate, *arrays, known=states_are_known(series, training.memory))
