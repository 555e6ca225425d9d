"""Weak priors on the covariance parameters, as a penalty on the search.

A strength s costs ½ log²(1 + s / usual) + pull · log(1 + usual / s), which is minus the log density of log s. The first
term is log-normal far out, which ends the ridge along which a variance and θ grow together. The second keeps a few data
from ruling an effect out, which would make intervals too narrow; without it the prior is improper. Strengths refer to
scaled inputs, so the priors do not depend on units.
"""

import dataclasses
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jbgp._effects.parameters import Parameter

_FEW_DATA = 100.0


@dataclasses.dataclass(frozen=True)
class Priors:
    """One for each coordinate. Only those that are `free` cost anything."""

    knee: Float[np.ndarray, " p"]
    usual: Float[np.ndarray, " p"]
    pull: Float[np.ndarray, " p"]
    free: Bool[np.ndarray, " p"]

    def penalty(
        self, point: Float[np.ndarray, " p"]
    ) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"], Float[np.ndarray, " p"]]:
        """For each coordinate: the penalty, its slope, and a positive approximation to its curvature."""
        point, pull = np.where(self.free, point, 1.0), self.pull
        ratio = self.knee * np.expm1(point) / self.usual
        excess, share = np.log1p(ratio), ratio / (1 + ratio)
        in_logs = -self.free.astype(float) / np.expm1(-point)  # the derivative of log s
        value = self.free * (excess**2 / 2 + pull * np.log1p(1 / ratio))
        curvature = share**2 + (excess + pull) * share * (1 - share) + pull * (1 - share) * np.exp(-point)
        return value, (excess * share - pull * (1 - share)) * in_logs, curvature * in_logs**2


def _priors(
    entries: Sequence[Parameter],
    usual: Sequence[float],
    pull: Sequence[float],
    scales: Mapping[str, float],
    free: Bool[np.ndarray, " p"],
) -> Priors:
    knee, scale = np.array([(e.knee, scales.get(e.name, 1.0) ** (1 / e.power)) for e in entries]).T
    return Priors(knee, scale * usual, np.array(pull), free)


def _own_pull(entry: Parameter, switched_off: Collection[str], information: float) -> float:
    """On the inputs' ranges it fades as the data grow, since there it would only roughen the surface."""
    fading = _FEW_DATA / max(information, _FEW_DATA) if entry.per_input else 1.0
    return entry.pull * fading * (entry.pulled_with not in switched_off)


def selecting_priors(
    entries: Sequence[Parameter],
    scales: Mapping[str, float],
    free: Bool[np.ndarray, " p"],
    switched_off: Collection[str],
    information: float,
) -> Priors:
    """Those under which a search may switch parameters off. `information` is Σ p(1 − p) in a logistic regression."""
    pull = [_own_pull(entry, switched_off, information) for entry in entries]
    return _priors(entries, [entry.usual or 10.0 for entry in entries], pull, scales, free)


def proper_priors(
    entries: Sequence[Parameter], scales: Mapping[str, float], free: Bool[np.ndarray, " p"], dimension: int
) -> Priors:
    """Those that are averaged over.

    Each of a few inputs surely matters, so there the pull is firm. Of many, most do not, and strengths that stayed
    large would turn the GP into noise, which a fit to few data takes for steep coefficients.
    """
    of_an_input = min(10 / dimension**1.5, 4.0), min(max(6 / dimension, 0.5), 2.0)
    defaults = [of_an_input if e.per_input else (1.5, 1.0 if e.power > 0 else 0.5) for e in entries]
    usual = [entry.usual or default for entry, (default, _) in zip(entries, defaults, strict=True)]
    return _priors(entries, usual, [pull for _, pull in defaults], scales, free)
