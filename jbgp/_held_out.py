"""Estimate how a fit would predict each of its sites from all the others, without fitting again.

That shows whether it has learnt its runs by heart. Runs can differ in ways that a model's memory cannot follow. With
many inputs, a large and rough surface can then give each run a level of its own, and the likelihood rewards that.

The fit's normal is the prior times one normal factor for each cell. Dividing a site's factors out leaves what the other
sites say about it. All of its cells must go at once, since the cells of one run are no independent evidence about a
surface over the inputs.

The covariance parameters keep their estimates, which flatters a surface that has many of them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jbgp._base.arithmetic import normal_grid, squared_norm
from jbgp._base.devices import cached
from jbgp._base.padding import padded_places
from jbgp._base.precision import run
from jbgp._base.programs import runs_once
from jbgp._base.subsets import scattered_subset
from jbgp._base.types import Array, PerCell, Scalar
from jbgp._data.cells import Locations
from jbgp._iteration.approximation import Approximation
from jbgp._iteration.iwls import Problem
from jbgp._iteration.regression import SEPARATION_SD
from jbgp._iteration.spread import regression_with_spread
from jbgp._record.fitted import Fitted
from jbgp._solvers.design import SharedDesign
from jbgp._solvers.factors import spectrum

_SMALL_VARIANCE = 1.0  # Effects with no more than this move a prediction little, so they are not checked.
_MUCH_WORSE = 1.05  # as a ratio of log losses; the true ratio of a rough surface can be well above its estimate
_MOST_CELLS = 20_000  # A fit with more is judged by a subset of its sites.
_LEAST_SITES = 16  # That subset has at least so many, however many cells each has.
_INTERCEPTS = 64  # the nodes that stand for a held-out series' intercept
_LEAST_SHARE = 1e-6  # of a precision that the other sites are taken to supply, which keeps a variance finite


class _Site(NamedTuple):
    """A site's data, and what the whole fit says about its η. Several sites lie along a first axis."""

    totals: Float[Array, "*sites T C"]
    trials: Float[Array, "*sites T C"]
    eta: Float[Array, "*sites T C"]
    score: Float[Array, "*sites T C"]
    weights: Float[Array, "*sites T C"]
    loading: Float[Array, "*sites T C k"]  # on coordinates of u that are standard normal in the whole fit
    transient_variance: Float[Array, "*sites T"]  # of Z_t, given u
    transient_prior: Float[Array, "*sites"]  # its variance without any data
    noise_variance: Float[Array, "*sites"]  # as in `Field.noise_variance`
    omitted_variance: Float[Array, "*sites T C"]  # of what the effects' features leave out
    response: Any  # with any spread that it has in each cell


def _sites(problem: Problem, cells: Locations, fit: Approximation, eta: PerCell) -> _Site:
    """Describe every site."""
    field = fit.field
    steps = len(eta)
    _, coupling, transient_variance = fit.transient_at(cells.inputs, steps)
    if field.is_low_rank:  # What the rank leaves out is counted in the noise.
        transient_variance -= field.transient.leftover(cells.inputs).variance[:, None]
    loading = SharedDesign(field.features(cells), problem.design).times(fit.root).swapaxes(0, 1)
    omitted_variance = field.omitted_variance(cells.inputs, steps, cells.past.swapaxes(0, 1))
    score, weights = problem.score_and_weight(eta)
    return _Site(
        totals=problem.totals.swapaxes(0, 1),
        trials=problem.trials.swapaxes(0, 1),
        eta=eta.swapaxes(0, 1),
        score=score.swapaxes(0, 1),
        weights=weights.swapaxes(0, 1),
        loading=loading - (coupling @ fit.root)[:, :, None],
        transient_variance=transient_variance,
        transient_prior=field.transient.process.diagonal(cells.inputs),
        noise_variance=field.noise_variance(cells.inputs),
        omitted_variance=jnp.broadcast_to(omitted_variance, loading.shape[:3]),
        response=jax.tree.map(lambda spread: spread.swapaxes(0, 1), problem.response),
    )


def _with_few_columns(loading: Float[Array, "T C k"]) -> Float[Array, "T C j"]:
    """Give a loading that has the same covariance, and no more columns than there are cells."""
    triangle = jnp.linalg.qr(loading.reshape(-1, loading.shape[2]).T, mode="r")
    return triangle.T.reshape(*loading.shape[:2], -1)


