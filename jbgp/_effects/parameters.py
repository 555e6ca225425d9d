"""Covariance parameters: their names, units and limits, and the coordinates that the optimiser moves.

Each parameter has a strength s that is 0 where it has no effect: a variance, or for θ the rate at which
correlation decays. Its coordinate is log(1 + s / knee). That is logarithmic for large s, and linear near
0, where the objective is close to quadratic in s. So a needless parameter reaches its limit in a step or
two, where in logs it would creep there.
"""

import dataclasses

from jbgp._kernels.correlation import Kernel, theta_powers

_SHORTEST_RANGE = 1e-3  # as a share of the box


@dataclasses.dataclass(frozen=True)
class Parameter:
    """The defaults are those of a variance. The value is the strength to the `power`."""

    name: str
    per_input: bool = False
    labels: tuple[str, ...] = ()  # of its entries, if it has several that are not one for each input
    units: float = 0.0  # each value has the units of its input to this power
    power: float = 1.0
    knee: float = 0.05
    weakest: float = 1e-4
    strongest: float = 1e4
    usual: float | None = None  # the strength at which a weak prior begins to tell, if not that of `priors.py`
    pull: float = 0.0  # how firmly that prior keeps it from 0
    pulled_with: str | None = None  # a parameter whose being switched off ends the pull
    when_weakest: str = "the data show no such GP signal"  # empty for no note
    when_strongest: str = "the GP either separates the responses or acts as a polynomial"
    scaled_by: str | None = None  # the variance without which it means nothing

    def size(self, dimension: int) -> int | None:
        """Its length; None marks a scalar."""
        return dimension if self.per_input else len(self.labels) or None


def theta_parameter(name: str, kernel: Kernel, scaled_by: str) -> Parameter:
    units, roughness = theta_powers(kernel)
    return Parameter(
        name,
        per_input=True,
        units=units,
        power=-units / roughness,
        knee=0.25,
        strongest=_SHORTEST_RANGE**-roughness,
        when_weakest="the GP hardly varies with this input",
        when_strongest="the GP acts as noise here",
        scaled_by=scaled_by,
    )
