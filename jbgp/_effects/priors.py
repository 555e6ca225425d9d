"""Weak priors on the covariance parameters, as a penalty on the search.

A strength s costs ½ log²(1 + s / usual) + pull · log(1 + usual / s), which is minus the log density of log s. The first
term is log-normal far out, which ends the ridge along which a variance and θ grow together. The second keeps a few data
from ruling an effect out, which would make intervals too narrow; without it the prior is improper. Strengths refer to
scaled inputs, so the priors do not depend on units.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.precision import namespace
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Scalar
from jbgp._effects.parameters import Parameter

_FEW_DATA = 100.0


@pytree
class Priors:
    """One prior for each coordinate. Only those that are `free` cost anything."""

    knee: Float[Array, " p"]
    usual: Float[Array, " p"]
    pull: Float[Array, " p"]
    free: Bool[Array, " p"]

    def penalty(self, point: Float[Array, "*points p"]) -> tuple[Float[Array, "*points p"], ...]:
        """Give each coordinate's penalty, its slope, and a positive approximation to its curvature."""
        xp = namespace(self, point)
        point = xp.where(self.free, point, 1.0)
        pull = self.pull
        ratio = self.knee * xp.expm1(point) / self.usual
        excess = xp.log1p(ratio)
        share = ratio / (1 + ratio)
        in_logs = xp.where(self.free, -1 / xp.expm1(-point), 0.0)  # the derivative of log s
        value = self.free * (excess**2 / 2 + pull * xp.log1p(1 / ratio))
        curvature = share**2 + (excess + pull) * share * (1 - share) + pull * (1 - share) * xp.exp(-point)
        return value, (excess * share - pull * (1 - share)) * in_logs, curvature * in_logs**2


def _priors(
    entries: Sequence[Parameter],
    usual: Sequence[float],
    pull: Float[Array, " p"],
    scales: Mapping[str, float],
    free: Bool[Array, " p"],
) -> Priors:
    """Move the `usual` strengths by the user's `scales`, which are factors on the parameters and not on strengths."""
    knee = np.array([entry.knee for entry in entries])
    factor = np.array([scales.get(entry.name, 1.0) ** (1 / entry.power) for entry in entries])
    return Priors(knee, factor * usual, pull, free)


def _firm_pull(dimension: int) -> float:
    """Give the pull on an input's range under which intervals are honest.

    Each of a few inputs surely matters, so there the pull is strong. Of many, most do not, and strengths that stayed
    large would turn the GP into noise, which a fit to few data takes for steep coefficients.
    """
    return min(max(6 / dimension, 0.5), 2.0)


def selecting_priors(
    entries: Sequence[Parameter],
    scales: Mapping[str, float],
    free: Bool[Array, " p"],
    switched_off: Bool[Array, " p"],
    information: Scalar,
    dimension: int,
) -> Priors:
    """Give the priors under which a search may switch parameters off.

    `information` is the total weight of a plain regression. On the inputs' ranges the pull fades as that grows, since
    there it would only roughen the surface. A range that is `firm` keeps its pull.
    """
    xp = namespace(switched_off, information)
    is_range = np.array([entry.per_input for entry in entries])
    fading = xp.where(is_range, _FEW_DATA / xp.maximum(information, _FEW_DATA), 1.0)
    is_partner = np.array([[entry.pulled_with == other.name for other in entries] for entry in entries])
    partner_is_off = (is_partner & switched_off).any(axis=1)
    pull = np.array([entry.pull for entry in entries]) * fading * ~partner_is_off
    pull = xp.where(np.array([entry.firm for entry in entries]), _firm_pull(dimension), pull)
    return _priors(entries, [entry.usual or 10.0 for entry in entries], pull, scales, free)


def proper_priors(
    entries: Sequence[Parameter], scales: Mapping[str, float], free: Bool[Array, " p"], dimension: int
) -> Priors:
    """Give the priors that a Bayes model averages over."""
    usual = []
    pull = []
    for entry in entries:
        if entry.per_input:
            usual.append(entry.usual or min(10 / dimension**1.5, 4.0))
            pull.append(_firm_pull(dimension))
        else:
            usual.append(entry.usual or 1.5)
            pull.append(1.0 if entry.power > 0 else 0.5)
    return _priors(entries, usual, np.array(pull), scales, free)
