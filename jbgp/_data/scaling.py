"""The map from the user's units to those in which all computation happens."""

from collections.abc import Sequence
from typing import Optional

import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.devices import new_views
from jbgp._base.precision import namespace
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Inputs

_LEAST_RATIO = 10.0  # of an input's largest size to its smallest, below which a logarithm changes little
_UNEVEN = 0.15  # A sample that is even on the log scale over that ratio is 0.18 from even as it stands.


def _unevenness(rising: Float[np.ndarray, " values"]) -> float:
    """Give the mean distance of some values from as many evenly spaced ones, as a share of their range."""
    return float(np.mean(np.abs((rising - rising[0]) / np.ptp(rising) - np.linspace(0, 1, len(rising)))))


def distinct_sizes(column: Float[Array, " rows"]) -> Float[np.ndarray, " values"]:
    """Give the rising sizes of an input's values other than 0; or none if it has both signs, and so no logarithm."""
    return np.zeros(0) if column.min() < 0 < column.max() else np.unique(np.abs(column[column != 0]))


def is_even_in_logs(column: Float[Array, " rows"]) -> bool:
    """Say whether an input spans a decade or more, and was clearly spread more evenly on the log scale."""
    sizes = distinct_sizes(column)
    if len(sizes) < 3 or sizes[-1] < _LEAST_RATIO * sizes[0]:
        return False
    return _unevenness(sizes) > max(_UNEVEN, 2 * _unevenness(np.log(sizes)))


@pytree
class Scaling:
    """It takes the box of the inputs to [−1/2, 1/2]^d. Any covariates have a scaling of their own.

    An input whose `knee` is not 0 is first replaced by its logarithm, and its `center` and `width` are those of that.
    The knee is the input's smallest value. Below it the logarithm goes on as a straight line, so that a 0, or an input
    beyond the runs, has a finite place. A negative input is treated as its mirror image.
    """

    center: Float[Array, " d"]
    width: Float[Array, " d"]
    covariates: Optional["Scaling"] = None
    knee: Float[Array, " d"] | None = None

    @classmethod
    def of_box(
        cls, limits: Float[Array, "d 2"], inputs: Inputs, logged: Sequence[int], covariates: Optional["Scaling"]
    ) -> "Scaling":
        """Make the scaling for these limits, which takes the logarithm of the `logged` inputs."""
        knee = None
        if logged:
            knee = np.zeros(len(limits))
            for index in logged:
                sign = np.sign(inputs[:, index].sum())
                sizes = sign * np.append(inputs[:, index], limits[index])
                knee[index] = sign * sizes[sizes > 0].min()
        ends = cls(np.zeros(len(limits)), np.ones(len(limits)), knee=knee)(limits.T)
        return cls(ends.sum(axis=0) / 2, np.ptp(ends, axis=0), covariates, knee)

    @property
    def is_logarithmic(self) -> Bool[Array, " d"]:
        return np.zeros(len(self.width), bool) if self.knee is None else new_views(self.knee) != 0

    @property
    def _knee_or_one(self) -> Float[Array, " d"]:
        return namespace(self).where(self.is_logarithmic, new_views(self.knee), 1.0)

    def __call__(self, inputs: Float[Array, "*rows d"]) -> Float[Array, "*rows d"]:
        if self.knee is not None:
            xp = namespace(self, inputs)
            knee = self._knee_or_one
            ratio = inputs / knee
            logarithm = xp.log(abs(knee)) + xp.where(ratio > 1, xp.log(xp.maximum(ratio, 1.0)), ratio - 1)
            inputs = xp.where(self.is_logarithmic, xp.sign(knee) * logarithm, inputs)
        return (inputs - new_views(self.center)) / new_views(self.width)

    def undo(self, scaled: Float[Array, "*rows d"]) -> Float[Array, "*rows d"]:
        """Take scaled inputs back to the user's units."""
        values = new_views(self.center) + new_views(self.width) * scaled
        if self.knee is None:
            return values
        xp = namespace(self, scaled)
        knee = self._knee_or_one
        above = xp.where(self.is_logarithmic, xp.sign(knee) * values - xp.log(abs(knee)), 0.0)
        return xp.where(self.is_logarithmic, knee * xp.where(above > 0, xp.exp(above), 1 + above), values)

    def slope(self, inputs: Float[Array, "*rows d"]) -> Float[Array, "*rows d"]:
        """Give how fast these inputs, which are in the user's units, change with their scaled values."""
        xp = namespace(self, inputs)
        if self.knee is None:
            return xp.broadcast_to(new_views(self.width), inputs.shape)
        knee = self._knee_or_one
        return new_views(self.width) * xp.where(self.is_logarithmic, abs(knee) * xp.maximum(inputs / knee, 1.0), 1.0)

    def between(self, limits: Float[Array, "d 2"], count: int) -> Float[Array, "{count} d"]:
        """Give so many values of each input from its lower limit to its upper, evenly spaced once they are scaled."""
        start, end = self(limits.T)
        return np.vstack([limits[:, 0], self.undo(np.linspace(start, end, count)[1:-1]), limits[:, 1]])

    def of_covariates(self, values: Float[Array, "*cells K"]) -> Float[Array, "*cells K"]:
        """Scale the values of the covariates."""
        return values if self.covariates is None else self.covariates(values)

    def select(self, columns: Sequence[int]) -> "Scaling":
        """Give the scaling of some of the inputs."""
        chosen = list(columns)
        return Scaling(self.center[chosen], self.width[chosen], knee=None if self.knee is None else self.knee[chosen])

    @property
    def bounds(self) -> np.ndarray:
        """The box in the user's units, with a row of limits for each input."""
        return np.asarray(self.undo(np.outer([-0.5, 0.5], np.ones(len(self.width))))).T
