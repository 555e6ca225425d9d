"""The size of a negative binomial. It is no part of the latent sum, but it is estimated with their parameters."""

import dataclasses

from jbgp._effects.interface import Component, Start
from jbgp._effects.parameters import Parameter
from jbgp._effects.score_tests import Residuals

DISPERSION = "dispersion"


@dataclasses.dataclass(frozen=True)
class Dispersion(Component):
    """The component that `response="negative_binomial"` adds. Its strength, 1 / size, is a variance of the log mean."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        size = Parameter(
            DISPERSION,
            power=-1.0,
            knee=1e-3,
            weakest=1e-8,
            strongest=1e3,
            when_weakest="counts vary no more than Poisson's. Use response='poisson', or 'count' if they vary less",
            when_strongest="nearly every count is 0, and the rest are huge. Fit Y > 0, as a binary response",
        )
        return (size,)

    def start(self, residuals: Residuals) -> Start:
        """Start at the size that the plain regression found."""
        return Start(0.0, lambda _: {DISPERSION: residuals.size}, residuals)
