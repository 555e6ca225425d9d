"""`jbgp.predict_curve`."""

import dataclasses
import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float
from scipy.special import ndtri

from jbgp._base.memory import host_bytes, require_memory
from jbgp._base.meshes import varying_like
from jbgp._base.precision import numerics
from jbgp._base.types import Array, Count, Data, Scalar
from jbgp._data.arguments import flag
from jbgp._data.covariates import Points
from jbgp._data.past import Past
from jbgp._data.responses import Responses
from jbgp._fitting.model import Model, read_model
from jbgp._kernels.fixed_normals import FixedNormals
from jbgp._kernels.lag_states import Components, check_recursion, past_weights
from jbgp._kernels.logit_normal import expectation
from jbgp._kernels.process import smooth_root
from jbgp._prediction.chunks import map_rows
from jbgp._prediction.error_draws import ERROR_DRAWS, standardised_draws
from jbgp._prediction.history import read_history
from jbgp._prediction.latent import Emulator, gaussian_latent, sampled_latent
from jbgp._prediction.mixture import gaussian_mixture, pasts, sampled_mixture
from jbgp._prediction.predict import predict, scratch_per_row
from jbgp._prediction.prediction import Mixture, Prediction, prediction_of
from jbgp._prediction.series import normal_grid
from jbgp._reporting.dynamics import warn_of_forecast
from jbgp._sampling.posterior import Draws, Posterior, read_draws

_BATCHES = 4
_CENTRES = np.linspace(-3, 3, 13)
_SPREAD = 0.3  # of the bins, in normal scores
_INTERCEPTS = 25
_REACH = 4.5  # how many, and in standard deviations


def _smoothed(logits: Float[Array, "rows steps draws"]) -> Mixture:
    """One normal for each of a few overlapping bins of the sorted draws."""
    scores = ndtri((np.arange(logits.shape[-1]) + 0.5) / logits.shape[-1])
    shares = np.exp(-(((scores[:, None] - _CENTRES) / _SPREAD) ** 2) / 2)
    shares /= shares.sum(axis=1, keepdims=True)
    level = logits.mean(axis=-1, keepdims=True)
    within = shares / shares.sum(axis=0)
    ordered = jnp.sort(logits - level, axis=-1, stable=False)
    mean = ordered @ within
    weight = jnp.broadcast_to(shares.mean(axis=0), (len(logits), 1, 1, len(_CENTRES)))
    return Mixture(weight, (level + mean)[:, :, None], jnp.maximum(ordered**2 @ within - mean**2, 0.0)[:, :, None])


def _shares(
    logit: Components, noise: Components | None, series_variance: Scalar | None, unobserved: Responses, past: Past
) -> Float[Array, "2 rows steps draws"]:
    """Give the shares of many series that have a 1 and a 0, over their pasts and any intercepts.

    `noise` is the variance of any part of the logit that each series draws anew at each step.
    """

    def at(intercept: Scalar) -> Float[Array, "2 rows steps draws"]:
        logits = jnp.stack([logit + intercept, -logit - intercept])
        both = jax.nn.sigmoid(logits) if noise is None else expectation(logits, noise)
        return jnp.sum(past_weights(both[0], unobserved, past) * both, axis=3)

    if series_variance is None:
        return at(0.0)
    standard, log_weights = normal_grid(_INTERCEPTS, _REACH)
    nodes = jnp.sqrt(series_variance) * standard, jnp.exp(log_weights)
    start = varying_like(jnp.zeros((2, *logit[:, :, 0].shape)), logit)
    return lax.scan(jax.checkpoint(lambda total, node: (total + node[1] * at(node[0]), None)), start, nodes)[0]


