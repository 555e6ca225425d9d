"""Concrete calls on a device: how they are compiled, and what stays there between them."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np

T = TypeVar("T")

_CACHES: weakref.WeakKeyDictionary[Any, dict[object, Any]] = weakref.WeakKeyDictionary()


class Reused:
    """Marks an immutable record that many calls read. Each device is sent it once."""


def _compiler_options() -> dict[str, Any]:
    """With these, jaxlib 0.10 compiles for the CPU in about half the time, and the kernels are no slower."""
    if jaxlib.version.__version_info__ >= (0, 11):
        return {}
    # The level would also reach an accelerator's compiler, and would override a user's wish for none.
    keep_level = jax.default_backend() != "cpu" or jax.config.values["jax_disable_most_optimizations"]
    return {"xla_cpu_use_fusion_emitters": False} | ({} if keep_level else {"xla_backend_optimization_level": 1})


@functools.lru_cache(maxsize=128)
def _jitted(kernel: Callable[..., T], static: tuple[str, ...], donated: str, options: Any) -> Callable[..., T]:
    donation: dict[str, Any] = {"donate_argnames": donated, "keep_unused": True} if donated else {}
    return jax.jit(kernel, static_argnames=static, compiler_options=dict(options), **donation)


def outermost_jit(kernel: Callable[..., T], *static: str, donated: str = "") -> Callable[..., T]:
    """A kernel compiled for concrete calls. JAX refuses a compiler's options inside another `jit`."""
    return _jitted(kernel, static, donated, tuple(_compiler_options().items()))


def cached(owner: object, name: object, build: Callable[[], T]) -> T:
    """What `build` gave on the first call, for as long as `owner` lives. It must not refer to its owner."""
    store = _CACHES.setdefault(owner, {})
    if name not in store:
        store[name] = build()
    return store[name]


def cached_on_device(owner: object, name: str, build: Callable[[], T]) -> T:
    """Like `cached`, but for arrays on the device that `jax.default_device` names.

    Users free a device's memory by deleting every live array, so a result that has lost one is built again.
    """
    key = (name, jax.default_device.value)
    found = cached(owner, key, build)
    if any(isinstance(leaf, jax.Array) and leaf.is_deleted() for leaf in jax.tree.leaves(found)):
        found = _CACHES[owner][key] = build()
    return found


def new_views(tree: T) -> T:
    """New views of the NumPy leaves, for any long-lived array that is about to meet JAX.

    JAX 0.10 remembers an array's conversion by its identity, whatever the precision. Once a user's float32
    trace has seen a model's array, the same object would reach a float64 kernel as float32.
    """
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def _sent(leaf: Any) -> jax.Array:
    return leaf if isinstance(leaf, jax.Array) else jax.device_put(new_views(leaf))


def upload(tree: T) -> T:
    """On the default device. Call it in the float64 scope."""

    def one(part: Any) -> Any:
        if isinstance(part, Reused):
            return cached_on_device(part, "copy", lambda: jax.tree.map(_sent, part))
        return _sent(part)

    return jax.tree.map(one, tree, is_leaf=lambda part: isinstance(part, Reused))
