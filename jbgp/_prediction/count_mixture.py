"""The distribution of each count of a series, given those that were observed before it."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.control import only_if
from jbgp._base.types import Array
from jbgp._data.cells import Cells
from jbgp._data.covariates import Points
from jbgp._memory.counts import CERTAINLY_ZERO
from jbgp._prediction.count_forecast import eta_given_earlier
from jbgp._prediction.count_paths import CountPaths
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.filtering import learnt_weights
from jbgp._prediction.fixed_paths import PAIRS, PARTICLES, fixed_paths
from jbgp._prediction.latent import gaussian_latent
from jbgp._prediction.prediction import Mixture
from jbgp._prediction.scenarios import sampled_eta, sampled_scenarios
from jbgp._response.observed import Responses
from jbgp._sampling.posterior import Draws

PATH_COMPONENTS = 2 * PAIRS * PARTICLES + 1
"""A mixture over the fixed paths has so many normals: one for each, and one for all that have died out."""


def _after_known_pasts(
    emulator: Emulator, draws: Draws | None, points: Points, history: Responses, same_z: bool
) -> Mixture:
    """Give the mixture at each step as if its lags had been observed. It means nothing where they were not."""
    memory = emulator.memory
    past = memory.pasts_along(history)
    used = memory.usable(history)
    cells = Cells(used.totals.mT, used.trials.mT, past)
    response = emulator.response_by_row(points.inputs, history.steps, past).with_last_axis()
    if draws is None:
        mean, variance = eta_given_earlier(gaussian_latent(emulator, points, past, history.steps, same_z), cells)
        return Mixture(jnp.ones((len(mean), 1, 1, 1)), mean[..., None], variance[..., None], response)

    scenarios = sampled_scenarios(emulator.field, *sampled_eta(emulator, draws, points, past, history.steps))
    assert scenarios.variance is not None
    weights = scenarios.prior * jnp.ones((len(past), 1, 1, 1))
    if scenarios.learnt:
        log_chances = response.log_chance(cells.totals[..., None], scenarios.mean, scenarios.variance)
        weights = learnt_weights(jnp.where(cells.trials[..., None] > 0, log_chances, 0.0), scenarios.prior)
    return Mixture(weights, scenarios.mean, scenarios.variance, response)


def _over_paths(paths: CountPaths) -> Mixture:
    """Give each path's η an equal weight, less the share of it that has died out."""

    def by_row(values: Float[Array, "T particles draws rows"]) -> Float[Array, "rows T 1 paths"]:
        return jnp.moveaxis(values, -1, 0).reshape(values.shape[-1], len(values), 1, -1)

    alive, eta, response = jax.tree.map(by_row, (paths.alive, paths.eta, paths.response))
    dead = 1 - alive.mean(axis=-1, keepdims=True)
    last = [(0, 0)] * 3 + [(0, 1)]
    mean = jnp.pad(eta, last, constant_values=CERTAINLY_ZERO)
    return Mixture(
        weight=jnp.concatenate([alive / alive.shape[-1], dead], axis=-1),
        mean=mean,
        variance=jnp.zeros_like(mean),
        response=jax.tree.map(lambda spread: jnp.pad(spread, last, mode="edge"), response),
    )


def count_mixture(
    emulator: Emulator, draws: Draws | None, points: Points, history: Responses, known: bool, blind: bool
) -> Mixture:
    """Give η at each step of one series for each row. Its states may all be `known`; it is `blind` if none of it is.

    A step whose lags were observed gets its exact normal. The others average over the fixed paths.
    """
    if known:
        return _after_known_pasts(emulator, draws, points, history, same_z=True)
    learn = emulator.field.series_variance is not None and not blind

    def over_paths() -> Mixture:
        return _over_paths(fixed_paths(emulator, draws, points, history, learn))

    if draws is not None or blind:
        return over_paths()
    exact = _after_known_pasts(emulator, None, points, history, same_z=True)
    exact = Mixture(exact.weight / PATH_COMPONENTS, exact.mean, exact.variance, exact.response)
    shape = (*exact.mean.shape[:3], PATH_COMPONENTS)
    exact = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), exact)
    is_known = jnp.asarray(emulator.count_memory.lags_are_known(history)).mT[..., None]
    simulated = only_if(~is_known.all(), over_paths, exact)
    return jax.tree.map(lambda own, other: jnp.where(is_known, own, other), exact, simulated)


def log_chances_with_gaps(
    emulator: Emulator, points: Points, series: Responses, same_z: bool
) -> Float[Array, "rows steps"]:
    """Give the log probability of each count of one series for each row, under the mixture of `count_mixture`.

    A path's η is one number, so it needs none of the quadrature that a normal η does.
    """
    counts = series.totals[:, 0]
    learn = emulator.field.series_variance is not None

    def over_paths() -> Float[Array, "rows steps"]:
        paths = _over_paths(fixed_paths(emulator, None, points, series, learn, same_z))
        return paths.log_of_average(paths.response.log_density(counts[..., None, None], jnp.ones(()), paths.mean))

    exact = _after_known_pasts(emulator, None, points, series, same_z).log_chances(counts)
    is_known = jnp.asarray(emulator.count_memory.lags_are_known(series))[:, 0]
    simulated = only_if(~is_known.all(), over_paths, exact)
    return jnp.where(series.trials[:, 0] > 0, jnp.where(is_known, exact, simulated), 0.0)
