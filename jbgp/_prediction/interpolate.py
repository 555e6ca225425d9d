"""`jbgp.interpolate`: the paper's Theorem 4.3."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.memory import device_bytes, require_memory
from jbgp._base.precision import has_tracer, namespace, numerics, run
from jbgp._base.types import Array, Data
from jbgp._data.arguments import probability
from jbgp._data.cells import lagged
from jbgp._data.containers import unpack
from jbgp._data.covariates import Points
from jbgp._data.labels import Axis
from jbgp._data.responses import Responses
from jbgp._effects.interface import LastingBasis
from jbgp._fitting.model import Model, read_model
from jbgp._kernels.factors import inverse_root
from jbgp._kernels.process import Process, jitter, squared_norm
from jbgp._prediction.history import lags_known, read_history
from jbgp._prediction.latent import Emulator, pad_steps
from jbgp._prediction.mixture import normal_mixture, pasts
from jbgp._prediction.prediction import Prediction, prediction_of
from jbgp._reporting.dynamics import warn_of_forecast


@functools.partial(jax.jit, static_argnames="known")
def _interpolate(
    emulator: Emulator,
    trained: Points,
    lags: Float[Array, "n T 1 L"],
    p: Float[Array, "n T"],
    points: Points,
    history: Responses,
    known: bool,
) -> Prediction:
    """The average of the latent values over time is a GP with covariance K₀ + K/T, where K₀ is the effects'.

    The deviations from it are independent of it and involve K alone. Each part is interpolated.
    """
    field = emulator.approximation.field
    beta = emulator.approximation.beta
    sites = trained.inputs
    inputs = points.inputs
    latent = jax.scipy.special.logit(p) - (emulator.terms_at(trained, lags) @ beta)[..., 0]
    average = latent.mean(axis=1, keepdims=True)
    length = p.shape[1]

    def pieces(process: Process) -> tuple[Float[Array, "n n"], Float[Array, "rows n"], Float[Array, " rows"]]:
        own = process.covariance(sites, sites) + jitter(process, len(sites), 1e-12) * jnp.eye(len(sites))
        return own, process.covariance(inputs, sites), process.diagonal(inputs)

    def krige(
        own: Float[Array, "n n"],
        cross: Float[Array, "rows n"],
        prior: Float[Array, " rows"],
        values: Float[Array, "n T"],
    ) -> tuple[Float[Array, "rows T"], Float[Array, "rows 1"]]:
        root = inverse_root(own)
        return cross @ root @ (root.T @ values), jnp.maximum(prior - squared_norm(cross @ root), 0.0)[:, None]

    own, cross, prior = pieces(field.transient.process)
    own = own + field.nugget * jnp.eye(len(sites))
    prior = prior + field.nugget
    shared = [pieces(effect.over_inputs()) for effect in field.effects if isinstance(effect, LastingBasis)]
    own0, cross0, prior0 = (sum((part[i] for part in shared), 0 * like) for i, like in enumerate((own, cross, prior)))
    deviation, deviation_variance = krige(own, cross, prior, latent - average)
    level, level_variance = krige(own0 + own / length, cross0 + cross / length, prior0 + prior / length, average)
    future, future_variance = krige(own0 + own / length, cross0, prior0 + prior, average)

    observed = jnp.arange(history.steps) < length
    mean = jnp.where(observed, level + pad_steps(deviation[:, : history.steps], history.steps), future)
    variance = jnp.where(observed, level_variance + (1 - 1 / length) * deviation_variance, future_variance)
    mean = emulator.terms_at(points, pasts(history, emulator.terms.past, known)) @ beta + mean[..., None]
    return prediction_of(normal_mixture(mean[..., None], variance[..., None, None], history, emulator.terms.past))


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
    """The distribution of p at new inputs when p is known at the training inputs.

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
    fitted = read_model(model)
    training = fitted.training
    field = fitted.approximation.field
    past = training.terms.past
    lacking = [f"{name}=True" for name in field.varying] + ["absorbing="] * (past.absorbing is not None)
    lacking += ["series_effect=True"] * training.terms.series_effect + ["variance 0"] * (field.each_step != "gp")
    lacking = lacking + ["initial='unknown'"] * past.stationary
    if lacking:
        raise ValueError(f"model has {lacking[0]}, which the theorem lacks. Use jbgp.predict with a posterior.")
    responses = training.responses
    order = training.terms.order
    shape = (len(training.inputs), model.steps)
    if order and (responses.trials.shape[1] > 1 or not (has_tracer(responses) or responses.complete)):
        raise ValueError(
            "model was fitted to replicates or to series with missing lags, so one p does not determine the "
            "GP's value. Use jbgp.predict with a posterior."
        )
    axes = [Axis.recall(labels) for labels in (training.labels.rows, training.labels.steps)]
    given = unpack(p, "p").led_by(axes[0])
    if given.cells.shape not in (shape, shape[:1] if model.steps == 1 else shape):
        raise ValueError(f"p has shape {given.cells.shape}, but the training data have shape {shape}. Pass that.")
    values = probability("p", given.matched(axes, "p", "the training data").floats("p"))
    size = len(training.sites)
    require_memory(64.0 * size**2, device_bytes(), f"Interpolating {size} inputs", "Use jbgp.predict with a posterior.")
    table = training.read_inputs(X_new)
    series = read_history(history, steps, table, fitted)
    points = training.points(table, covariates, series.steps if history is None else series)
    warn_of_forecast(fitted, series.steps)
    xp = namespace(training, values)
    first = xp.argsort(training.site, stable=True)[xp.searchsorted(xp.sort(training.site), np.arange(size))]
    lags = lagged(responses.successes[first, :1], order, past.before).swapaxes(1, 2)
    trained = Points(training.sites, training.scaling.of_covariates(training.covariates[first]))
    arrays = (Emulator.of(fitted), trained, lags, values.reshape(shape)[first], points, series)
    return run(_interpolate, *arrays, known=lags_known(series, fitted))
