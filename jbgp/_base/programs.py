"""How concrete calls are compiled, and how many compiled programs a process keeps.

JAX keeps a function's programs for as long as the function lives, one for each shape of its arguments. Each program
takes memory and memory maps, and a process crashes once the system refuses it more maps. So every program here belongs
to a function of its own, and dropping that frees it. The caches of the user's own functions are never touched.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
import jaxlib

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])

MOST_PROGRAMS = 64
"""A whole analysis of one model uses about twenty. Beyond this many, the one that was used longest ago is dropped."""


_RUN_ONCE: set[Callable[..., Any]] = set()


def runs_once(function: Function) -> Function:
    """Mark a function that a call runs only once, and whose time goes on products. It is compiled in half the time."""
    _RUN_ONCE.add(function)
    return function


def _compiler_options(function: Callable[..., Any]) -> dict[str, Any]:
    """Give the options with which the CPU's compiler is quickest, for code that is no slower."""
    options: dict[str, Any] = {}
    if jaxlib.version.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    # The level would also reach an accelerator's compiler, and would override a user's wish for none.
    if jax.default_backend() == "cpu" and not jax.config.values["jax_disable_most_optimizations"]:
        options["xla_backend_optimization_level"] = 0 if function in _RUN_ONCE else 1
    return options


@dataclasses.dataclass(frozen=True)
class Compiled(Generic[T]):
    """A function that is compiled for each form of its arrays, and for each value of its keyword `settings`."""

    function: Callable[..., T]
    static: tuple[str, ...]
    donated: str
    options: tuple[tuple[str, Any], ...]

    def for_arguments(self, *arrays: Any, **settings: Any) -> Any:
        """Give the `jax.jit` that holds the program for these arguments, and no other."""
        leaves, structure = jax.tree.flatten(arrays)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        return _own_jit(self, (structure, shapes, *settings.items()))

    def __call__(self, *arrays: Any, **settings: Any) -> T:
        return self.for_arguments(*arrays, **settings)(*arrays, **settings)


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _own_jit(compiled: Compiled[T], _form: Hashable) -> Callable[..., T]:
    """Make a `jit` of a new copy of the function, so that nothing but this cache keeps its program alive."""
    donation: dict[str, Any] = {"donate_argnames": compiled.donated, "keep_unused": True} if compiled.donated else {}
    copy = functools.partial(compiled.function)
    return jax.jit(copy, static_argnames=compiled.static, compiler_options=dict(compiled.options), **donation)


def outermost_jit(function: Callable[..., T], *static: str, donated: str = "") -> Compiled[T]:
    """Compile a function for concrete calls alone, because JAX refuses a compiler's options inside another `jit`.

    The `static` arguments are named. The memory of the one that is `donated` may be reused for a result.
    """
    return Compiled(function, static, donated, tuple(_compiler_options(function).items()))
