"""Operations along the last axis of an array, which holds the steps of a series. They run in NumPy or under a trace."""

from jaxtyping import Bool, Shaped

from jbgp._base.precision import namespace
from jbgp._base.types import Array


def shifted(series: Shaped[Array, "*series T"], lag: int, before: float = 0.0) -> Shaped[Array, "*series T"]:
    """Give each series as it was `lag` steps ago. It had the value `before` until it began."""
    padding = [(0, 0)] * (series.ndim - 1) + [(lag, 0)]
    return namespace(series).pad(series, padding, constant_values=before)[..., : series.shape[-1]]


def from_first(marked: Bool[Array, "*series T"]) -> Bool[Array, "*series T"]:
    """Mark each series from its first marked cell on."""
    return marked.cumsum(axis=-1) > 0


def after_first(marked: Bool[Array, "*series T"]) -> Bool[Array, "*series T"]:
    """Mark the cells that follow a series' first marked one."""
    return marked.cumsum(axis=-1) - marked > 0


def until_last(marked: Bool[Array, "*series T"]) -> Bool[Array, "*series T"]:
    """Mark each series up to its last marked cell."""
    return from_first(marked[..., ::-1])[..., ::-1]
