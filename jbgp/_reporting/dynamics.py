"""Notes on what the series do over time that the model does not allow for."""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from jbgp._base.precision import has_tracer
from jbgp._base.subsets import even_subset
from jbgp._base.types import Array, PerCell
from jbgp._base.warnings import NOTICE_LEVEL, JbgpWarning, warn
from jbgp._data.endings import absorbing_value, chances_to_leave, final_value
from jbgp._data.training import Training
from jbgp._effects.score_tests import TESTED_SITES, TESTED_STEPS, mantel_z, mean_squares
from jbgp._iteration.iwls import Problem
from jbgp._iteration.regression import SEPARATION_SD, plain_regression
from jbgp._memory.memory import UNKNOWN
from jbgp._record.fitted import Fitted

_NEXT_STEPS = 3
_LEVEL_PRECISION = 1 / 25


def time_correlation_p_value(fitted: Fitted) -> float:
    """Test whether the residuals of nearby steps are more alike than those of distant ones.

    Under the model, Z₀ included, the steps could come in any order. Likeness is of the overall level, and of the
    shape over the inputs at two ranges; nearness is over one step, and over a tenth of the series.
    """
    has_data = np.asarray(fitted.training.cells.trials).any(axis=(1, 2))
    residuals = np.asarray(fitted.alpha)[has_data]
    if len(residuals) < 4:
        return 1.0
    residuals = residuals - residuals.mean(axis=0)
    if len(residuals) > TESTED_STEPS:  # Neighbours are pooled, since the comparison is quadratic in their number.
        residuals = np.add.reduceat(residuals, np.arange(TESTED_STEPS) * len(residuals) // TESTED_STEPS)
    steps = len(residuals)

    sites = np.asarray(fitted.training.sites)
    kept = even_subset(len(sites), TESTED_SITES)
    level = residuals.sum(axis=1)
    shapes = residuals[:, kept] - residuals[:, kept].mean(axis=1, keepdims=True)
    squares = mean_squares(sites[kept])
    likeness = [np.outer(level, level), *(shapes @ np.exp(-squares / theta) @ shapes.T for theta in (0.2, 0.03))]
    gaps = np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
    nearness = [1.0 * (gaps == 1), np.exp(-((10 * gaps / max(steps, 20)) ** 2))]
    return float(ndtr(-max(mantel_z(alike, near) for alike in likeness for near in nearness)))


def _moves_in_time(fitted: Fitted) -> bool:
    """Say whether the data move with the step, although the model cannot."""
    return not fitted.approximation.field.varying and time_correlation_p_value(fitted) < NOTICE_LEVEL / 2


def time_notes(fitted: Fitted) -> list[str]:
    """Recommend an evolving surface if the data move with the step."""
    if not _moves_in_time(fitted):
        return []
    return [
        "Residuals are correlated over time: the surface moves with the step, which Z_t relearns at each one. That "
        "biases lag coefficients, and spoils curves and forecasts. Fit again with evolving=True."
    ]


def warn_of_forecast(fitted: Fitted, steps: int) -> None:
    """Warn of a forecast past the last step if the data move with the step, and the model does not."""
    if steps > fitted.steps and not has_tracer(fitted) and _moves_in_time(fitted):
        warn(
            f"steps={steps} goes past the {fitted.steps} steps that were fitted. The data's level depends on the step, "
            "and this model cannot carry that on: later steps fall back to the average one. Fit again with "
            f"evolving=True, or keep to steps={fitted.steps}.",
            JbgpWarning,
        )


def _step_levels(training: Training, eta: PerCell) -> tuple[Float[Array, " T"], Float[Array, " T"]]:
    """Give the shift of each step's η that fits it best under a vague prior, and its variance, by Newton's method."""
    levels = np.zeros(len(eta))
    for _ in range(15):
        score, weights = training.score_and_weight(eta + levels[:, None, None])
        precision = weights.sum(axis=(1, 2)) + _LEVEL_PRECISION
        levels += np.clip((score.sum(axis=(1, 2)) - _LEVEL_PRECISION * levels) / precision, -1, 1)
    return levels, 1 / precision


def _wander(levels: Float[Array, " T"], variances: Float[Array, " T"]) -> float:
    """Estimate the variance of each step's true level, from the differences between neighbours less their noise."""
    if len(levels) < 2:
        return 0.0
    noise = variances[1:] + variances[:-1]
    return max(np.sum(np.diff(levels) ** 2 / noise - 1), 0.0) / np.sum(2 / noise)


def _first_step_z(fitted: Fitted) -> float:
    """Give how far step 1's level lies from the next steps', in the direction that the other start would move it.

    The unit allows for how the level wanders between later steps. A shift counts only as far as lags can explain it.
    """
    training = fitted.training
    memory = training.memory
    unknown_start = dataclasses.replace(training.terms, memory=dataclasses.replace(memory, initial=UNKNOWN))
    later = training.with_cells(training.responses, unknown_start)
    is_later = later.cells.trials.any(axis=(1, 2))
    if not is_later.any() or not training.cells.trials[0].any():
        return 0.0
    beta = fitted.approximation.beta
    if not training.terms.series_effect:
        beta = plain_regression(Problem.of(later, SEPARATION_SD**-2)).beta

    def mean_after(value: float) -> float:
        return float(training.design_after(np.full_like(training.cells.past, value)).predictor(beta).mean())

    effect_of_start = mean_after(1 - memory.before) - mean_after(memory.before)
    levels, variances = _step_levels(training, training.design.predictor(beta, fitted.intercepts))
    next_levels = levels[is_later][:_NEXT_STEPS]
    next_precisions = 1 / variances[is_later][:_NEXT_STEPS]
    shift = np.sign(effect_of_start) * (levels[0] - np.average(next_levels, weights=next_precisions))
    wander = _wander(levels[is_later], variances[is_later])
    variance = variances[0] + 1 / next_precisions.sum() + wander * (1 + 1 / len(next_levels))
    return float(min(shift, abs(effect_of_start)) / np.sqrt(variance))


def initial_notes(fitted: Fitted) -> list[str]:
    """Recommend another `initial=` if step 1 does not look as if it followed the assumed responses.

    That needs listed states, with one other start to try. A model of the whole past can make up for any start.
    """
    memory = fitted.training.memory
    if not 1 < memory.state_count < np.inf or memory.skipped or memory.absorbing is not None:
        return []
    if ndtr(-_first_step_z(fitted)) >= NOTICE_LEVEL / 2:
        return []
    other = 1 - int(memory.before)
    return [
        f"Step 1 does not look as if it followed {memory.initial}s, which the model assumes. If the series start at "
        f"{other}, fit again with initial={other}; if they were observed mid-stream, with initial='unknown'."
    ]


def absorbing_notes(fitted: Fitted) -> list[str]:
    """Recommend `absorbing=` if many series reach a value, and none ever leaves it."""
    responses = fitted.training.responses
    response = fitted.training.memory.response
    if fitted.options.absorbing is not None or responses.trials.max() > 1:
        return []
    value = absorbing_value(responses, response)
    if value is None or final_value(responses, response) is not None:  # Series that end on it get a warning.
        return []
    return [
        f"No series leaves {value} once it gets there, in {chances_to_leave(responses, value)} chances, but this model "
        f"lets them. If that is a state of no return, fit again with absorbing={value}."
    ]
