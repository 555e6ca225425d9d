"""An array that remembers the times of its steps, which is how `from_long` hands them to later calls."""

from collections.abc import Sequence
from typing import Any

import numpy as np


class TimedArray(np.ndarray):
    """A NumPy array with the `times` of its last axis. A step whose time is not known has None.

    Copies, arithmetic and slices keep the times. Any other operation gives an array whose `times` are None.
    """

    times: tuple[Any, ...] | None = None

    def __array_finalize__(self, source: Any) -> None:
        is_copy = self.base is None and self.shape == np.shape(source)
        self.times = getattr(source, "times", None) if is_copy else None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """Keep the times after an operation on each cell, and drop them after a reduction or a matrix product."""
        if context is None or context[0].signature or array.shape[-1:] != self.shape[-1:]:
            return array[()] if return_scalar else np.asarray(array)
        return array if array is self else with_times(array, self.times)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        """Keep the times through `np.where`, which is how cells are usually made missing or filled in."""
        result = super().__array_function__(function, types, arguments, keywords)
        keeps_steps = function is np.where and np.shape(result) == self.shape and len(arguments) == 3
        return with_times(result, self.times) if keeps_steps else result

    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        if self.times is None or not isinstance(part, np.ndarray):
            return part
        steps = np.broadcast_to(np.arange(self.shape[-1]), self.shape)[index]
        if not steps.ndim or not steps.size:
            return np.asarray(part)
        own = steps[(0,) * (steps.ndim - 1)]
        is_series = np.all(steps == own) and np.all(np.diff(own) > 0) and (len(own) > 1 or part.ndim == self.ndim)
        return with_times(part, [self.times[step] for step in own] if is_series else None)

    def __reduce__(self) -> Any:
        return with_times, (np.asarray(self), self.times)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def with_times(array: np.ndarray, times: Sequence[Any] | None) -> np.ndarray:
    """Give a view of an array that has these times along its last axis, or a plain one without any."""
    if times is None:
        return np.asarray(array)
    timed = array.view(TimedArray)
    timed.times = tuple(times)
    return timed
