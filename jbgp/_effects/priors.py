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
    """One for each coordinate. Only those that are `free` cost anything."""

    knee: Float[Array, " p"]
    usual: Float[Array, " p"]
    pull: Float[Array, " p"]
    free: Bool[Array, " p"]

    def penalty(self, point: Float[Array, "*points p"]) -> tuple[Float[Array, "*points p"], ...]:
        """For each coordinate: the penalty, its slope, and a positive approximation to its curvature."""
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
    knee, scale = np.array([(e.knee, scales.get(e.name, 1.0) ** (1 / e.power)) for e in entries]).T
    return Priors(knee, scale * usual, pull, free)


def selecting_priors(
    entries: Sequence[Parameter],
    scales: Mapping[str, float],
    free: Bool[Array, " p"],
    switched_off: Bool[Array, " p"],
    information: Scalar,
) -> Priors:
    """Those under which a search may switch parameters off. `information` is Σ p(1 − p) in a logistic regression.

    On the inputs' ranges the pull fades as the data grow, since there it would only roughen the surface.
    """
    xp = namespace(switched_off, information)
    partners = [[a.pulled_with == b.name for b in entries] for a in entries]
    fading = xp.where(np.array([e.per_input for e in entries]), _FEW_DATA / xp.maximum(information, _FEW_DATA), 1.0)
    pull = np.array([entry.pull for entry in entries]) * fading * ~(np.array(partners) & switched_off).any(axis=1)
    return _priors(entries, [entry.usual or 10.0 for entry in entries], pull, scales, free)


def proper_priors(
    entries: Sequence[Parameter], scales: Mapping[str, float], free: Bool[Array, " p"], dimension: int
) -> Priors:
    """Those that are averaged over.

    Each of a few inputs surely matters, so there the pull is firm. Of many, most do not, and strengths that stayed
    large would turn the GP into noise, which a fit to few data takes for steep coefficients.
    """
    of_an_input = min(10 / dimension**1.5, 4.0), min(max(6 / dimension, 0.5), 2.0)
    defaults = [of_an_input if e.per_input else (1.5, 1.0 if e.power > 0 else 0.5) for e in entries]
    usual = [entry.usual or default for entry, (default, _) in zip(entries, defaults, strict=True)]
    return _priors(entries, usual, np.array([pull for _, pull in defaults]), scales, free)
