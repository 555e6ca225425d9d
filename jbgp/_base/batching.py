"""What `vmap` does to a function: a loop on a CPU, and one batch on an accelerator."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jbgp._base.precision import numerics

Function = TypeVar("Function", bound=Callable[..., Any])


def looped_on_cpu(function: Function) -> Function:
    """Two batched LAPACK calls at once can deadlock jaxlib's CPU threads, so every factorisation is wrapped in this.

    The result cannot be differentiated in reverse. Call it inside a `jax.custom_jvp`, or on constants.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    @numerics()
    def rule(_size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(arguments)
        marks = jax.tree.leaves(is_batched)

        def on_members(call: Callable[..., Any]) -> Callable[[list[Any]], Any]:
            def one(member: list[Any]) -> Any:
                own = iter(member)
                filled = [next(own) if mark else leaf for leaf, mark in zip(leaves, marks, strict=True)]
                return call(*jax.tree.unflatten(tree, filled))

            return one

        result = lax.platform_dependent(
            [leaf for leaf, mark in zip(leaves, marks, strict=True) if mark],
            cpu=lambda batch: lax.map(on_members(wrapped), batch),
            default=jax.vmap(on_members(function)),
        )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped  # type: ignore[return-value]
