"""Run concrete calls in float64 and traced calls in the caller's precision, with no global change."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jbgp._base.devices import new_views, upload
from jbgp._base.meshes import no_ambient_mesh, varying_like, with_automatic_axes
from jbgp._base.programs import outermost_jit
from jbgp._base.pytree import read_only

T = TypeVar("T")


def has_tracer(*trees: Any) -> bool:
    """Say whether any leaf's value is unknown because a JAX transformation is under way."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_traced(*trees: Any) -> bool:
    """Say whether a computation on these would be traced. Under `jit` that holds for constants too."""
    return has_tracer(*trees) or has_tracer(jax.device_put(False))


def namespace(*trees: Any) -> Any:
    """Give `jax.numpy` if any leaf is traced, and otherwise NumPy, which keeps float64 whatever JAX's setting is."""
    return jnp if has_tracer(*trees) else np


def special_functions(*trees: Any) -> Any:
    """Give the module of special functions that goes with the `namespace` of these trees."""
    return jax.scipy.special if has_tracer(*trees) else scipy.special


@contextlib.contextmanager
def numerics() -> Iterator[None]:
    """Set the promotion rules and the precision of products that the package assumes. It also serves as a decorator.

    A custom derivative rule needs its own, since JAX may trace it after the call has returned.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Open the scope for concrete work. Opened inside a user's `grad`, it would cause a dtype error."""
    with jax.enable_x64(True), numerics(), no_ambient_mesh():
        yield


def to_numpy(tree: T) -> T:
    """Fetch the leaves as read-only NumPy arrays, which stay float64 once the scope has closed."""
    return read_only(jax.tree.map(np.asarray, jax.device_get(tree)))


def _as_default_float(tree: T) -> T:
    """Cast every floating leaf to the precision that is in force."""

    def cast(leaf: Any) -> Any:
        if not hasattr(leaf, "dtype") or not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return leaf if leaf.dtype == jnp.result_type(float) else leaf.astype(jnp.result_type(float))

    return jax.tree.map(cast, new_views(tree))


def launch(function: Callable[..., T], *arrays: Any, **settings: Any) -> T:
    """Compile and call a function on concrete arrays, in float64. Its results stay on the device."""
    with float64():
        return outermost_jit(function, *settings)(*_as_default_float(upload(arrays)), **settings)


def run(function: Callable[..., T], *arrays: Any, rows: Any = None, **settings: Any) -> T:
    """Call a pure function: compiled and in float64 if the arrays are concrete, and in the caller's precision if not.

    The `settings` are its static arguments. Under a mesh, its results are split over the devices as `rows` are.
    """
    if is_traced(arrays):
        with numerics():
            arrays = varying_like(_as_default_float(arrays), arrays)
            return with_automatic_axes(functools.partial(function, **settings), arrays, rows)(*arrays)
    return to_numpy(launch(function, *arrays, **settings))
