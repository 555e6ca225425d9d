"""How the emulated probability, or the mean count, depends on the inputs."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.arguments import numpy_generator, size
from jbgp._base.precision import numerics
from jbgp._base.table import Table
from jbgp._base.types import Array, Data, Inputs, Pasts, Seed
from jbgp._data.categories import coded, with_labels
from jbgp._data.covariates import Points, with_exposure
from jbgp._model import Model, read_model
from jbgp._prediction.chunks import map_rows
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.engine import averages
from jbgp._prediction.engine.averages import Plan
from jbgp._prediction.history import read_steps
from jbgp._prediction.latent import gaussian_latent
from jbgp._prediction.pasts import TYPICAL, typical_states
from jbgp._prediction.predict import predict
from jbgp._prediction.scenarios import scratch_per_row
from jbgp._reporting.dynamics import warn_of_forecast
from jbgp._response.observed import Responses

_ROWS_AT_ONCE = 8192
_FEW_PATHS = Plan(paths=128, rough=True)


def _steps_needed(model: Model, step: int | None, rows: int) -> int:
    """Check `step`, and count the steps that must be predicted at so many rows to reach it."""
    return model.steps if step is None else read_steps("step", step, rows, 0) + 1


def _bytes_per_input(model: Model) -> int:
    """Estimate what one input of an analysis takes, with its copies and its curve."""
    return 8 * (4 * len(model.input_names) + model.steps)


def _at_step(values: Float[Array, "rows steps"], step: int | None) -> Float[Array, " rows"]:
    """Take the last of the steps that were predicted, or their average if no `step` was asked for."""
    return values.mean(axis=1) if step is None else values[:, -1]


def _typical_means(emulator: Emulator, points: Points, steps: int) -> Float[Array, "rows steps"]:
    """Average over a few paths. That is near the mean of `predict`, and far quicker."""
    unobserved = Responses.unobserved(len(points.inputs), steps)
    return _FEW_PATHS.run(emulator.at_centre(), None, points, unobserved, lambda step: averages.expected(step).mean(1))


def _mean_response(
    model: Model, inputs: Inputs, step: int | None, covariates: Mapping[str, Data] | None, output: str | None
) -> Float[Array, " rows"]:
    """Predict the mean at many inputs, in parts whose whole distributions fit in memory."""
    steps = _steps_needed(model, step, min(len(inputs), _ROWS_AT_ONCE))
    fitted = read_model(model, output)
    memory = fitted.training.memory
    covariates = fitted.training.common_covariates(covariates, steps)
    if memory.state_count < np.inf or not memory.size:
        at_once = _ROWS_AT_ONCE if not fitted.spec.series_effect else 512
        parts = map(coded, np.array_split(inputs, -(-len(inputs) // at_once)))
        means = (predict(model, part, steps=steps, covariates=covariates, output=output).mean for part in parts)
        return np.concatenate([_at_step(mean, step) for mean in means])

    per_row = _FEW_PATHS.scratch(fitted, steps)
    warn_of_forecast(fitted, steps)
    points = fitted.training.points(coded(inputs), covariates, steps)
    return _at_step(map_rows(_typical_means, Emulator.of(fitted), points, per_row, steps=steps), step)


def main_effects(
    model: Model,
    *,
    step: int | None = None,
    box: Data | None = None,
    num_values: int = 21,
    num_samples: int = 128,
    covariates: Mapping[str, Data] | None = None,
    exposure: Data | None = None,
    output: str | None = None,
) -> Table:
    """Give the emulated probability as each input varies, averaged over the others, uniform on the box.

    Args:
        model: A fitted model.
        step: The step to look at, counted from 0. None averages over the training steps.
        box: The inputs' limits, as in `fit`. By default, the model's.
        num_values: How many values of each input.
        num_samples: The least number of Sobol points to average over.
        covariates: Those that the model was fitted with: for each, a number or shape (1, T).
        exposure: Like a covariate, if the model was fitted with one.
        output: As in `predict`.

    Returns:
        A table of `input`, `value` and `probability`, with `num_values` rows for each input. Those of a
        two-valued input repeat its two values. A category has one row for each level, with its label as the value.
        For other responses than binary ones, the last column is `mean`.
    """
    covariates = with_exposure(covariates, exposure)
    training = read_model(model, output).training
    region = training.read_box(box)
    dimension = len(training.names)
    per_pair = dimension * _bytes_per_input(model)
    num_values = size("num_values", num_values, per_pair, 2)
    others = region.spread(size("num_samples", num_samples, per_pair * num_values))
    counts = np.where(region.levels, region.levels, num_values)

    # Each row of the table moves one input to one value, and takes all the other inputs from each Sobol point.
    moved = np.repeat(np.arange(dimension), counts)
    values = region.even_for(training.scaling).at(np.concatenate([np.linspace(0, 1, own) for own in counts])[:, None])
    is_moved = np.eye(dimension, dtype=bool)[moved]
    inputs = np.where(is_moved[:, None], values[:, None], others)
    means = _mean_response(model, inputs.reshape(-1, dimension), step, covariates, output)
    return Table(
        {
            "input": [model.input_names[index] for index in moved],
            "value": with_labels(values, training.terms.levels)[is_moved],
            training.memory.response.domain.averaged.split()[0]: means.reshape(len(moved), -1).mean(axis=1),
        }
    )


def sobol_indices(
    model: Model,
    key: Seed,
    *,
    step: int | None = None,
    box: Data | None = None,
    num_samples: int = 2048,
    covariates: Mapping[str, Data] | None = None,
    exposure: Data | None = None,
    output: str | None = None,
) -> Table:
    """Share out the variance of the emulated probability or mean count, for independent inputs uniform on the box.

    They describe the predictive mean, and leave out the emulator's uncertainty. An input with two values in the
    training data takes each half the time, and a category each level equally often.

    Args:
        model: A fitted model.
        key: A JAX key or an integer seed.
        step: The step to look at, counted from 0. None averages over the training steps.
        box: The inputs' limits, as in `fit`. By default, the model's.
        num_samples: The base sample size, rounded up to a power of two. The cost is d + 2 times it.
        covariates: Those that the model was fitted with: for each, a number or shape (1, T).
        exposure: Like a covariate, if the model was fitted with one.
        output: As in `predict`.

    Returns:
        A table of `input`, `first_order` and `total`.
    """
    from scipy import stats

    covariates = with_exposure(covariates, exposure)
    region = read_model(model, output).training.read_box(box)
    num_samples = size("num_samples", num_samples, (len(region.limits) + 2) * _bytes_per_input(model), 2)
    found = stats.sobol_indices(
        func=lambda shares: _mean_response(model, region.at(shares.T), step, covariates, output)[None],
        n=2 ** (num_samples - 1).bit_length(),
        dists=[stats.uniform()] * len(region.limits),
        rng=numpy_generator(key),
    )
    return Table(
        {"input": model.input_names, "first_order": np.ravel(found.first_order), "total": np.ravel(found.total_order)}
    )


def _two_pasts(emulator: Emulator, points: Points, steps: int) -> tuple[Pasts, Float[Array, "#rows #steps pairs"]]:
    """Give some pasts, then the same with a grain more in their last response, and the weight of each pair.

    With listed states, the older lags are 0. Otherwise a pair follows each typical state of the step before.
    """
    memory = emulator.memory
    if memory.state_count < np.inf:
        return jnp.eye(2, memory.size, -1)[None, None], jnp.ones((1, 1, 1))
    states, weights = typical_states(emulator, points, steps)
    earlier = np.maximum(np.arange(steps) - 1, 0)
    domain = memory.response.domain
    lower = jnp.minimum(memory.last(states), domain.limits[1] - domain.grain)
    is_own = np.arange(states.shape[-1]) < states.shape[-1] - memory.context.state_size + memory.context.has_total
    before = jnp.where(is_own, states[:, earlier], states)
    advanced = [memory.advance(before, lower + more) for more in (0.0, domain.grain)]
    return memory.features(jnp.concatenate(advanced, axis=2)), weights[:, earlier]


@functools.partial(jax.jit, static_argnames="steps")
def _memory_effect(emulator: Emulator, points: Points, steps: int) -> Float[Array, "rows steps"]:
    """Compare the mean response after pasts that differ in their last response alone."""
    past, weights = _two_pasts(emulator, points, steps)
    latent = gaussian_latent(emulator, points, past, steps)
    after_zero, after_one = jnp.split(latent.response.moments(latent.mean, latent.whole_variance).mean, 2, axis=2)
    return jnp.sum(weights * (after_one - after_zero), axis=2) / emulator.response.domain.grain


@numerics()
def memory_effect(
    model: Model,
    X_new: Data,
    *,
    step: int | None = None,
    covariates: Mapping[str, Data] | None = None,
    exposure: Data | None = None,
    output: str | None = None,
) -> Float[Array, " rows"]:
    """Give P(1 | 1) − P(1 | 0): how much a 1 at the step before raises the probability, with older lags at 0.

    It compares a series with itself, and is averaged over any series effect. With `memory="history"` it is averaged
    over the earlier pasts too. Otherwise it is how much the mean rises for each unit more at the step before, averaged
    over typical pasts. It works under `jit`, `vmap` and `grad`.

    Args:
        model: A model with lags.
        X_new: Inputs (n_new, d).
        step: The step to look at, counted from 0. None averages over the training steps.
        covariates: As in `predict`.
        exposure: As in `predict`.
        output: As in `predict`.

    Returns:
        The effect at each input, (n_new,).
    """
    covariates = with_exposure(covariates, exposure)
    fitted = read_model(model, output)
    memory = fitted.training.memory
    if not memory.size:
        raise ValueError("model has no lags, so it has no memory effect. Fit with ar_order=1 or more.")
    table = fitted.training.read_inputs(X_new)
    steps = _steps_needed(model, step, len(table.cells))
    points = fitted.training.points(table, covariates, steps)
    pairs = 1 if memory.state_count < np.inf else TYPICAL.rule(memory, steps).pasts
    per_row = scratch_per_row(fitted, steps, 2 * pairs)
    return _at_step(map_rows(_memory_effect, Emulator.of(fitted, points), points, per_row, steps=steps), step)
