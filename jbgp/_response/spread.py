"""The features of a response's spread. The logarithm of the spread is their sum, with standard normal coefficients.

A constant spread has one feature. One that varies is a second Gaussian process, far smoother than the mean's. It is a
sum of one function of each input, of the step and of each feature of the past, and of a few products of those. Its
features are cosines, so they need no anchors, and they level off outside the range of the runs.

Any other parameter of the noise, such as its skew, is a sum of the same features.
"""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Float

from jbgp._base.arithmetic import polynomial
from jbgp._base.precision import has_tracer, namespace
from jbgp._base.types import Array, Elementwise
from jbgp._response.interface import Response

_VAGUE = 10.0  # the prior standard deviation of the overall level
_SUDDEN = 2.0  # that of a change at the first step, or after a 0
_GRADUAL = 0.5  # that of a function's first cosine; the j-th has 1 / j of it
_PRODUCT = 0.25
_COSINES = {"input": 2, "step": 4, "past": 4, "last": 8}
_MOST_ORDER = max(_COSINES.values())
_SINE_SERIES = [(-1) ** term / math.factorial(2 * term + 1) for term in range(10, -1, -1)]


def _stored(arrays: Any) -> Any:
    """Make the compiler finish these arrays before it uses them."""
    return lax.optimization_barrier(arrays) if has_tracer(arrays) else arrays


def _cosine(share: Elementwise) -> Elementwise:
    """Give cos(π · share), and its nearer end's value outside 0 to 1. A CPU takes `cos` one number at a time."""
    angle = np.pi * (0.5 - namespace(share).clip(share, 0.0, 1.0))
    return angle * polynomial(_SINE_SERIES, angle**2)


class _Feature(NamedTuple):
    """A Chebyshev polynomial of one coordinate, times another coordinate and a prior standard deviation.

    The polynomial of order j turns cos(x) into cos(jx). Coordinate 0 is the number 1.
    """

    deviation: float
    coordinate: int
    order: int = 1
    partner: int = 0


