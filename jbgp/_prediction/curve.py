"""`jbgp.predict_curve`."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.arguments import flag
from jbgp._base.arithmetic import smooth_root, smooth_step, squared_norm
from jbgp._base.precision import has_tracer, numerics
from jbgp._base.ram import host_bytes, require_memory
from jbgp._base.types import Array, Data, Scalar
from jbgp._data.covariates import Points, with_exposure
from jbgp._model import Model, read_model
from jbgp._prediction.chunks import map_rows
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.engine import averages
from jbgp._prediction.engine.averages import Plan
from jbgp._prediction.engine.loop import Step
from jbgp._prediction.history import read_history
from jbgp._prediction.predict import PATHS, predict
from jbgp._prediction.prediction import Band, Prediction, prediction_of, stabilised
from jbgp._prediction.summed_curve import curve_of_chances, summed_curve, summed_scratch
from jbgp._record.fitted import Fitted
from jbgp._reporting.dynamics import warn_of_forecast
from jbgp._response.observed import Responses
from jbgp._sampling.posterior import Draws, Posterior, read_draws

_BYTES_PER_CELL = 320  # of a result
_RAMP = 0.1  # Real values pass a limit over this share of their standard deviation, or of its distance from 0.


def _band(
    curves: Float[Array, "rows steps draws"], mean: Array, limits: tuple[float, float], paired: bool, name: str
) -> Prediction:
    """Take a band from how the two surfaces of each pair differ, since the noise of their paths is the same.

    Their errors are opposite if they are `paired` by the Gaussian approximation, and independent under a posterior.
    """

    def variance_of(by_surface: Float[Array, "rows steps draws"]) -> Float[Array, "rows steps"]:
        first, second = jnp.split(by_surface, 2, axis=-1)
        return squared_norm(first - second) / first.shape[-1] / (4 if paired else 2)

    band = Band(stabilised(mean, limits), variance_of(stabilised(curves, limits)), limits, name)
    return Prediction(mean, variance_of(curves), band)


def _share_above(above: Scalar, step: Step) -> Float[Array, "rows draws"]:
    """Give the share of the paths that exceed a limit. They pass it gradually, so that the share has a derivative."""
    domain = step.response.domain
    if domain.is_whole:
        return averages.expected(step, lambda value: jnp.clip(value - jnp.floor(above), 0, 1))
    scatter = smooth_root(step.values.var(axis=(0, 1, 2)) / domain.grain**2) * domain.grain
    ramp = _RAMP * jnp.minimum(scatter, jnp.abs(above - domain.limits[0]) + domain.grain)
    return averages.expected(step, lambda value: smooth_step(value - above - ramp / 2 * (above == 0), ramp))


@functools.partial(jax.jit, static_argnames="plan")
def _curve(
    source: tuple[Emulator, Draws | None, Scalar | None], rows: tuple[Points, Responses], plan: Plan
) -> Prediction:
    """Run the engine on each surface. The source's last entry is the limit to exceed, or None for the mean."""
    emulator, draws, above = source
    response = emulator.response
    if above is not None:
        curves = plan.run(emulator, draws, *rows, functools.partial(_share_above, above))
        return _band(curves, curves.mean(axis=-1), (0.0, 1.0), draws is None, "probability")

    def read(step: Step) -> tuple[Array, Array]:
        return averages.expected(step), prediction_of(averages.mixture(step)).mean

    curves, mean = plan.run(emulator, draws, *rows, read)
    if response.domain.outcomes and not emulator.companions:
        # Branches have no noise, so the surfaces' curves give the band its whole shape.
        return curve_of_chances(mean, jnp.clip(jnp.stack([1 - curves, curves]), 0.0, 1.0))
    return _band(curves, mean, response.domain.limits, draws is None, response.domain.averaged)


def _read_above(above: Any, fitted: Fitted) -> Scalar | None:
    """Check the `above` argument."""
    if above is None:
        return None
    if fitted.spec.response.domain.outcomes:
        raise ValueError("above is a limit on counts, but the model is binary. Leave it out, or fit the counts.")
    if has_tracer(above):
        return 1.0 * above
    domain = fitted.spec.response.domain
    lowest, _ = domain.limits
    if np.ndim(above) or np.asarray(above).dtype.kind not in "fiu" or not (np.isfinite(above) and above >= lowest):
        remedy = "one finite number" if lowest == -np.inf else "one number of at least 0"
        raise ValueError(f"above={above!r} is not a {domain.predicted}. Pass {remedy}.")
    return np.array(above, float)


@numerics()
def predict_curve(
    model: Model,
    X_new: Data,
    steps: int | None = None,
    *,
    posterior: Posterior | None = None,
    covariates: Mapping[str, Data] | None = None,
    same_z: bool = True,
    above: float | None = None,
    exposure: Data | None = None,
    output: str | None = None,
) -> Prediction:
    """Give the distribution of P(y_t = 1 | x), the share of many runs at x that have a 1 at step t.

    For other responses it is that of the mean of many runs, or of the share of them that are `above` a limit.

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
        above: Unless the responses are binary: give P(y_t > above | x).
        exposure: As in `predict`.
        output: As in `predict`.

    Returns:
        A `Prediction` of the curve, which `jbgp.plots.over_time` draws.
    """
    covariates = with_exposure(covariates, exposure)
    fitted = read_model(model, output)
    memory = fitted.training.memory
    same_z = flag("same_z", same_z)
    limit = _read_above(above, fitted)
    if same_z and memory.state_count == 1 and not fitted.spec.series_effect:
        return predict(model, X_new, steps=steps, posterior=posterior, covariates=covariates)

    table = fitted.training.read_inputs(X_new)
    draws = read_draws(posterior, fitted)
    unobserved = read_history(None, steps, table, fitted)
    steps = unobserved.steps
    points = fitted.training.points(table, covariates, steps)
    warn_of_forecast(fitted, steps)

    emulator = Emulator.of(fitted, draws, points, limit)
    rows = points, unobserved
    work = f"Predicting {len(table.cells)} curves of {steps} steps"
    require_memory(_BYTES_PER_CELL * len(table.cells) * steps, host_bytes(), work, "Predict fewer rows at a time.")
    if memory.state_count < np.inf:
        return map_rows(summed_curve, (emulator, draws), rows, summed_scratch(fitted, draws, steps), same_z=same_z)
    plan = Plan(PATHS, same_z=same_z)
    return map_rows(_curve, (emulator, draws, limit), rows, plan.scratch(fitted, steps), plan=plan)
