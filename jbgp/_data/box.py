"""The region of the inputs that an analysis ranges over."""

import dataclasses
import itertools

import numpy as np
from jaxtyping import Bool, Float, Int

from jbgp._base.types import Array, Inputs
from jbgp._data.scaling import Scaling


def has_two_values(inputs: Inputs) -> Bool[np.ndarray, " d"]:
    """Mark the inputs that take exactly two values."""
    low = inputs.min(axis=0)
    high = inputs.max(axis=0)
    return np.all((inputs == low) | (inputs == high), axis=0) & (low < high)


@dataclasses.dataclass(frozen=True)
class Box:
    """The limits of each input. One that is `two_valued` takes its two limits, equally often, and nothing between.

    A category takes each of its `levels` equally often. They are spaced evenly between its limits. Other inputs
    are spread evenly in the user's units, or on the `scale` if it has one.
    """

    limits: Float[Array, "d 2"]
    two_valued: Bool[Array, " d"]
    levels: Int[Array, " d"] | int = 0
    scale: Scaling | None = None

    @classmethod
    def over(cls, limits: Float[Array, "d 2"], inputs: Inputs, levels: Int[Array, " d"] | int = 0) -> "Box":
        """Make the box for these limits.

        An input with two values keeps those of them that are within its limits, if any.
        """
        values = np.stack([inputs.min(axis=0), inputs.max(axis=0)], axis=1)
        slack = 1e-9 * np.ptp(limits, axis=1, keepdims=True)
        within = (values >= limits[:, :1] - slack) & (values <= limits[:, 1:] + slack)
        two_valued = has_two_values(inputs) & within.any(axis=1)
        return cls(np.where(two_valued[:, None], np.where(within, values, values[:, ::-1]), limits), two_valued, levels)

    def even_for(self, scaling: Scaling) -> "Box":
        """Give the same box, with its points spread evenly as a model with this scaling sees them."""
        return self if scaling.knee is None else dataclasses.replace(self, scale=scaling)

    def combinations(self) -> Float[np.ndarray, "settings d"]:
        """List every setting of the two-valued inputs, with the others at their lower limits."""
        pairs = zip(self.limits, self.two_valued, strict=True)
        values = (np.unique(limits) if is_two_valued else limits[:1] for limits, is_two_valued in pairs)
        return np.array(list(itertools.product(*values)))

    def nearest(self, points: Float[Array, "*points d"]) -> Float[np.ndarray, "*points d"]:
        """Give the points of the box that are closest to these."""
        lower, upper = self.limits.T
        value = np.where(points > (lower + upper) / 2, upper, lower)
        return np.where(self.two_valued, value, np.clip(points, lower, upper))

    def at(self, shares: Float[Array, "..."]) -> Float[np.ndarray, "... d"]:
        """Give the points that lie these shares of the way through the box.

        A category gives each level an equal stretch of the shares, and a two-valued input gives each value a half.
        """
        lower, upper = self.limits.T
        last_level = np.maximum(self.levels - 1, 1)
        level = np.clip(np.ceil(shares * self.levels) - 1, 0, last_level)
        shares = np.where(self.levels, level / last_level, shares)
        inside = lower + shares * (upper - lower)
        if self.scale is not None:
            start, end = self.scale(self.limits.T)
            inside = np.clip(self.scale.undo(start + shares * (end - start)), lower, upper)
        return np.where(self.two_valued, np.where(shares > 0.5, upper, lower), inside)

    def spread(self, count: int) -> Float[np.ndarray, "rows d"]:
        """Give at least `count` Sobol points, a power of two of them, moved to the centres of their cells."""
        from scipy.stats import qmc

        unit = qmc.Sobol(len(self.limits), scramble=False).random_base2((count - 1).bit_length())
        return self.at(unit + 0.5 / len(unit))
