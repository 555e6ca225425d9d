"""A fit without Z_t: whether the data then call for one, and if not, the model that was asked for with Z_t idle."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.precision import run, to_numpy
from jbgp._base.subsets import even_subset
from jbgp._base.types import Array, Sites, Values
from jbgp._data.cells import Locations
from jbgp._effects.field import Field
from jbgp._effects.screen import Residuals, screen
from jbgp._effects.transient import IDLE_VARIANCE, Transient
from jbgp._iteration.ensemble import Ensemble, Node
from jbgp._iteration.iwls import Problem
from jbgp._kernels.likelihood import score_and_weight
from jbgp._kernels.process import Basis, squared_norm
from jbgp._record.fitted import Fitted
from jbgp._record.layout import Layout
from jbgp._record.options import Options
from jbgp._search.padded import Fit
from jbgp._search.pruning import parameter_cost, prunable
from jbgp._search.stepper import Attempt, Stepper
from jbgp._solvers.sums import sum_blocks

_MOST_BINS = 256
_CAUTION = 0.55  # the share of the z value that would pay for Z_t from which it is tried, since the test has one range


def may_lack_transient(layout: Layout) -> bool:
    options = layout.options
    return options.family.transient in prunable(options) and not layout.held[0] and not options.nugget


def options_without_transient(options: Options, dimension: int) -> Options:
    fixed = dict(options.fixed) | {"variance": 0.0, "theta": (np.inf,) * dimension}
    return dataclasses.replace(options, fixed=tuple(sorted(fixed.items())))


def _binned(
    problem: Problem,
    cells: Locations,
    field: Field,
    root: Float[Array, "k k"],
    logit: Float[Array, "T n C"],
    centres: Float[Array, "bins d"],
) -> tuple[Float[Array, "T bins"], Float[Array, "T bins"], Float[Array, "bins bins"]]:
    """Each bin's residuals and weights, and the part of the residuals' covariance that the fit has removed."""
    bins, count = jnp.argmin(squared_norm(centres) - 2 * cells.inputs @ centres.T, axis=1), len(centres)

    def by_bin(by_site: Float[Array, " n *rest"]) -> Float[Array, " bins *rest"]:
        return jax.ops.segment_sum(by_site, bins, count)

    score, weights = score_and_weight(problem.successes, problem.trials, logit)
    features = field.features(cells)
    design = jnp.concatenate([jnp.broadcast_to(features, (*weights.shape, field.rank)), problem.design], axis=3)
    own = jnp.zeros(len(bins))
    if field.series_variance is not None:
        variance = 1 / (1 / field.series_variance + sum_blocks(weights))
        design -= variance[..., None] * sum_blocks(weights[..., None] * design)
        own = jnp.sum(variance * sum_blocks(weights**2), axis=1)
    coupled = (by_bin(jnp.einsum("tic,tick->itk", weights, design)) @ root).reshape(count, -1)
    residuals, totals = (by_bin(part.sum(axis=2).T).T for part in (score, weights))
    return residuals, totals, coupled @ coupled.T + jnp.diag(by_bin(own))


def transient_shows(stepper: Stepper, attempt: Attempt) -> bool:
    """By a score test on the residuals of an attempt without it. Many sites are pooled in bins, so that all count."""
    (warm, fit), sites = stepper.revisit(attempt), stepper.locations.inputs
    centres = sites[even_subset(len(sites), _MOST_BINS)]
    arrays = stepper.problem, stepper.cells, fit.field, fit.root, warm.logit
    arrays = arrays if stepper.placement.mesh is None else stepper.placement.fetch(arrays)
    values, weights, explained = run(_binned, *arrays, centres)
    evidence = screen(Residuals(centres, values, weights, explained, 1.0)).evidence
    return bool(evidence > _CAUTION * np.sqrt(2 * parameter_cost(stepper.options) * (1 + sites.shape[1])))


def _basis(values: Values, sites: Sites, anchors: Float[Array, "r d"], transient: Transient) -> Basis:
    return transient.build(values, sites, anchors)


def with_idle_transient(smaller: Fitted, stepper: Stepper, guess: Values) -> Fitted:
    """The stepper has the options that were asked for. Z_t's variance is too small to need any blocks but zeros."""
    layout, transient, sites = stepper.layout, stepper.family.transient, stepper.training.sites
    point = layout.point(guess)
    values: dict[str, Array] = {
        "variance": np.array(IDLE_VARIANCE),
        "theta": np.array(layout.scaled_at(point)["theta"]),
    }
    if (rank := stepper.budget.first_ranks().transient) is None:
        basis = transient.build(values, sites, None)
    else:
        anchors = transient.choose_anchors(values, sites, rank, anywhere=False)
        basis = run(_basis, values, anchors, anchors, transient=transient)
    steps, size = len(stepper.design), len(basis.anchors)

    def widened(fit: Fit) -> Fit:
        field = dataclasses.replace(fit.field, transient=basis, each_step=transient.each_step)
        fit = dataclasses.replace(fit, field=field, weights=np.zeros((steps, size)))
        if isinstance(fit, Node):
            return dataclasses.replace(fit, values=fit.values | values).with_float32_forms()
        blocks = np.zeros((steps, size, size)), np.zeros((steps, size, len(fit.shared)))
        return dataclasses.replace(fit, reduction=blocks[0], coupling=blocks[1]).with_float32_forms()

    ensemble = smaller.ensemble
    fitted = dataclasses.replace(
        smaller,
        parameters=smaller.parameters | {"variance": values["variance"], "theta": layout.parameters(point)["theta"]},
        approximation=widened(smaller.approximation),
        report=dataclasses.replace(smaller.report, held=layout.held),
        options=stepper.options,
        ensemble=ensemble and Ensemble.of(list(map(widened, ensemble.apart())), ensemble.shares, ensemble.widening),
    )
    return to_numpy(fitted)
