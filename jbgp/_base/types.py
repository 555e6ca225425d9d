"""The types of arrays and of public arguments. docs/algorithm.md says what each axis's name stands for.

Shapes are checked in the tests, and never in a user's process.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from narwhals.typing import IntoFrame
from numpy.typing import ArrayLike

Array: TypeAlias = jax.Array | np.ndarray
"""A NumPy array after a call on concrete values; a JAX array or tracer otherwise."""

Scalar: TypeAlias = Float[Array, ""] | float
Count: TypeAlias = Int[Array, ""] | int
Flag: TypeAlias = Bool[Array, ""] | np.bool_ | bool
Key: TypeAlias = Shaped[jax.Array, ""]
Elementwise: TypeAlias = Float[Array, "*#cells"]
"""An argument or the result of a function that broadcasts."""

PerCell: TypeAlias = Float[Array, "T n C"]
CellColumns: TypeAlias = Float[Array, "T n C p"]
SiteColumns: TypeAlias = Float[Array, "T n k"]
Sites: TypeAlias = Float[Array, "n d"]
Inputs: TypeAlias = Float[Array, "rows d"]
Pasts: TypeAlias = Float[Array, "#rows #steps pasts L"]
"""The features of the states that new series may be in. See `_memory/memory.py`."""

Values: TypeAlias = Mapping[str, Float[Array, "..."] | float]
"""Covariance parameters by name."""

Anchors: TypeAlias = tuple[Any, ...]
"""What the features of Z_t and then of each effect rest on. None stands for every site: for Z_t, the dense solver."""

Data: TypeAlias = ArrayLike | IntoFrame | Mapping[Any, Any] | Sequence[Any]
"""What users pass: numbers in an array, a list, a frame, a series or a mapping."""

Seed: TypeAlias = Array | int
"""A JAX key, typed or raw, or an integer."""
