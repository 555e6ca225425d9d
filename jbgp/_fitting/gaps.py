"""The pasts of training cells that follow a gap.

A cell is used if its lags were seen, but summaries of the whole past never forget a gap. A guess that ignores the
dynamics, such as the nearest response, misses any peak within the gap, and the surface learns that error. So each
summary is replaced by its mean under a model, given the responses before its cell. What is then left of its error is
uncorrelated with the value that the fit sees, and to first order it is only more noise.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.control import with_entry
from jbgp._base.precision import has_tracer, namespace
from jbgp._base.subsets import take_rows
from jbgp._base.types import Array
from jbgp._data.covariates import Points
from jbgp._data.training import Training
from jbgp._prediction.chunks import map_rows
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.engine import averages
from jbgp._prediction.engine.averages import Plan
from jbgp._prediction.engine.loop import Step
from jbgp._prediction.unseen import unless_known
from jbgp._record.fitted import Fitted
from jbgp._response.observed import Responses

_PLAN = Plan(paths=128, blind=False)
_SETTLED = 0.03  # in a feature's standard deviations; so small an error shrinks its effect by a thousandth
_MOST_ROUNDS = 3  # One is usually enough.


@jax.jit
def _mean_pasts(emulator: Emulator, rows: tuple[Points, Responses]) -> Float[Array, "rows steps L"]:
    """Give each feature of each series' state where that is known, and otherwise its mean."""
    points, series = rows
    memory = emulator.memory

    def read(step: Step) -> Float[Array, "rows L"]:
        states, weights = averages.states(step)
        return jnp.sum(weights[..., None] * memory.features(states), axis=1)

    is_lag = np.arange(memory.size) < memory.order
    is_known = jnp.where(is_lag, memory.known_lags(series).mT, memory.known_states(series).mT)
    means = unless_known(is_known, functools.partial(_PLAN.run, emulator, None, points, series, read))
    return jnp.where(is_known, memory.pasts_along(series)[:, :, 0], means)


def with_gaps_averaged(training: Training, guide: Fitted) -> Training:
    """Average over the gaps under the `guide`. If no cell that is used follows one, give the same training data.

    So too if the guide comes without its companions, as when one output is fitted again to pasts that it has already.
    """
    memory = training.memory
    responses = training.responses
    has_gap = np.full(responses.trials.shape[:2], memory.summaries is not None)
    if not has_tracer(responses):
        has_gap &= np.any(memory.usable(responses).trials * ~memory.known_states(responses), axis=2)
    if not has_gap.any() or len(guide.companions) < len(memory.context.others):
        return training

    rows, _ = np.nonzero(has_gap)
    points = Points(training.scaling(training.inputs), training.scaling.of_covariates(training.covariates)).take(rows)
    series = take_rows(responses.one_series_in_each_row(), np.flatnonzero(has_gap))
    scratch = _PLAN.scratch(guide, responses.steps)
    means = map_rows(_mean_pasts, Emulator.of(guide, points, series), (points, series), scratch)
    past = namespace(means).array(training.cells.past)
    sites, slots = np.divmod(training.slots[has_gap], past.shape[2])
    past = with_entry(past, np.s_[:, sites, slots, : memory.size], means.swapaxes(0, 1))
    return dataclasses.replace(training, cells=dataclasses.replace(training.cells, past=past))


def _has_settled(old: Training, new: Training) -> bool:
    """Say whether the pasts of the cells that are used hardly differ."""
    before, after = (runs.cells.past[old.cells.trials > 0] for runs in (old, new))
    return bool(np.all(np.mean((after - before) ** 2, axis=0) <= _SETTLED**2 * after.var(axis=0)))


def fitted_across_gaps(trainings: Sequence[Training], fit_to: Callable[[int, Training], Fitted]) -> list[Fitted]:
    """Fit each output and average over the gaps in turn, until the summaries settle. Short gaps need only one fit."""
    fits = [fit_to(place, training) for place, training in enumerate(trainings)]
    for _ in range(_MOST_ROUNDS):
        is_settled = True
        for place, training in enumerate(trainings):
            averaged = with_gaps_averaged(training, Fitted.together(fits, place))
            if averaged is not training and not _has_settled(fits[place].training, averaged):
                fits[place] = fit_to(place, averaged)
                is_settled = False
        if is_settled:
            break
    return fits
