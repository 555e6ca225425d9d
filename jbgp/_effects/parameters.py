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
    """One covariance parameter, whose value is its strength to the `power`. The defaults are those of a variance."""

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
    firm: bool = False  # whether an input's θ always has the pull that a Bayes model gives it, in place of `pull`
    when_weakest: str = ""  # a note's meaning and remedy; empty for no note
    when_strongest: str = ""
    scaled_by: str | None = None  # the variance without which it means nothing

    def size(self, dimension: int) -> int | None:
        """Give its length in a model with so many inputs. None marks a scalar."""
        return dimension if self.per_input else len(self.labels) or None


def gp_parameters(gp: str, role: str, prefix: str, kernel: Kernel) -> tuple[Parameter, Parameter]:
    """Describe the variance and θ of a GP over the inputs. Notes call it `gp`, and say what it is by its `role`."""
    units, roughness = theta_powers(kernel)
    variance = Parameter(
        f"{prefix}variance",
        when_weakest=f"the data show no {gp}, {role}. Nothing needs doing, but ignore {prefix}theta",
        when_strongest=f"{gp}, {role}, separates the responses or acts as a polynomial. Fit again with method='bayes'",
    )
    return variance, Parameter(
        f"{prefix}theta",
        per_input=True,
        units=units,
        power=-units / roughness,
        knee=0.25,
        strongest=_SHORTEST_RANGE**-roughness,
        when_weakest=f"{gp} hardly varies with this input. Nothing needs doing; any term in the mean stays",
        when_strongest=f"{gp} acts as noise along this input. Fit again with nugget='estimate', or with method='bayes'",
        scaled_by=variance.name,
    )
