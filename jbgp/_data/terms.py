"""The terms of the mean, and the model matrix they make."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jbgp._base.precision import fresh, namespace
from jbgp._base.pytree import pytree
from jbgp._base.types import Array
from jbgp._data.past import Past

_NO_PAST = Past()


@pytree
class Scaling:
    """The map from the user's input box to [-1/2, 1/2]^d, in which all computation happens."""

    center: Float[Array, " d"]
    width: Float[Array, " d"]

    def __call__(self, inputs: Float[Array, "*rows d"]) -> Float[Array, "*rows d"]:
        return (inputs - fresh(self.center)) / fresh(self.width)

    def select(self, columns: Sequence[int]) -> "Scaling":
        return Scaling(self.center[list(columns)], self.width[list(columns)])

    @property
    def bounds(self) -> np.ndarray:
        """The box as (d, 2) in the user's units."""
        return np.asarray(self.center)[:, None] + np.outer(self.width, [-0.5, 0.5])


@dataclasses.dataclass(frozen=True)
class Terms:
    """Each term is a pair (input, lag), counted from 1; a 0 means that factor is absent."""

    pairs: tuple[tuple[int, int], ...]
    past: Past = _NO_PAST

    @classmethod
    def full(cls, dimension: int, ar_order: int, interaction_order: int, linear: bool) -> "Terms":
        inputs = range(1, dimension + 1)
        return cls(
            (
                (0, 0),
                *((index, 0) for index in inputs if linear),
                *((0, lag) for lag in range(1, ar_order + 1)),
                *((index, lag) for lag in range(1, interaction_order + 1) for index in inputs),
            )
        )

    @property
    def order(self) -> int:
        """The longest lag that the model reads."""
        return self.past.order

    def names(self, input_names: Sequence[str]) -> tuple[str, ...]:
        return tuple(
            ":".join([input_names[index - 1]] * (index > 0) + [f"lag{lag}"] * (lag > 0)) or "intercept"
            for index, lag in self.pairs
        )

    def _parents(self) -> np.ndarray:
        """(m, m): 1 where the row's term is the column's term without its input."""
        return np.array([[a == (0, b[1]) and b[0] > 0 for b in self.pairs] for a in self.pairs], float)

    def _offsets(self, scaling: Scaling) -> Float[Array, " m"]:
        xp = namespace(scaling)
        return xp.concatenate([xp.zeros(1), scaling.center / scaling.width])[self._factors()[0]]

    def _factors(self) -> np.ndarray:
        return np.array(self.pairs).T

    def design(
        self, scaled: Float[Array, "*#cells d"], lags: Float[Array, "*#cells L"], scaling: Scaling
    ) -> Float[Array, "*#cells m"]:
        """The model matrix for scaled inputs, and at least `order` lags.

        An input is centred only where the term without it is there to absorb the shift. So the model
        is exactly the one written in the user's units.
        """
        xp = namespace(scaled, lags, scaling)
        index, lag = self._factors()

        def with_one(values: Float[Array, "*cells _"]) -> Float[Array, "*cells _"]:
            return xp.concatenate([xp.ones((*values.shape[:-1], 1)), values], axis=-1)

        shift = self._offsets(scaling) * (1 - self._parents().sum(axis=0))
        return (with_one(scaled)[..., index] + shift) * with_one(lags)[..., lag]

    def to_user(self, scaling: Scaling, *, inverse: bool = False) -> Float[Array, "m m"]:
        """The matrix that takes coefficients of `design` to the user's units, or back."""
        xp = namespace(scaling)
        width = xp.concatenate([xp.ones(1), scaling.width])[self._factors()[0]]
        shift = self._parents() * self._offsets(scaling)
        eye = xp.eye(len(self.pairs))
        return (eye + shift) * width if inverse else (eye - shift) / width[:, None]
