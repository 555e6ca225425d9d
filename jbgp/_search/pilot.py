"""A fit to a small share of very many sites, which saves the whole fit its first iterations."""

import jax
import numpy as np
from jaxtyping import Float

from jbgp._base.precision import run
from jbgp._base.subsets import scattered_subset
from jbgp._base.types import Array, PerCell
from jbgp._data.cells import Locations
from jbgp._data.training import assemble
from jbgp._effects.field import Field
from jbgp._search.stepper import Attempt, Stepper

_FEWEST_SITES = 25_000  # With fewer, compiling it would take longer than it saves.
_SHARE = 0.1


def pilot_of(stepper: Stepper) -> Stepper | None:
    """None where it would not pay."""
    whole, count = stepper.training, len(stepper.training.sites)
    if count < _FEWEST_SITES or stepper.family.self_ranked or stepper.layout.held.all():
        return None
    rows = np.isin(whole.site, scattered_subset(count, int(_SHARE * count)))
    runs = jax.tree.map(lambda leaf: leaf[rows], (whole.inputs, whole.responses, whole.covariates))
    part = assemble(*runs, whole.scaling, whole.terms, whole.column_names)  # type: ignore[call-arg]
    return Stepper(part, part.design, stepper.options, stepper.placement, stepper.tick)


def is_a_guide(pilot: Stepper, attempt: Attempt) -> bool:
    """Not if it found no trace of a GP, whose ranges are then arbitrary. All the data may still show it."""
    layout = pilot.layout
    weakest = attempt.point[: len(layout.held)] <= layout.limits[0]
    return attempt.outcome.converged and not (weakest & ~layout.is_theta & ~layout.held).any()


def _latent(
    field: Field, weights: Float[Array, "T r"], shared: Float[Array, " k"], cells: Locations
) -> Float[Array, "T n #C"]:
    return (weights @ field.transient.features(cells.inputs).T)[..., None] + field.features(cells) @ shared[
        : field.rank
    ]


def predicted_logit(pilot: Stepper, attempt: Attempt, stepper: Stepper) -> PerCell:
    """At every site of the whole fit."""
    fit, cells = pilot.placement.fetch(pilot.revisit(attempt)[1]), stepper.training.locations
    return stepper.design @ fit.beta + run(_latent, fit.field, fit.weights[: len(cells.steps)], fit.shared, cells)
