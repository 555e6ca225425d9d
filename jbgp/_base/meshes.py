"""Work inside a user's own mesh: `jax.set_mesh`, explicit axes and `shard_map`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

T = TypeVar("T")


@contextlib.contextmanager
def no_ambient_mesh() -> Iterator[None]:
    """Suspend any `jax.set_mesh`, so that concrete work chooses its own devices."""
    with contextlib.ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            with contextlib.suppress(ValueError):  # Under a transformation the mesh cannot change.
                stack.enter_context(jax.set_mesh(Mesh(np.empty((), object), ())))
        yield


def _types(tree: Any) -> list[Any]:
    """Give the types of the JAX arrays in a tree, which say how each is sharded."""
    return [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def _explicit_mesh(tree: Any) -> Any:
    """Find a mesh with explicit axes, either the ambient one or one that an array is on; or give None."""
    meshes = [jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in _types(tree))]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def with_automatic_axes(function: Callable[..., T], arrays: Any, rows: Any = None) -> Callable[..., T]:
    """Let the compiler lay out a function whose arguments have explicit axes.

    The results are split as the leading axis of `rows` is, or else are whole on every device.
    """
    mesh = _explicit_mesh(arrays)
    if mesh is None:
        return function
    split = [kind.sharding.spec[0] for kind in _types(rows) if kind.ndim and kind.sharding.spec[0] is not None]

    def laid_out(*arguments: Any) -> T:
        with jax.sharding.use_abstract_mesh(mesh):
            result = PartitionSpec(*split[:1])
            return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=result)(*arguments)

    return jax.jit(laid_out)


def gathered(array: T) -> T:
    """Gather an array on every device, if it has explicit axes."""
    if not isinstance(array, jax.Array):
        return array
    mesh = jax.typeof(array).sharding.mesh
    if not mesh.explicit_axes:
        return array
    return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec()))


def varying_axes(tree: Any) -> set[Any]:
    """Give the axes of a `shard_map` along which any leaf differs between devices. JAX has renamed that attribute."""
    return set().union(*(kind.mat.varying if hasattr(kind, "mat") else kind.vma for kind in _types(tree)))


def varying_like(start: T, *others: Any) -> T:
    """Mark a loop's first state as differing between devices wherever the `others` do, as `shard_map` requires."""
    axes = varying_axes(others)
    if not axes:
        return start
    return jax.tree.map(lambda leaf: lax.pcast(leaf, tuple(sorted(axes - varying_axes(leaf))), to="varying"), start)
