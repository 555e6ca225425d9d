"""Whether a model's own-rank features still suit it once it is conditioned on other data or parameters."""

import jax
from jaxtyping import Float

from jbgp._base.precision import run
from jbgp._base.types import Anchors, Array, Scalar, Sites
from jbgp._effects.field import Field
from jbgp._record.fitted import Fitted
from jbgp._search.anchoring import own_rank_of
from jbgp._search.budget import OWN_RANKS, Budget
from jbgp._search.own_rank import with_frames

_NEGLIGIBLE = 0.3  # information, in units of one feature's signal-to-noise ratio


@jax.jit
def _unused(field: Field, sites: Sites, weights: Float[Array, "T n"]) -> Scalar:
    return (weights.T * field.omitted_variance(sites, len(weights))).sum()


def _unused_information(fitted: Fitted) -> Scalar:
    """Σ W · the variance that the features leave out."""
    return run(_unused, fitted.approximation.field, fitted.training.sites, fitted.weights.sum(axis=2))


def better_frames(old: Fitted, new: Fitted) -> tuple[Anchors, float] | None:
    """Anchors that suit `new`, and what they miss; None if the old ones will do.

    Data of the same shape get more room, so that nearby calls share their features and are smooth in their arguments.
    """
    anchors, room = new.anchors, 2.0 if new.logit.shape == old.logit.shape else 1.0
    if new.steps <= old.steps and _unused_information(new) <= room * (_unused_information(old) + _NEGLIGIBLE):
        return None
    sizes, budget = [size for size in OWN_RANKS if size >= own_rank_of(anchors)], Budget.of(new.training, new.options)
    values = new.layout.scaled(new.parameters)
    return with_frames(anchors, new.options.family, values, new.training.locations, new.weights, budget, sizes)
