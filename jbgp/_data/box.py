"""The region of the inputs that an analysis ranges over."""

import dataclasses
import itertools

import numpy as np


def has_two_values(inputs: np.ndarray) -> np.ndarray:
    """For each column."""
    low, high = inputs.min(axis=0), inputs.max(axis=0)
    return np.all((inputs == low) | (inputs == high), axis=0) & (low < high)


@dataclasses.dataclass(frozen=True)
class Box:
    """Limits (d, 2). An input that is `two_valued` takes its two limits, equally often, and nothing between."""

    limits: np.ndarray
    two_valued: np.ndarray

    @classmethod
    def over(cls, limits: np.ndarray, inputs: np.ndarray) -> "Box":
        """A column of `inputs` with two values keeps those within its limits. If neither is, the limits stand."""
        values = np.stack([inputs.min(axis=0), inputs.max(axis=0)], axis=1)
        slack = 1e-9 * np.ptp(limits, axis=1, keepdims=True)
        within = (values >= limits[:, :1] - slack) & (values <= limits[:, 1:] + slack)
        two_valued = has_two_values(inputs) & within.any(axis=1)
        return cls(np.where(two_valued[:, None], np.where(within, values, values[:, ::-1]), limits), two_valued)

    def combinations(self) -> np.ndarray:
        """Every setting (k, d) of the two-valued inputs, with the others at their lower limits."""
        values = (np.unique(pair[: 1 + both]) for pair, both in zip(self.limits, self.two_valued, strict=True))
        return np.array(list(itertools.product(*values)))

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The points of the box that are closest to these."""
        lower, upper = self.limits.T
        value = np.where(points > (lower + upper) / 2, upper, lower)
        return np.where(self.two_valued, value, np.clip(points, lower, upper))

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The points that lie these shares (..., d) of the way through the box."""
        lower, upper = self.limits.T
        return np.where(self.two_valued, np.where(shares > 0.5, upper, lower), lower + shares * (upper - lower))

    def spread(self, count: int) -> np.ndarray:
        """At least `count` Sobol points, a power of two of them, moved to the centres of their cells."""
        from scipy.stats import qmc

        unit = qmc.Sobol(len(self.limits), scramble=False).random_base2((count - 1).bit_length())
        return self.at(unit + 0.5 / len(unit))
