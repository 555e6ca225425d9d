"""Immutable records that JAX can flatten."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure, not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


def _restore(self: Any, state: dict[str, Any]) -> None:
    """Fill a record in from a pickle, which would otherwise leave its arrays writable."""
    self.__dict__.update(read_only(state))


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and register it with JAX."""
    cls.__setstate__ = _restore  # type: ignore[attr-defined]
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))


def read_only(tree: T) -> T:
    """Lock every NumPy leaf against writes."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, np.ndarray):
            leaf.setflags(write=False)
    return tree