def _held_out_eta(site: _Site, series_variance: Scalar) -> tuple[Float[Array, "T C"], Float[Array, "T C"]]:
    """Give the mean and the variance that the other sites give to this site's η, without its series' intercepts."""
    loading = _with_few_columns(site.loading)

    # Noise makes the site's data say less about everything else.
    weights = site.weights / (1 + site.noise_variance * site.weights.sum(axis=1, keepdims=True))

    # Without those data Z_t is less certain, and no longer cancels a part of any change in u.
    share_of_others = jnp.maximum(1 - site.transient_variance * weights.sum(axis=1), _LEAST_SHARE)
    transient_variance = jnp.minimum(site.transient_variance / share_of_others, site.transient_prior)[:, None]
    cancelled = transient_variance[..., None] * jnp.einsum("tc,tcj->tj", weights, loading)[:, None]
    # Intercepts tie the steps of Z_t together in a way that a fit does not keep, so beside them that part is left out.
    widened = loading + jnp.where(series_variance > 0, 0.0, cancelled)

    # The data say nothing about u in a direction that a series' intercept can take up.
    intercept_variance = series_variance / (1 + series_variance * weights.sum(axis=0))
    net = widened - intercept_variance[:, None] * jnp.einsum("tc,tcj->cj", weights, widened)

    # The precision of u's coordinates is the identity in the whole fit, and loses what the site's data gave it.
    own_precision = jnp.einsum("tcj,tc,tcl->jl", loading, weights, net)
    other_precision = jnp.eye(len(own_precision)) - (own_precision + own_precision.T) / 2
    shares, axes = spectrum(other_precision)
    root = widened @ (axes / jnp.sqrt(jnp.maximum(shares, _LEAST_SHARE)))

    # Each part of η moves back by its covariance times the score with which the site's data pulled it.
    step_variance = transient_variance + site.noise_variance
    by_shared = root @ jnp.einsum("tcj,tc->j", root, site.score)
    by_step = step_variance * site.score.sum(axis=1, keepdims=True)
    by_series = series_variance * site.score.sum(axis=0)
    return site.eta - by_shared - by_step - by_series, squared_norm(root) + step_variance + site.omitted_variance


def _log_score(site: _Site, series_variance: Scalar | None) -> Scalar:
    """Score a held-out site. Averaging a whole series over its intercept is the same as learning that step by step."""
    if series_variance is None:
        mean, variance = _held_out_eta(site, jnp.zeros(()))
        intercepts = jnp.zeros(1)
        prior = np.ones(1)
    else:
        mean, variance = _held_out_eta(site, series_variance)
        nodes, prior = normal_grid(_INTERCEPTS)
        intercepts = jnp.sqrt(series_variance) * nodes
    response = site.response.with_last_axis()
    arrays = site.totals[..., None], site.trials[..., None], mean[..., None] + intercepts, variance[..., None]
    return jax.nn.logsumexp(response.log_score(*arrays).sum(axis=0), axis=1, b=prior).sum()


@runs_once
def _held_out_log_score(problem: Problem, cells: Locations, fit: Approximation, eta: PerCell) -> Scalar:
    """Sum the log score that each of these sites would get from a fit to all the other sites."""
    sites = _sites(problem, cells, fit, eta)
    return lax.map(lambda site: _log_score(site, fit.field.series_variance), sites).sum()


def _loss_ratio(fitted: Fitted) -> float:
    """Compare the two losses at the same sites. As in AIC, each coefficient adds 1 to the regression's whole loss."""
    training = fitted.training
    whole = Problem.of(training, SEPARATION_SD**-2)
    plain, regression = regression_with_spread(training, SEPARATION_SD**-2, whole.design)
    beta = regression.beta
    kept = scattered_subset(len(training.sites), max(_MOST_CELLS // fitted.eta[:, 0].size, _LEAST_SITES))
    places = kept[padded_places(len(kept))]
    by_site = training.cells, whole.design, fitted.eta, fitted.eta_variance, training.response, plain.response
    cells, design, eta, variance, response, plain_response = jax.tree.map(lambda part: part[:, places], by_site)
    is_kept = np.arange(len(places))[:, None] < len(kept)  # The others only pad the sites to a usual number.

    problem = Problem(cells.totals * is_kept, cells.trials * is_kept, design, whole.ridge, None, response)
    locations = Locations(training.sites[places], training.locations.steps, cells.past)
    fit = fitted.approximation.in_usual_shapes()
    held_out = run(_held_out_log_score, problem.averaged(variance), locations, fit, eta)
    optimism = len(beta) * len(kept) / len(training.sites)
    of_regression = plain_response.log_density(problem.totals, problem.trials, design.predictor(beta)).sum()
    # A density has units, so its loss has no natural 0. A response's is then counted as 1.
    loss = optimism - of_regression if response.domain.is_whole else problem.trials.sum()
    return float(1 + (of_regression - optimism - held_out) / loss)


def held_out_loss_ratio(fitted: Fitted) -> float:
    """Estimate the fit's log loss on runs that it has not seen, as a multiple of a plain regression's on its mean."""
    return cached(fitted, "held-out loss ratio", lambda: _loss_ratio(fitted))


def overfits(fitted: Fitted) -> bool:
    """Say whether the fit would predict new runs much worse than a plain regression does."""
    variance = sum(fitted.parameters[effect.parameters[0].name] for effect in fitted.family.effects)
    return bool(variance > _SMALL_VARIANCE and held_out_loss_ratio(fitted) > _MUCH_WORSE)
