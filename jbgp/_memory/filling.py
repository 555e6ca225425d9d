"""A first guess at the gaps of a series, which serves until there is a model to average over them."""

import numpy as np
from jax import lax
from jaxtyping import Float

from jbgp._base.precision import namespace
from jbgp._base.types import Array
from jbgp._response.observed import Responses


def nearest_observed(responses: Responses, before: float) -> Float[Array, "rows replicates T"]:
    """Fill each gap with the nearest observed response. The value `before` step 1 counts as one."""
    xp = namespace(responses)
    accumulate = np.maximum.accumulate if xp is np else lax.cummax
    place = np.arange(1, responses.steps + 1)
    is_observed = responses.trials > 0
    earlier = accumulate(xp.where(is_observed, place, 0), axis=2)
    never = 3 * len(place)  # This lies further from every step than the start does.
    backwards = xp.where(is_observed, place, never)[..., ::-1]
    later = -accumulate(-backwards, axis=2)[..., ::-1]
    nearest = xp.where(later - place < place - earlier, later, earlier)
    values = xp.pad(responses.totals, [(0, 0), (0, 0), (1, 0)], constant_values=before)
    return xp.take_along_axis(values, nearest, axis=2)
