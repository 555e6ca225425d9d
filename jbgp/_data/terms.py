"""The terms of the mean, and the design that they make."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jbgp._base.precision import namespace
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Elementwise
from jbgp._data.categories import Levels
from jbgp._data.covariates import EXPOSURE
from jbgp._data.scaling import Scaling
from jbgp._memory.memory import Memory
from jbgp._response.interface import Response
from jbgp._response.spread import Spread


@pytree
class Design:
    """The mean's model matrix X at some cells, and any offset, which is a term whose coefficient is 1."""

    matrix: Float[Array, "*cells m"]
    offset: Float[Array, "*cells"] | None = None

    def predictor(
        self, beta: Float[Array, " m *draws"], latent: Float[Array, "..."] | None = None
    ) -> Float[Array, "..."]:
        """Give the linear predictor, η = offset + Xβ + latent. Several draws of β add a last axis."""
        eta = self.matrix @ beta
        if self.offset is not None:
            eta = eta + self.offset.reshape(self.offset.shape + (1,) * (beta.ndim - 1))
        return eta if latent is None else eta + latent


def _regressors(dimension: int, levels: Levels) -> list[tuple[int, int]]:
    """List the input of each regressor, and the level that it indicates. A number has one regressor, at level 0."""
    found = []
    for column, own in enumerate(levels or ((),) * dimension):
        found += [(column, level) for level in range(1, len(own))] or [(column, 0)]
    return found


def _after_one(*parts: Any) -> Float[Array, "*cells _"]:
    """Join columns after a column of ones, so that a factor's index of 0 picks that."""
    xp = namespace(parts)
    shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    columns = [xp.broadcast_to(part, (*shape, part.shape[-1])) for part in (xp.ones(1), *parts)]
    return xp.concatenate(columns, axis=-1)


