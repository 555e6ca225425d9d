"""The terms of the mean, and the model matrix they make."""

import dataclasses
from collections.abc import Sequence
from typing import Optional

import numpy as np
from jaxtyping import Float

from jbgp._base.devices import new_views
from jbgp._base.precision import namespace
from jbgp._base.pytree import pytree
from jbgp._base.types import Array
from jbgp._data.categories import Levels
from jbgp._data.past import Past

_NO_PAST = Past()


@pytree
class Scaling:
    """The map from the user's input box to [-1/2, 1/2]^d, in which all computation happens."""

    center: Float[Array, " d"]
    width: Float[Array, " d"]
    covariates: Optional["Scaling"] = None

    def __call__(self, inputs: Float[Array, "*rows d"]) -> Float[Array, "*rows d"]:
        return (inputs - new_views(self.center)) / new_views(self.width)

    def undo(self, scaled: Float[Array, "*rows d"]) -> Float[Array, "*rows d"]:
        return new_views(self.center) + new_views(self.width) * scaled

    def of_covariates(self, values: Float[Array, "*cells K"]) -> Float[Array, "*cells K"]:
        return values if self.covariates is None else self.covariates(values)

    def select(self, columns: Sequence[int]) -> "Scaling":
        return Scaling(self.center[list(columns)], self.width[list(columns)])

    @property
    def bounds(self) -> np.ndarray:
        """The box as (d, 2) in the user's units."""
        return np.asarray(self.center)[:, None] + np.outer(self.width, [-0.5, 0.5])


def _regressors(dimension: int, levels: Levels) -> list[tuple[int, int]]:
    """The input of each, and the level that it indicates; 0 for a number."""
    return [(i, k) for i, own in enumerate(levels or ((),) * dimension) for k in range(1, len(own)) or [0]]


@dataclasses.dataclass(frozen=True)
class Terms:
    """Each term is a pair (regressor, lag), counted from 1; a 0 means that factor is absent.

    The regressors are the inputs, with an indicator for each level of a category but its first; then the covariates.
    """

    pairs: tuple[tuple[int, int], ...]
    past: Past = _NO_PAST
    levels: Levels = ()
    covariates: tuple[str, ...] = ()
    series_effect: bool = False

    @classmethod
    def full(
        cls,
        dimension: int,
        ar_order: int,
        interaction_order: int,
        linear: bool,
        levels: Levels,
        covariates: Sequence[str],
    ) -> "Terms":
        inputs = range(1, len(_regressors(dimension, levels)) + 1)
        pairs = (
            (0, 0),
            *((index, 0) for index in inputs if linear),
            *((0, lag) for lag in range(1, ar_order + 1)),
            *((index, lag) for lag in range(1, interaction_order + 1) for index in inputs),
            *((inputs.stop + index, 0) for index in range(len(covariates))),
        )
        return cls(pairs, levels=levels, covariates=tuple(covariates))

    @property
    def order(self) -> int:
        """The longest lag that the model reads."""
        return self.past.order

    def names(self, input_names: Sequence[str], by_level: bool = True) -> tuple[str, ...]:
        """Unless `by_level`, the terms of one category share its name."""
        regressors = [
            input_names[i] + (f"[{self.levels[i][level]}]" if level and by_level else "")
            for i, level in _regressors(len(input_names), self.levels)
        ] + list(self.covariates)
        return tuple(
            ":".join(regressors[index - 1 : index] + [f"lag{lag}"] * (lag > 0)) or "intercept"
            for index, lag in self.pairs
        )

    def groups(self, input_names: Sequence[str]) -> dict[str, list[str]]:
        """The terms that each name stands for: its own, or those of every level of a category."""
        names = self.names(input_names)
        found = dict[str, list[str]]()
        for group, name in zip(self.names(input_names, by_level=False), names, strict=True):
            found.setdefault(group, []).append(name)
        return found | {name: [name] for name in names}

    def _parents(self) -> np.ndarray:
        """(m, m): 1 where the row's term is the column's term without its regressor."""
        return np.array([[a == (0, b[1]) and b[0] > 0 for b in self.pairs] for a in self.pairs], float)

    def _spans(self, scaling: Scaling) -> Scaling:
        """The scaling of each term's regressor."""
        xp = namespace(scaling)
        source, level = np.array(_regressors(len(scaling.width), self.levels)).T
        center = [xp.zeros(1), xp.where(level > 0, 0.5, scaling.center[source])]
        width = [xp.ones(1), xp.where(level > 0, 1.0, scaling.width[source])]
        if scaling.covariates is not None:
            center = [*center, scaling.covariates.center]
            width = [*width, scaling.covariates.width]
        return Scaling(*(xp.concatenate(parts)[self._factors()[0]] for parts in (center, width)))  # type: ignore[arg-type]

    def _factors(self) -> np.ndarray:
        return np.array(self.pairs).T

    def _with_indicators(self, scaled: Float[Array, "*cells d"]) -> Float[Array, "*cells _"]:
        if not self.levels:
            return scaled
        source, level = np.array(_regressors(len(self.levels), self.levels)).T
        code = (scaled[..., source] + 0.5) * np.array([len(self.levels[i]) - 1 for i in source])
        return namespace(scaled).where(level > 0, (abs(code - level) < 0.5) - 0.5, scaled[..., source])

    def design(
        self,
        scaled: Float[Array, "*#cells d"],
        lags: Float[Array, "*#cells L"],
        covariates: Float[Array, "*#cells K"],
        scaling: Scaling,
    ) -> Float[Array, "*#cells m"]:
        """The model matrix for scaled inputs and covariates, and at least `order` lags.

        A regressor is centred only where the term without it is there to absorb the shift. So the model
        is exactly the one written in the user's units.
        """
        xp = namespace(scaled, lags, covariates, scaling)
        spans = self._spans(scaling)
        index, lag = self._factors()

        def after_one(*parts: Array) -> Array:
            shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
            return xp.concatenate([xp.broadcast_to(p, (*shape, p.shape[-1])) for p in (xp.ones(1), *parts)], axis=-1)

        regressors = after_one(self._with_indicators(scaled), *[covariates] * bool(self.covariates))
        shift = spans.center / spans.width * (1 - self._parents().sum(axis=0))
        return (regressors[..., index] + shift) * after_one(lags)[..., lag]

    def to_user(self, scaling: Scaling, *, inverse: bool = False) -> Float[Array, "m m"]:
        """The matrix that takes coefficients of `design` to the user's units, or back."""
        spans = self._spans(scaling)
        eye = namespace(scaling).eye(len(self.pairs))
        shift = self._parents() * (spans.center / spans.width)
        return (eye + shift) * spans.width if inverse else (eye - shift) / spans.width[:, None]
