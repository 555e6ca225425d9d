"""Run concrete calls in float64 and traced calls in the caller's precision, with no global change."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jbgp._base.devices import new_views, outermost_jit, upload
from jbgp._base.meshes import no_ambient_mesh, varying_like, with_automatic_axes
from jbgp._base.pytree import read_only

T = TypeVar("T")


def has_tracer(*trees: Any) -> bool:
    """Whether any leaf's value is unknown because a JAX transformation is under way."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_traced(*trees: Any) -> bool:
    """Whether a kernel called on these would be traced. Under `jit` that holds for constants too."""
    return has_tracer(*trees) or has_tracer(jax.device_put(False))


def namespace(*trees: Any) -> Any:
    """NumPy for NumPy leaves, which keeps them float64 whatever JAX's setting; else `jax.numpy`."""
    return jnp if has_tracer(*trees) else np


@contextlib.contextmanager
def numerics() -> Iterator[None]:
    """The promotion rules and product precision that the kernels assume. Also a decorator.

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
    """The scope for eager work. Opened inside a user's `grad`, it would cause a dtype error."""
    with jax.enable_x64(True), numerics(), no_ambient_mesh():
        yield


def to_numpy(tree: T) -> T:
    """Read-only NumPy leaves, which stay float64 once the scope has closed."""
    return read_only(jax.tree.map(np.asarray, jax.device_get(tree)))


def _as_default_float(tree: T) -> T:
    def cast(leaf: Any) -> Any:
        if not hasattr(leaf, "dtype") or not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return leaf if leaf.dtype == jnp.result_type(float) else leaf.astype(jnp.result_type(float))

    return jax.tree.map(cast, new_views(tree))


def launch(kernel: Callable[..., T], *arrays: Any, **settings: Any) -> T:
    """Call a kernel on concrete arrays, in float64. Its results stay on the device."""
    with float64():
        return outermost_jit(kernel, *settings)(*_as_default_float(upload(arrays)), **settings)


def run(kernel: Callable[..., T], *arrays: Any, rows: Any = None, **settings: Any) -> T:
    """Call a jitted kernel under the precision rule. Its results are split over devices as `rows` are."""
    if is_traced(arrays):
        with numerics():
            arrays = varying_like(_as_default_float(arrays), arrays)
            return with_automatic_axes(functools.partial(kernel, **settings), arrays, rows)(*arrays)
    return to_numpy(launch(kernel, *arrays, **settings))