@dataclasses.dataclass(frozen=True)
class Terms:
    """Each term is the product of a regressor and a feature of the past, and is stored as the pair of their numbers.

    Both count from 1, and a 0 means that the factor is absent. The regressors are the inputs, with an indicator for
    each level of a category but its first; and then the covariates.
    """

    pairs: tuple[tuple[int, int], ...]
    memory: Memory
    levels: Levels = ()
    covariates: tuple[str, ...] = ()
    series_effect: bool = False
    spread: Spread | None = None  # of a response that has one
    drivers: tuple[tuple[int, float], ...] = ()  # the covariates that the surface sees, each with its factor there
    output: str | None = None  # the name of the output, if it has one

    @classmethod
    def full(
        cls,
        dimension: int,
        ar_order: int,
        interaction_order: int,
        linear: bool,
        memory: Memory,
        levels: Levels,
        covariates: Sequence[str],
    ) -> "Terms":
        """List the terms that these options of `fit` ask for, in the order of the coefficients."""
        inputs = range(1, len(_regressors(dimension, levels)) + 1)
        pairs = (
            (0, 0),
            *((regressor, 0) for regressor in inputs if linear),
            *((0, feature) for feature in range(1, ar_order + 1)),
            *((regressor, feature) for feature in range(1, interaction_order + 1) for regressor in inputs),
            *((inputs.stop + place, 0) for place, name in enumerate(covariates) if name != EXPOSURE),
        )
        return cls(pairs, memory, levels, tuple(covariates))

    def names(self, input_names: Sequence[str], by_level: bool = True) -> tuple[str, ...]:
        """Name each term. Unless `by_level`, the terms of one category share its name."""
        regressors = [
            f"{input_names[column]}[{self.levels[column][level]}]" if level and by_level else input_names[column]
            for column, level in _regressors(len(input_names), self.levels)
        ]
        regressors += self.covariates
        found = []
        for regressor, feature in self.pairs:
            factors = [regressors[regressor - 1]] if regressor else []
            factors += [self.memory.names[feature - 1]] if feature else []
            found.append(":".join(factors) or "intercept")
        return tuple(found)

    def groups(self, input_names: Sequence[str]) -> dict[str, list[str]]:
        """Map each name that a user may give to its terms: one term, or those of every level of a category."""
        names = self.names(input_names)
        found: dict[str, list[str]] = {}
        for group, name in zip(self.names(input_names, by_level=False), names, strict=True):
            found.setdefault(group, []).append(name)
        return found | {name: [name] for name in names}

    def _parents(self) -> Float[np.ndarray, "m m"]:
        """Mark where the row's term is the column's term without its regressor."""
        return np.array([[row == (0, own[1]) and own[0] > 0 for own in self.pairs] for row in self.pairs], float)

    def _regressor_scaling(self, scaling: Scaling) -> Scaling:
        """Give the scaling of each term's regressor. An indicator ranges from 0 to 1."""
        xp = namespace(scaling)
        column, level = np.array(_regressors(len(scaling.width), self.levels)).T
        center = [xp.zeros(1), xp.where(level > 0, 0.5, scaling.center[column])]
        width = [xp.ones(1), xp.where(level > 0, 1.0, scaling.width[column])]
        if scaling.covariates is not None:
            center.append(scaling.covariates.center)
            width.append(scaling.covariates.width)
        regressor, _ = np.array(self.pairs).T
        return Scaling(xp.concatenate(center)[regressor], xp.concatenate(width)[regressor])

    def _with_indicators(self, scaled: Float[Array, "*cells d"]) -> Float[Array, "*cells _"]:
        """Replace each category's column by the centred indicators of its levels."""
        if not self.levels:
            return scaled
        column, level = np.array(_regressors(len(self.levels), self.levels)).T
        code = (scaled[..., column] + 0.5) * np.array([len(self.levels[own]) - 1 for own in column])
        return namespace(scaled).where(level > 0, (abs(code - level) < 0.5) - 0.5, scaled[..., column])

    def design(
        self,
        scaled: Float[Array, "*#cells d"],
        past: Float[Array, "*#cells L"],
        covariates: Float[Array, "*#cells K"],
        scaling: Scaling,
    ) -> Design:
        """Build the design at scaled inputs and covariates, after these pasts.

        A regressor is centred only where the term without it is there to absorb the shift. So the model is exactly the
        one written in the user's units.
        """
        regressor, feature = np.array(self.pairs).T
        inputs = self._with_indicators(scaled)
        regressors = _after_one(inputs, covariates) if self.covariates else _after_one(inputs)
        own = self._regressor_scaling(scaling)
        is_uncentred = 1 - self._parents().sum(axis=0)
        matrix = (regressors[..., regressor] + is_uncentred * own.center / own.width) * _after_one(past)[..., feature]
        if EXPOSURE not in self.covariates:
            return Design(matrix)
        return Design(matrix, namespace(matrix, covariates).broadcast_to(covariates[..., -1], matrix.shape[:-1]))

    @property
    def has_spread_surface(self) -> bool:
        """Whether the response has a spread that differs from cell to cell."""
        return self.memory.response.spread_form == "varying"

    def with_drivers(
        self, past: Float[Array, "*#cells _"], covariates: Float[Array, "*#cells K"]
    ) -> Float[Array, "..."]:
        """Give pasts that end with the drivers among these scaled covariates, in place of any that they had."""
        if not self.drivers:
            return past
        places, factors = map(np.array, zip(*self.drivers, strict=True))
        return _after_one(past[..., : self.memory.size], covariates[..., places] * factors)[..., 1:]

    def response_at(
        self,
        coefficients: Mapping[str, Float[Array, " q"]],
        scaled: Float[Array, "*#cells d"],
        step: Elementwise,
        past: Float[Array, "*#cells _"],
    ) -> Response:
        """Give the response of some cells, with the noise that any `coefficients` give it there."""
        if self.spread is None or not coefficients:
            return self.memory.response
        return self.memory.response_after(past).with_noise(self.spread.values(coefficients, scaled, step, past))

    def to_user(self, scaling: Scaling, *, inverse: bool = False) -> Float[Array, "m m"]:
        """Give the matrix that takes the coefficients of `design` to the user's units, or back."""
        own = self._regressor_scaling(scaling)
        identity = namespace(scaling).eye(len(self.pairs))
        shift = self._parents() * (own.center / own.width)
        return (identity + shift) * own.width if inverse else (identity - shift) / own.width[:, None]
