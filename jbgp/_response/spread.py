"""The features of a response's spread. The logarithm of the spread is their sum, with standard normal coefficients.

A constant spread has one feature. One that varies is a second Gaussian process, far smoother than the mean's. It is a
sum of one function of each input, of the step and of each feature of the past, and of a few products of those. Its
features are cosines, so they need no anchors, and they level off outside the range of the runs.

Any other parameter of the noise, such as its skew, is a sum of the same features.
"""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jbgp._base.precision import namespace
from jbgp._base.types import Array, Elementwise
from jbgp._response.interface import Response

_VAGUE = 10.0  # the prior standard deviation of the overall level
_SUDDEN = 2.0  # that of a change at the first step, or after a 0
_GRADUAL = 0.5  # that of a function's first cosine; the j-th has 1 / j of it
_PRODUCT = 0.25
_COSINES = {"input": 2, "step": 4, "past": 4, "last": 8}


def _cosines(share: Elementwise, count: int) -> list[Array]:
    """Give cos(jπ · share) for j from 1 to `count`. Chebyshev's recurrence needs only one cosine for them all."""
    xp = namespace(share)
    found = [xp.ones_like(share), xp.cos(np.pi * xp.clip(share, 0.0, 1.0))]
    for _ in range(count - 1):
        found.append(2 * found[1] * found[-1] - found[-2])
    return found[1:]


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

    def _columns(self, inputs: Array, step: Array, past: Array) -> list[Array]:
        """List the features, each times its prior standard deviation. They need only broadcast."""
        if self.response.spread_form == "constant":
            return [np.array(_VAGUE)]
        xp = namespace(inputs, step, past)
        lowest, highest = self.response.level(np.array(self.span, float)).tolist()
        of_inputs = [_cosines(column + 0.5, _COSINES["input"]) for column in xp.moveaxis(inputs, -1, 0)]
        of_step = _cosines(xp.sqrt(step / max(self.steps - 1, 1)), _COSINES["step"])
        own_count = past.shape[-1] - len(self.extents)
        extents = [(lowest, highest)] * own_count + list(self.extents)
        shares = ((past[..., place] - low) / (high - low) for place, (low, high) in enumerate(extents))
        of_past = [_cosines(share, _COSINES["past"]) for share in shares]

        functions = [*of_inputs, of_step, *of_past]
        pairs = list(itertools.combinations([of_step, *of_past[:own_count]], 2))
        sudden = [xp.where(step == 0, 1.0, 0.0)]
        if own_count:
            place, is_zero = self.response.last_features(past[..., 0], self.span)
            functions.append(_cosines(place, _COSINES["last"]))
            pairs += itertools.product(of_inputs, [of_step, of_past[0]])
            sudden.append(is_zero)
        return [
            np.array(_VAGUE),
            *(_SUDDEN * indicator for indicator in sudden),
            *(_GRADUAL / order * cosine for cosines in functions for order, cosine in enumerate(cosines, 1)),
            *(_PRODUCT * first[0] * second[0] for first, second in pairs),
        ]

    def features(
        self, inputs: Float[Array, "*#cells d"], step: Elementwise, past: Float[Array, "*#cells L"]
    ) -> Float[np.ndarray, "*#cells q"]:
        """Give the features at some cells, whose inputs are scaled and whose steps count from 0."""
        _, *columns = np.broadcast_arrays(
            inputs.sum(axis=-1) + step + past.sum(axis=-1), *self._columns(inputs, step, past)
        )
        return np.stack(columns, axis=-1)

    def values(
        self,
        coefficients: Mapping[str, Float[Array, " q"]],
        inputs: Float[Array, "*#cells d"],
        step: Elementwise,
        past: Float[Array, "*#cells L"],
    ) -> dict[str, Elementwise]:
        """Give the sum for each of some parameters of the noise, without forming all the features at each cell."""
        zeros = namespace(coefficients, inputs, step, past).zeros(
            np.broadcast_shapes(inputs.shape[:-1], step.shape, past.shape[:-1])
        )
        columns = list(enumerate(self._columns(inputs, step, past)))
        return {
            name: sum((own[place] * column for place, column in columns), zeros) for name, own in coefficients.items()
        }

    def constant(self, spread: Elementwise) -> Float[Array, "1"]:
        """Give the coefficient of the first feature that makes this spread."""
        return namespace(spread).log(spread).reshape(1) / _VAGUE
