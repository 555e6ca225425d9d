"""Weak priors on the covariance parameters, as a penalty on the search.

A strength s costs ½ log²(1 + s / usual) + pull · log(1 + usual / s). The first term is log-normal far out, which ends
the ridge along which a variance and θ grow together. The second keeps a few data from ruling an effect out, which
would make intervals too narrow. On the inputs' ranges it fades as the data grow, since there it would only roughen
the surface. Strengths refer to scaled inputs, so the priors do not depend on units.
"""

from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import Float

from jbgp._effects.parameters import Parameter

_FEW_DATA = 100.0


def penalty(
    entries: Sequence[Parameter], point: Float[np.ndarray, " p"], switched_off: Collection[str], information: float
) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"], Float[np.ndarray, " p"]]:
    """For each coordinate: the penalty, its slope, and a positive approximation to its curvature.

    `information` is the sum of the IWLS weights of a logistic regression.
    """
    knee, usual, pull = np.array([(e.knee, e.usual, e.pull * (e.pulled_with not in switched_off)) for e in entries]).T
    pull *= np.where([entry.per_input for entry in entries], _FEW_DATA / max(information, _FEW_DATA), 1.0)
    ratio = knee * np.expm1(point) / usual
    excess, share = np.log1p(ratio), ratio / (1 + ratio)
    in_logs = -1 / np.expm1(-point)  # the derivative of log s
    value = excess**2 / 2 + pull * np.log1p(1 / ratio)
    curvature = share**2 + (excess + pull) * share * (1 - share) + pull * (1 - share) * np.exp(-point)
    return value, (excess * share - pull * (1 - share)) * in_logs, curvature * in_logs**2
