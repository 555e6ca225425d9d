"""What `vmap` does to a function: a loop on a CPU, and one batch on an accelerator."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jbgp._base.precision import numerics

Function = TypeVar("Function", bound=Callable[..., Any])


def looped_on_cpu(function: Function) -> Function:
    """Make `vmap` run a function in a loop on a CPU, and as one batch elsewhere.

    Two batched LAPACK calls at once can deadlock jaxlib's CPU threads, so every factorisation is wrapped in this. The
    result cannot be differentiated in reverse. Call it inside a `jax.custom_jvp`, or on constants.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    @numerics()
    def rule(_size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(arguments)
        marks = jax.tree.leaves(is_batched)

        def call_on(call: Callable[..., Any], member: list[Any]) -> Any:
            """Call with one member's leaves in place of the batched ones."""
            own = iter(member)
            filled = [next(own) if mark else leaf for leaf, mark in zip(leaves, marks, strict=True)]
            return call(*jax.tree.unflatten(tree, filled))

        result = lax.platform_dependent(
            list(itertools.compress(leaves, marks)),
            cpu=lambda batch: lax.map(functools.partial(call_on, wrapped), batch),
            default=jax.vmap(functools.partial(call_on, function)),
        )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped  # type: ignore[return-value]
