"""Notice a fit whose effects have learnt its runs by heart.

The normal at the mode is a poor posterior where series are nearly separated, and Laplace's likelihood can then prefer a
huge, rough surface that gives each run its own level. Such a fit converges, and it looks excellent on its own data. It
shows only when whole runs are held out, since the cells of one run are no independent evidence about the surface.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.arithmetic import squared_norm
from jbgp._base.precision import run
from jbgp._base.subsets import scattered_subset
from jbgp._base.types import Array, Count, PerCell, Scalar
from jbgp._data.cells import Locations
from jbgp._effects.field import Field
from jbgp._iteration.iwls import Problem
from jbgp._iteration.regression import SEPARATION_SD, plain_regression
from jbgp._record.fitted import Fitted
from jbgp._solvers.design import SharedDesign
from jbgp._solvers.factors import inverse_root

_SMALL_VARIANCE = 4.0  # Effects with less cannot make a response nearly certain.
_MOST_CELLS = 20_000
_LEAST_SITES = 16
_MUCH_WORSE = 1.1  # as a ratio of log losses


def _held_out_eta(
    loading: Float[Array, "cells k"], score: Float[Array, " cells"], weights: Float[Array, " cells"]
) -> tuple[Float[Array, " cells"], Float[Array, " cells"]]:
    """Take one site's cells out of the normal approximation, and give the shift of their η and its new variance.

    The `loading` gives their η from coordinates that are standard normal in the whole fit.
    """
    precision = jnp.eye(loading.shape[1]) - loading.T @ (weights[:, None] * loading)
    widened = loading @ inverse_root(precision + 1e-9 * jnp.eye(len(precision)))
    return -widened @ (score @ widened), squared_norm(widened)


@jax.jit
def _held_out_log_score(
    problem: Problem, cells: Locations, field: Field, root: Float[Array, "k k"], eta: PerCell
) -> Scalar:
    """Sum the log score that each of these sites would get from a fit to all the other sites."""
    score, weights = problem.score_and_weight(eta)
    loading = SharedDesign(field.features(cells), problem.design).times(root)

    def of_site(site: Count) -> Scalar:
        own = jax.tree.map(lambda part: part[:, site].ravel(), (problem.successes, problem.trials, eta, score, weights))
        successes, trials, mean, *working = own
        shift, variance = _held_out_eta(loading[:, site].reshape(len(mean), -1), *working)
        tally = problem.response.tally(successes, trials)
        return tally.log_score(problem.response.chance(tally.values, mean + shift, variance)).sum()

    return lax.map(of_site, jnp.arange(eta.shape[1])).sum()


def held_out_loss_ratio(fitted: Fitted) -> float:
    """Estimate the fit's log loss on runs that it has not seen, as a multiple of a plain regression's on its mean."""
    training = fitted.training
    fit = fitted.approximation
    whole = Problem.of(training, SEPARATION_SD**-2)
    beta = plain_regression(whole).beta
    kept = scattered_subset(len(training.sites), max(_MOST_CELLS // fitted.eta[:, 0].size, _LEAST_SITES))
    by_site = training.cells, whole.design, fitted.eta, fitted.eta_variance
    cells, design, eta, variance = jax.tree.map(lambda part: part[:, kept], by_site)
    problem = Problem(cells.successes, cells.trials, design, whole.ridge, None, training.response)
    locations = Locations(training.sites[kept], training.locations.steps, cells.past)
    held_out = run(_held_out_log_score, problem.averaged(variance), locations, fit.field, fit.root, eta)
    return float(held_out / problem.log_density(design.predictor(beta)).sum())


def overfits(fitted: Fitted) -> bool:
    """Say whether the fit would predict new runs much worse than a plain regression does."""
    variance = sum(fitted.parameters[effect.parameters[0].name] for effect in fitted.options.family.effects)
    return bool(variance > _SMALL_VARIANCE and held_out_loss_ratio(fitted) > _MUCH_WORSE)
