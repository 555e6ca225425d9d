"""Notes on what the series do over time that the model does not allow for."""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy.special import expit, ndtr

from jbgp._base.precision import has_tracer
from jbgp._base.subsets import even_subset
from jbgp._base.types import PerCell
from jbgp._base.warnings import NOTICE_LEVEL, JbgpWarning, warn
from jbgp._data.absorption import has_value, returns_from, series_with_both_values
from jbgp._data.cells import Cells
from jbgp._data.gaps import final_value
from jbgp._data.past import UNKNOWN
from jbgp._effects.score_tests import TESTED_SITES, TESTED_STEPS, mantel_z, mean_squares
from jbgp._iteration.logistic import SEPARATION_SD, logistic_regression
from jbgp._record.fitted import Fitted

_LEAST_ENTRIES = 5
_LEAST_STAYS = 20
_NEXT_STEPS = 3
_LEVEL_PRECISION = 1 / 25


def time_correlation_p_value(fitted: Fitted) -> float:
    """Whether the residuals of nearby steps are more alike than those of distant ones.

    Under the model, Z₀ included, the steps could come in any order. Likeness is of the overall level, and of the
    shape over the inputs at two ranges; nearness is over one step, and over a tenth of the series.
    """
    alpha, trials, sites = map(np.asarray, (fitted.alpha, fitted.training.cells.trials, fitted.training.sites))
    residuals = alpha[trials.any(axis=(1, 2))]
    steps = len(residuals)
    if steps < 4:
        return 1.0
    residuals = residuals - residuals.mean(axis=0)
    if steps > TESTED_STEPS:  # Neighbours are pooled, since the comparison is quadratic in their number.
        steps, residuals = (
            TESTED_STEPS,
            np.add.reduceat(residuals, np.arange(TESTED_STEPS) * steps // TESTED_STEPS),
        )
    keep = even_subset(len(sites), TESTED_SITES)
    level = residuals.sum(axis=1)
    some = residuals[:, keep]
    squares = mean_squares(sites[keep])
    shapes = some - some.mean(axis=1, keepdims=True)
    likeness = [np.outer(level, level), *(shapes @ np.exp(-squares / theta) @ shapes.T for theta in (0.2, 0.03))]
    gaps = np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
    nearness = gaps == 1, np.exp(-((10 * gaps / max(steps, 20)) ** 2))
    return float(ndtr(-max(mantel_z(alike, 1.0 * near) for alike in likeness for near in nearness)))


def _moves_in_time(fitted: Fitted) -> bool:
    return not fitted.approximation.field.varying and time_correlation_p_value(fitted) < NOTICE_LEVEL / 2


def time_notes(fitted: Fitted) -> list[str]:
    if not _moves_in_time(fitted):
        return []
    return [
        "Residuals are correlated over time: the surface moves with the step, which Z_t relearns at each one. That "
        "biases lag coefficients, and spoils curves and forecasts. Fit again with evolving=True."
    ]


def warn_of_forecast(fitted: Fitted, steps: int) -> None:
    if steps > fitted.steps and not has_tracer(fitted) and _moves_in_time(fitted):
        warn(
            f"steps={steps} goes past the {fitted.steps} steps that were fitted. The data's level depends on the step, "
            "and this model cannot carry that on: later steps fall back to the average one. Fit again with "
            f"evolving=True, or keep to steps={fitted.steps}.",
            JbgpWarning,
        )


def _step_levels(cells: Cells, logit: PerCell) -> tuple[Float[np.ndarray, " T"], Float[np.ndarray, " T"]]:
    """The shift of each step's logits that fits it best under a vague prior, and its variance."""
    levels = np.zeros(len(logit))
    for _ in range(15):
        moved = logit + levels[:, None, None]
        precision = np.asarray(cells.weights(moved)).sum(axis=(1, 2)) + _LEVEL_PRECISION
        score = np.sum(cells.successes - cells.trials * expit(moved), axis=(1, 2)) - _LEVEL_PRECISION * levels
        levels += np.clip(score / precision, -1, 1)
    return levels, 1 / precision


def _first_step_z(fitted: Fitted) -> float:
    """How far step 1's level lies from the next steps', in the direction that the other start would move it.

    The unit allows for how the level wanders between later steps. A shift counts only as far as lags can explain it.
    """
    training = fitted.training
    past = fitted.training.terms.past
    cells = fitted.training.cells
    terms = dataclasses.replace(training.terms, past=dataclasses.replace(past, initial=UNKNOWN))
    later = training.with_cells(training.responses, terms)
    used = later.cells.trials.any(axis=(1, 2))
    if not used.any() or not cells.trials[0].any():
        return 0.0
    beta = fitted.approximation.beta
    if not terms.series_effect:
        beta = logistic_regression(later.cells, later.design, SEPARATION_SD**-2).beta
    other, own = (training.design_after(np.full_like(cells.lags, value)) for value in (1 - past.before, past.before))
    memory = np.mean((other - own) @ beta)
    levels, variances = _step_levels(cells, training.design @ beta + fitted.intercepts)
    rest = levels[used]
    precisions = 1 / variances[used]
    noise = variances[used][1:] + variances[used][:-1]
    wander = max(np.sum(np.diff(rest) ** 2 / noise - 1), 0.0) / np.sum(2 / noise) if len(noise) else 0.0
    shift = np.sign(memory) * (levels[0] - np.average(rest[:_NEXT_STEPS], weights=precisions[:_NEXT_STEPS]))
    variance = variances[0] + 1 / precisions[:_NEXT_STEPS].sum() + wander * (1 + 1 / len(rest[:_NEXT_STEPS]))
    return float(min(shift, abs(memory)) / np.sqrt(variance))


def initial_notes(fitted: Fitted) -> list[str]:
    past = fitted.training.terms.past
    if not past.order or past.skipped or past.absorbing is not None:
        return []
    if ndtr(-_first_step_z(fitted)) >= NOTICE_LEVEL / 2:
        return []
    other = 1 - int(past.before)
    return [
        f"Step 1 does not look as if it followed {past.initial}s, which the model assumes. If the series start at "
        f"{other}, fit again with initial={other}; if they were observed mid-stream, with initial='unknown'."
    ]


def absorbing_notes(fitted: Fitted) -> list[str]:
    responses = fitted.training.responses
    # Series that end on the value are the subject of a warning already.
    if fitted.options.absorbing is not None or responses.trials.max() > 1 or final_value(responses) is not None:
        return []
    notes = []
    entries = series_with_both_values(responses)
    for value in (0, 1):
        there = has_value(responses, value)
        stays = there.sum() - there.any(axis=2).sum()
        if entries >= _LEAST_ENTRIES and stays >= _LEAST_STAYS and not returns_from(responses, value).any():
            notes.append(
                f"No series leaves {value} once it gets there, in {stays} chances, but this model lets them. If that "
                f"is a state of no return, fit again with initial={1 - value}, absorbing={value}."
            )
    return notes
