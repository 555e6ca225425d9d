"""A normal intercept for each series."""

import dataclasses

from jbgp._effects.interface import Component, Start
from jbgp._effects.parameters import Parameter
from jbgp._effects.screen import Residuals


@dataclasses.dataclass(frozen=True)
class SeriesEffect(Component):
    """It has no features: the solvers treat it apart, in `_solvers/intercepts.py`."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        weakest, strongest = "the series differ by no more than the rest explains", "hardly any series switches"
        return (Parameter("series_variance", when_weakest=weakest, when_strongest=strongest),)

    def start(self, residuals: Residuals) -> Start:
        return Start(0.0, lambda _: {"series_variance": 1.0}, residuals)
