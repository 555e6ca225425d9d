"""A normal intercept for each series."""

import dataclasses

import numpy as np

from jbgp._effects.interface import Component, Start
from jbgp._effects.parameters import Parameter
from jbgp._effects.score_tests import Residuals

_LARGE_VARIANCE = 4.0


@dataclasses.dataclass(frozen=True)
class SeriesEffect(Component):
    """The component that `series_effect=True` adds. It has no features: see `_solvers/intercepts.py`."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        weakest = "the series differ by no more than the rest explains. You can leave series_effect out"
        strongest = "hardly any series switches, so later steps add little. Fit one step of each series"
        return (Parameter("series_variance", when_weakest=weakest, when_strongest=strongest),)

    def start(self, residuals: Residuals) -> Start:
        """Start at a variance of 1, and shrink the sites' total residuals before the other components see them.

        Intercepts spread those totals, which a GP would take for a short range. No more spread is removed than a large
        variance could explain.
        """
        total = residuals.values.sum(axis=0)
        weight = np.maximum(residuals.weights.sum(axis=0), 1e-12)
        most_spread = 1 + _LARGE_VARIANCE * weight.mean() / residuals.series
        spread = np.clip(np.sum(total**2) / weight.sum(), 1, most_spread)
        rest = residuals.values - residuals.weights * total / weight * (1 - spread**-0.5)
        return Start(0.0, lambda _: {"series_variance": 1.0}, dataclasses.replace(residuals, values=rest))