@functools.partial(jax.jit, static_argnames="same_z")
def _curve(source: tuple[Emulator, Draws | None], rows: tuple[Points, Responses], same_z: bool) -> Prediction:
    """Each draw of the emulator's error is one possible simulator, whose curve the recursion gives exactly.

    Without `same_z`, Z_t and the nugget are no part of that error, but noise that a curve averages over.
    """
    emulator, draws = source
    points, unobserved = rows
    field = emulator.approximation.field
    inputs = points.inputs
    past = emulator.terms.past
    steps = unobserved.steps
    lags = pasts(unobserved, emulator.terms.past, False)
    if draws is None:
        latent = gaussian_latent(emulator, points, lags, steps, same_z)
        over_pasts = gaussian_mixture(emulator, inputs, lags, latent, blind=True)(unobserved)
        own_variance = latent.own_variance[..., None, None]
        latent = dataclasses.replace(latent, series=None)
        if not same_z:
            latent = dataclasses.replace(latent, own_variance=jnp.zeros_like(latent.own_variance))
    else:
        sampled = functools.partial(sampled_latent, emulator, draws, points, lags, steps, same_z=same_z)
        over_pasts = sampled_mixture(emulator, *sampled(), unobserved)
        mean, own_variance = sampled(jointly=True)

    def logits(batch: Count) -> Components:
        if draws is None:
            errors = standardised_draws(field, inputs, lags, latent, batch)
            return latent.mean[..., None] + latent.deviation[..., None] * errors
        evenly = (batch * ERROR_DRAWS + jnp.arange(ERROR_DRAWS)) * mean.shape[-1] // (_BATCHES * ERROR_DRAWS)
        if not same_z:
            return mean[..., evenly]
        return mean[..., evenly] + smooth_root(own_variance) * FixedNormals(batch, ERROR_DRAWS)("own", (steps, 1))

    def curves(batch: Count) -> Float[Array, "rows steps draws"]:
        shares = _shares(logits(batch), None if same_z else own_variance, field.series_variance, unobserved, past)
        yes, no = shares + jnp.finfo(inputs.dtype).eps ** 2
        return jnp.log(yes) - jnp.log(no)

    drawn = jnp.moveaxis(lax.map(curves, jnp.arange(_BATCHES)), 0, 2).reshape(len(inputs), steps, -1)
    return Prediction(prediction_of(over_pasts).mean, jax.nn.sigmoid(drawn).var(axis=-1), _smoothed(drawn))


@numerics()
def predict_curve(
    model: Model,
    X_new: Data,
    steps: int | None = None,
    *,
    posterior: Posterior | None = None,
    covariates: Mapping[str, Data] | None = None,
    same_z: bool = True,
) -> Prediction:
    """The distribution of P(y_t = 1 | x), the share of many runs at x that have a 1 at step t.

    The pasts and any series effect are averaged out, so its intervals show the emulator's error alone. By default
    its mean is that of `predict` without a history. It is deterministic, and works under `jit`, `vmap` and `grad`.

    Args:
        model: A fitted model.
        X_new: Inputs (n_new, d).
        steps: How many steps, as in `predict`; by default T.
        posterior: As in `predict`.
        covariates: As in `predict`.
        same_z: Whether new runs share the training runs' Z_t, as they do a common driver. If not, as when that Z_t
            came from using the same seeds at every input, it and any nugget are averaged out too.

    Returns:
        A `Prediction` of the curve, which `jbgp.plots.over_time` draws.
    """
    fitted = read_model(model)
    order = fitted.training.terms.order
    same_z = flag("same_z", same_z)
    if same_z and order == 0 and not fitted.options.series_effect:
        return predict(model, X_new, steps=steps, posterior=posterior, covariates=covariates)
    check_recursion(order, "A curve has no history", "Average the draws of jbgp.emulate.")
    table = fitted.training.read_inputs(X_new)
    draws = read_draws(posterior, fitted)
    rows = len(table.cells)
    unobserved = read_history(None, steps, table, fitted)
    points = fitted.training.points(table, covariates, unobserved.steps)
    steps = unobserved.steps
    warn_of_forecast(fitted, steps)
    work = f"Predicting {rows} curves of {steps} steps"
    require_memory(24.0 * rows * steps * len(_CENTRES), host_bytes(), work, "Predict fewer rows at a time.")
    drawn = _BATCHES * ERROR_DRAWS + 2**order * (ERROR_DRAWS if draws is None else len(draws.shared))
    per_row = scratch_per_row(fitted, steps, 2**order) + steps * drawn
    source = Emulator.of(fitted, draws, points), draws
    return map_rows(_curve, source, (points, unobserved), per_row, same_z=same_z)