@dataclasses.dataclass(frozen=True)
class Spread:
    """The features of a response's spread, in a model of so many `steps` whose amounts lie within the `span`.

    A past may end with features that are not the series' own, each of which lies within one of the `extents`.
    """

    response: Any
    steps: int = 0
    span: tuple[float, ...] = ()
    extents: tuple[tuple[float, float], ...] = ()

    @classmethod
    def of(cls, response: Response, steps: int, span: tuple[float, ...], extents: Any) -> "Spread | None":
        """Give None for a response that has no spread. A constant one keeps no sizes, so that more fits share code."""
        if response.spread_form is None:
            return None
        return cls(response, steps, span, extents) if response.spread_form == "varying" else cls(response)

    def _coordinates(self, inputs: Array, step: Array, past: Array) -> Float[Array, " coordinates *cells"]:
        """Give 1, the cosines of each input, the step, each feature of the past and the last amount, and two flags."""
        xp = namespace(inputs, step, past)
        shape = np.broadcast_shapes(inputs.shape[:-1], step.shape, past.shape[:-1])
        if self.response.spread_form == "constant":
            return xp.ones((1, *shape))
        own_count = past.shape[-1] - len(self.extents)
        extents = [self.response.level(np.array(self.span, float))] * own_count + list(self.extents)
        lowest, highest = np.reshape(extents, (-1, 2)).T
        shares = [inputs + 0.5, xp.sqrt(step / max(self.steps - 1, 1))[..., None], (past - lowest) / (highest - lowest)]
        flags = [xp.where(step == 0, 1.0, 0.0)[..., None]]
        if own_count:
            place, is_zero = self.response.last_features(past[..., :1], self.span)
            shares.append(place)
            flags.append(is_zero)
        parts = xp.ones(1), *map(_cosine, shares), *flags
        by_coordinate = [xp.moveaxis(xp.broadcast_to(own, (*shape, own.shape[-1])), -1, 0) for own in parts]
        return xp.concatenate(_stored(by_coordinate))  # Fused with this, they would be worked out one at a time.

    def _listed(self, input_count: int, past_count: int) -> list[_Feature]:
        """List the features, in the order of their coefficients. They number the coordinates as `_coordinates` does."""
        if self.response.spread_form == "constant":
            return [_Feature(_VAGUE, 0)]
        own_count = past_count - len(self.extents)
        has_last = own_count > 0
        kinds = ["input"] * input_count + ["step"] + ["past"] * past_count + ["last"] * has_last
        step = 1 + input_count
        pairs = list(itertools.combinations(range(step, step + 1 + own_count), 2))
        if has_last:
            pairs += itertools.product(range(1, step), [step, step + 1])
        return [
            _Feature(_VAGUE, 0),
            *(_Feature(_SUDDEN, 1 + len(kinds) + flag) for flag in range(1 + has_last)),
            *(
                _Feature(_GRADUAL / order, coordinate, order)
                for coordinate, kind in enumerate(kinds, 1)
                for order in range(1, 1 + _COSINES[kind])
            ),
            *(_Feature(_PRODUCT, first, partner=second) for first, second in pairs),
        ]

    def features(
        self, inputs: Float[Array, "*#cells d"], step: Elementwise, past: Float[Array, "*#cells L"]
    ) -> Float[np.ndarray, "*#cells q"]:
        """Give the features at some cells, whose inputs are scaled and whose steps count from 0."""
        coordinates = self._coordinates(inputs, step, past)
        polynomials = np.polynomial.chebyshev.chebvander(coordinates, _MOST_ORDER)
        columns = [
            own.deviation * polynomials[own.coordinate, ..., own.order] * coordinates[own.partner]
            for own in self._listed(inputs.shape[-1], past.shape[-1])
        ]
        return np.stack(columns, axis=-1)

    def values(
        self,
        coefficients: Mapping[str, Float[Array, " q"]],
        inputs: Float[Array, "*#cells d"],
        step: Elementwise,
        past: Float[Array, "*#cells L"],
    ) -> dict[str, Elementwise]:
        """Give the sum for each of some parameters of the noise, without forming the features.

        Each coordinate's terms make one polynomial, and the products make a quadratic form. That is a few operations
        on whole arrays, where a sum of single features would be hundreds for the compiler to work through.
        """
        xp = namespace(coefficients, inputs, step, past)
        coordinates = self._coordinates(inputs, step, past)
        count, *shape = coordinates.shape
        listed = self._listed(inputs.shape[-1], past.shape[-1])
        # For each feature and coordinate: its coefficients of that coordinate's powers, and then of its partners.
        table = np.zeros((len(listed), count, 1 + _MOST_ORDER + count))
        for row, own in zip(table, listed, strict=True):
            if own.partner:
                row[own.coordinate, 1 + _MOST_ORDER + own.partner] = own.deviation
            else:
                by_power = np.polynomial.chebyshev.cheb2poly([0] * own.order + [own.deviation])
                row[own.coordinate, : len(by_power)] = by_power
        weights = xp.tensordot(xp.stack(list(coefficients.values())), table, 1)
        flat = coordinates.reshape(count, -1)
        terms = polynomial((weights[..., power, None] for power in range(_MOST_ORDER, -1, -1)), flat)
        terms = terms + flat * (weights[..., 1 + _MOST_ORDER :] @ flat)
        sums = xp.ones(count) @ _stored(terms)  # Fused with the polynomials, this sum can crash jaxlib 0.10.
        return dict(zip(coefficients, sums.reshape(len(weights), *shape), strict=True))

    def constant(self, spread: Elementwise) -> Float[Array, "1"]:
        """Give the coefficient of the first feature that makes this spread."""
        return namespace(spread).log(spread).reshape(1) / _VAGUE
