"""The map from the user's units to those in which all computation happens."""

from collections.abc import Sequence
from typing import Optional

import numpy as np
from jaxtyping import Float

from jbgp._base.devices import new_views
from jbgp._base.pytree import pytree
from jbgp._base.types import Array


@pytree
class Scaling:
    """It takes the box of the inputs to [−1/2, 1/2]^d. Any covariates have a scaling of their own."""

    center: Float[Array, " d"]
    width: Float[Array, " d"]
    covariates: Optional["Scaling"] = None

    def __call__(self, inputs: Float[Array, "*rows d"]) -> Float[Array, "*rows d"]:
        return (inputs - new_views(self.center)) / new_views(self.width)

    def undo(self, scaled: Float[Array, "*rows d"]) -> Float[Array, "*rows d"]:
        """Take scaled inputs back to the user's units."""
        return new_views(self.center) + new_views(self.width) * scaled

    def of_covariates(self, values: Float[Array, "*cells K"]) -> Float[Array, "*cells K"]:
        """Scale the values of the covariates."""
        return values if self.covariates is None else self.covariates(values)

    def select(self, columns: Sequence[int]) -> "Scaling":
        """Give the scaling of some of the inputs."""
        return Scaling(self.center[list(columns)], self.width[list(columns)])

    @property
    def bounds(self) -> np.ndarray:
        """The box in the user's units, with a row of limits for each input."""
        return np.asarray(self.center)[:, None] + np.outer(self.width, [-0.5, 0.5])
