"""One-step forecasts of series whose past was not all observed. They average over it, given all that was seen.

A few lags of a response with two outcomes are summed over exactly. For any other model the engine stands in, except at
the steps whose state is known.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.control import only_if
from jbgp._base.types import Array, Pasts
from jbgp._data.cells import Cells
from jbgp._data.covariates import Points
from jbgp._memory.memory import Memory
from jbgp._memory.states import Tally, every_past, require_few
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.engine import averages
from jbgp._prediction.engine.averages import Plan
from jbgp._prediction.engine.loop import Step
from jbgp._prediction.filtering import filter_states
from jbgp._prediction.known import Forecast, forecast_cells, known_mixture, sampled_mixture
from jbgp._prediction.latent import gaussian_latent
from jbgp._prediction.prediction import Mixture
from jbgp._prediction.scenarios import gaussian_scenarios, grid_size, scenarios_at, scratch_per_row
from jbgp._record.fitted import Fitted
from jbgp._response.observed import Responses
from jbgp._sampling.posterior import Draws


def states_are_known(series: Responses, memory: Memory) -> bool:
    """Say whether the series are known to settle their state at every step."""
    has_others = len(series.others) == len(memory.context.others)
    return not memory.size or (series.complete and has_others and not memory.stationary)


def past_count(memory: Memory, steps: int, plan: Plan) -> int:
    """Count the pasts that stand for an unseen one."""
    return require_few(memory.state_count) if memory.state_count < np.inf else plan.rule(memory, steps).pasts


def unseen_scratch(fitted: Fitted, steps: int, plan: Plan) -> int:
    """Estimate how many numbers an average over unseen pasts holds for each input."""
    memory = fitted.training.memory
    if memory.state_count < np.inf:
        return scratch_per_row(fitted, steps, past_count(memory, steps, plan))
    return plan.scratch(fitted, steps)


def _own_cells(memory: Memory, series: Responses) -> Cells:
    """Give each step of one series for each row as a cell, after its own past."""
    used = memory.usable(series)
    return Cells(used.totals.mT, used.trials.mT, memory.pasts_along(series))


def mixture_after_known(emulator: Emulator, draws: Draws | None, points: Points, history: Responses) -> Mixture:
    """Give η at each step as if its state were known. It means nothing where that is not so."""
    cells = _own_cells(emulator.memory, history)
    if draws is not None:
        return sampled_mixture(emulator, draws, points, cells)
    return known_mixture(gaussian_latent(emulator, points, cells.past, history.steps), cells, grid_size(history.steps))


def _joined(exact: Mixture, simulated: Mixture, is_known: Bool[Array, "rows steps 1 1"]) -> Mixture:
    """Put two mixtures side by side, and give the first all the weight where the state is known."""

    def flat(mixture: Mixture, share: Array) -> Mixture:
        mixture = dataclasses.replace(mixture.blurred(), weight=mixture.weight * share)
        shape = mixture.mean.shape
        return jax.tree.map(lambda part: jnp.broadcast_to(part, shape).reshape(*shape[:2], -1, 1), mixture)

    return jax.tree.map(lambda *parts: jnp.concatenate(parts, 2), flat(exact, is_known), flat(simulated, ~is_known))


def unless_known(is_known: Bool[Array, "..."], simulate: Any) -> Any:
    """Run the engine, unless every state turns out to be known. Only a traced history can come here and be so."""
    simulate = jax.jit(simulate)  # It is then traced only once.
    return only_if(~is_known.all(), simulate, jax.tree.map(jnp.ones_like, jax.eval_shape(simulate)))


def mixture_after_unseen(
    emulator: Emulator, draws: Draws | None, points: Points, history: Responses, plan: Plan
) -> Mixture:
    """Give η at each step of one series for each row, given what was observed of it before that step."""
    memory = emulator.memory
    if memory.state_count < np.inf:
        scenarios = scenarios_at(emulator, draws, points, every_past(memory.order), history.steps, plan.blind)
        return filter_states(scenarios, history, memory)

    def simulate() -> Mixture:
        return plan.run(emulator, draws, points, history, averages.mixture)

    if plan.blind or plan.ahead or draws is not None:
        return simulate()
    is_known = jnp.asarray(memory.known_states(history)).mT[..., None]
    return _joined(mixture_after_known(emulator, None, points, history), unless_known(is_known, simulate), is_known)


def _summed_forecast(emulator: Emulator, points: Points, series: Responses, same_z: bool, shift: Any) -> Forecast:
    """Forecast by the exact sum over the states."""
    past = every_past(emulator.memory.order)
    latent = gaussian_latent(emulator, points, past, series.steps, same_z).shifted(shift)
    mixture = filter_states(gaussian_scenarios(emulator.field, points.inputs, past, latent), series, emulator.memory)
    tally = Tally.of(series.totals.mT, series.trials.mT)
    chances = mixture.weight * emulator.response.chance(tally.values[..., None], mixture.mean, mixture.variance)
    chances = chances.sum(axis=(-2, -1))[..., None]
    return Forecast(chances[1], chances.prod(axis=0), tally.log_score(chances))


def _read_forecast(step: Step) -> tuple[Array, ...]:
    """Give the three parts of the particles' forecast, and then their states."""
    mean = averages.expected(step).mean(axis=1)
    variance = jnp.maximum(averages.expected(step, jnp.square).mean(axis=1) - mean**2, 0.0)
    return mean[:, None], variance[:, None], averages.log_evidence(step)[:, None], averages.states(step)[0]


def forecast_series(
    emulator: Emulator,
    points: Points,
    series: Responses,
    plan: Plan,
    shift: Float[Array, "#rows #steps #pasts"] | None = None,
) -> tuple[Forecast, Pasts]:
    """Forecast each response of one series for each row, and give the pasts that were averaged over.

    Any `shift` is added to η after each of those pasts. A missing response has no score that means anything.
    """
    memory = emulator.memory
    if memory.state_count < np.inf:
        return _summed_forecast(emulator, points, series, plan.same_z, shift), every_past(memory.order)
    own_shift = other_shifts = shift
    if shift is not None and shift.shape[2] > 1:
        own_shift, other_shifts = jnp.split(shift, [1], axis=2)
    cells = _own_cells(memory, series)
    latent = gaussian_latent(emulator, points, cells.past, series.steps, plan.same_z).shifted(own_shift)
    exact = forecast_cells(latent, cells, grid_size(series.steps))
    is_known = jnp.asarray(memory.known_states(series)).mT
    *simulated, states = unless_known(
        is_known, lambda: plan.run(emulator, None, points, series, _read_forecast, other_shifts)
    )
    forecast = jax.tree.map(lambda own, other: jnp.where(is_known, own, other), exact, Forecast(*simulated))
    return forecast, jnp.concatenate([cells.past, memory.features(states)], axis=2)
