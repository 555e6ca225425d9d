"""What a series can remember of its whole past: a few running sums, and the features that a model sees of them."""

import abc
import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import numpy as np
from jax import lax
from jaxtyping import Float

from jbgp._base.along_steps import shifted
from jbgp._base.meshes import varying_like
from jbgp._base.precision import has_tracer, namespace
from jbgp._base.types import Array

Sums: TypeAlias = Float[Array, "*series sums"]
Level: TypeAlias = Callable[[Array], Array]
"""A response's `level`."""

_SPELL_SCALE = 4.0  # The logarithm of a spell of about 50 steps, which makes that feature's span like the others'.
_NEWEST_SHARE = 0.3  # of the recent level, which therefore looks back about three steps


@dataclasses.dataclass(frozen=True)
class Summaries(abc.ABC):
    """The sums must be linear in their earlier values, so that the mean of several series' sums advances exactly.

    The methods are called on NumPy arrays as well as under a trace, so they use `namespace`.
    """

    names: ClassVar[dict[str, str]]  # of the features, each with the words for it
    input_strength: ClassVar[float]  # that a surface over these features is expected to have along each input

    @abc.abstractmethod
    def start(self, before: float) -> Float[np.ndarray, " sums"]:
        """Give the sums of a series whose responses were this value `before` its first step."""

    @abc.abstractmethod
    def advance(self, sums: Sums, last: Float[Array, "*series"], value: Float[Array, "*series"]) -> Sums:
        """Give the sums once this `value` has followed the `last` one."""

    @abc.abstractmethod
    def features(self, sums: Sums, level: Level) -> Float[Array, "*series features"]:
        """Give what a model sees of the sums."""

    def along(self, series: Float[Array, "*series T"], before: float) -> Float[Array, "*series T sums"]:
        """Give the sums before each step of some complete series."""
        xp = namespace(series)
        by_step = [xp.moveaxis(values, -1, 0) for values in (shifted(series, 1, before), series)]
        first = xp.tile(self.start(before), (*series.shape[:-1], 1))

        def advance(sums: Sums, cell: Any) -> Sums:
            return self.advance(sums, *cell)

        if has_tracer(series):
            _, found = lax.scan(lambda sums, cell: (advance(sums, cell), sums), varying_like(first, series), by_step)
        else:
            found = np.stack(list(itertools.accumulate(zip(*by_step, strict=True), advance, initial=first))[:-1])
        return xp.moveaxis(found, 0, -2)


class Spells(Summaries):
    """For 0s and 1s, it counts the steps in the present state, the 1s, any switch, and all steps."""

    names: ClassVar[dict[str, str]] = {
        "time_in_state": "the time in that state",
        "share_of_ones": "the share of 1s so far",
        "has_switched": "having ever switched",
    }
    input_strength = 0.5

    def start(self, before: float) -> Float[np.ndarray, " sums"]:
        """The value before step 1 counts in the share of 1s, so that it is never 0 / 0."""
        return np.array([0.0, before, 0.0, 1.0])

    def advance(self, sums: Sums, last: Float[Array, "*series"], value: Float[Array, "*series"]) -> Sums:
        xp = namespace(sums, last, value)
        spell, ones, switched, steps = xp.moveaxis(sums, -1, 0)
        switch = xp.abs(value - last)
        return xp.stack([(1 - switch) * spell + 1, ones + value, switched + switch * (1 - switched), steps + 1], -1)

    def features(self, sums: Sums, level: Level) -> Float[Array, "*series features"]:
        """Each spans about 0 to 1."""
        xp = namespace(sums)
        spell, ones, switched, steps = xp.moveaxis(sums, -1, 0)
        return xp.stack([xp.log1p(spell) / _SPELL_SCALE, ones / steps, switched], axis=-1)


class Averages(Summaries):
    """It keeps a moving average of the responses, their total, and the number of steps.

    Beside the last response, the recent level says which way a run is heading. The running level is the mean of all
    its responses, and stands in for whatever the run has used up.
    """

    names: ClassVar[dict[str, str]] = {"recent_level": "the recent level", "running_level": "the running level"}
    input_strength = 0.02  # Most of the surface's variance goes on how a response follows the last.

    def start(self, before: float) -> Float[np.ndarray, " sums"]:
        """The value before step 1 begins both averages, so that neither is ever 0 / 0."""
        return np.array([before, before, 1.0])

    def advance(self, sums: Sums, last: Float[Array, "*series"], value: Float[Array, "*series"]) -> Sums:
        xp = namespace(sums, value)
        recent, total, steps = xp.moveaxis(sums, -1, 0)
        return xp.stack([recent + _NEWEST_SHARE * (value - recent), total + value, steps + 1], axis=-1)

    def features(self, sums: Sums, level: Level) -> Float[Array, "*series features"]:
        xp = namespace(sums)
        recent, total, steps = xp.moveaxis(sums, -1, 0)
        return level(xp.stack([recent, total / steps], axis=-1))
