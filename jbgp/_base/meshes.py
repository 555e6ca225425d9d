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
    """Concrete work chooses its own devices, whatever `jax.set_mesh` says."""
    with contextlib.ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            with contextlib.suppress(ValueError):  # Under a transformation the mesh cannot change.
                stack.enter_context(jax.set_mesh(Mesh(np.empty((), object), ())))
        yield


def _types(tree: Any) -> list[Any]:
    return [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def _explicit_mesh(tree: Any) -> Any:
    meshes = [jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in _types(tree))]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def with_automatic_axes(kernel: Callable[..., T], arrays: Any, rows: Any = None) -> Callable[..., T]:
    """Let the compiler lay out a kernel whose arguments have explicit axes.

    The results are split as the leading axis of `rows` is, or else are whole on every device.
    """
    mesh = _explicit_mesh(arrays)
    if mesh is None:
        return kernel
    split = [kind.sharding.spec[0] for kind in _types(rows) if kind.ndim and kind.sharding.spec[0] is not None]

    def laid_out(*arguments: Any) -> T:
        with jax.sharding.use_abstract_mesh(mesh):
            result = PartitionSpec(*split[:1])
            return jax.sharding.auto_axes(kernel, axes=mesh.explicit_axes, out_sharding=result)(*arguments)

    return jax.jit(laid_out)


def gathered(array: T) -> T:
    """An array that has explicit axes, gathered on every device."""
    if not isinstance(array, jax.Array) or not (mesh := jax.typeof(array).sharding.mesh).explicit_axes:
        return array
    return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec()))


def varying_axes(tree: Any) -> set[Any]:
    return set().union(*(k.mat.varying if hasattr(k, "mat") else k.vma for k in _types(tree)))


def varying_like(start: T, *others: Any) -> T:
    """A loop's first state. Under `shard_map` it must be marked as differing between devices if later ones do."""
    axes = varying_axes(others)
    if not axes:
        return start
    return jax.tree.map(lambda leaf: lax.pcast(leaf, tuple(sorted(axes - varying_axes(leaf))), to="varying"), start)
