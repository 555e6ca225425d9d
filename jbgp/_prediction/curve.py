"""`jbgp.predict_curve`."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.arguments import flag
from jbgp._base.arithmetic import squared_norm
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


def _band(curves: Float[Array, "rows steps draws"], mean: Array, highest: float, paired: bool, name: str) -> Prediction:
    """Take a band from how the two surfaces of each pair differ, since the noise of their paths is the same.

    Their errors are opposite if they are `paired` by the Gaussian approximation, and independent under a posterior.
    """

    def variance_of(by_surface: Float[Array, "rows steps draws"]) -> Float[Array, "rows steps"]:
        first, second = jnp.split(by_surface, 2, axis=-1)
        return squared_norm(first - second) / first.shape[-1] / (4 if paired else 2)

    band = Band(stabilised(mean, highest), variance_of(stabilised(curves, highest)), highest, name)
    return Prediction(mean, variance_of(curves), band)


@functools.partial(jax.jit, static_argnames="plan")
def _curve(
    source: tuple[Emulator, Draws | None, Scalar | None], rows: tuple[Points, Responses], plan: Plan
) -> Prediction:
    """Run the engine on each surface. The source's last entry is the limit to exceed, or None for the mean."""
    emulator, draws, above = source
    response = emulator.response
    if above is not None:
        exceeds = functools.partial(averages.expected, of_value=lambda value: jnp.clip(value - jnp.floor(above), 0, 1))
        curves = plan.run(emulator, draws, *rows, exceeds)
        return _band(curves, curves.mean(axis=-1), 1.0, draws is None, "probability")

    def read(step: Step) -> tuple[Array, Array]:
        return averages.expected(step), prediction_of(averages.mixture(step)).mean

    curves, mean = plan.run(emulator, draws, *rows, read)
    if response.domain.outcomes:  # Branches have no noise, so the surfaces' curves give the band its whole shape.
        return curve_of_chances(mean, jnp.clip(jnp.stack([1 - curves, curves]), 0.0, 1.0))
    return _band(curves, mean, response.domain.limits[1], draws is None, response.domain.averaged)


def _read_above(above: Any, fitted: Fitted) -> Scalar | None:
    """Check the `above` argument."""
    if above is None:
        return None
    if fitted.spec.response.domain.outcomes:
        raise ValueError("above is a limit on counts, but the model is binary. Leave it out, or fit the counts.")
    if has_tracer(above):
        return 1.0 * above
    if np.ndim(above) or np.asarray(above).dtype.kind not in "fiu" or not 0 <= above < np.inf:
        raise ValueError(f"above={above!r} is not a count. Pass one number of at least 0.")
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
) -> Prediction:
    """Give the distribution of P(y_t = 1 | x), the share of many runs at x that have a 1 at step t.

    For counts it is that of the mean count of many runs, or of the share of them that are `above` a limit.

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
        above: For counts: give P(y_t > above | x).
        exposure: As in `predict`.

    Returns:
        A `Prediction` of the curve, which `jbgp.plots.over_time` draws.
    """
    covariates = with_exposure(covariates, exposure)
    fitted = read_model(model)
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
