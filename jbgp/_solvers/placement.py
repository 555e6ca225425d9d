"""Where the time blocks run: one at a time, in batches, or across a mesh of devices."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float, Shaped

from jbgp._base.precision import fresh
from jbgp._base.types import Array

AXIS = "jbgp"
SPLIT: Any = PartitionSpec(AXIS)  # These stand in for the arrays of any record.
WHOLE: Any = PartitionSpec()
_BATCH_BYTES = 2**29


@dataclasses.dataclass(frozen=True)
class Placement:
    """`batch` blocks are factored at once on each device of `mesh`, which has the single axis `AXIS`."""

    batch: int = 1
    mesh: Mesh | None = None

    def map(self, function: Callable[[Any], Any], blocks: Any) -> Any:
        """Apply `function` along the leading axis."""
        return self.accumulate(lambda block: ((), function(block)), (), blocks)[1]

    def accumulate(self, function: Callable[[Any], Any], start: Any, blocks: Any) -> tuple[Any, Any]:
        """Like `map`, for a function of two results: the first is summed, the second stacked."""
        count = len(jax.tree.leaves(blocks)[0])
        # A batch that divides the count leaves no remainder. A remainder would run beside the loop, and
        # two batched LAPACK calls at once can deadlock jaxlib's CPU thread pool.
        batch = max(size for size in range(1, self.batch + 1) if count % size == 0)

        def step(total: Any, block: Any) -> tuple[Any, Any]:
            if batch == 1:
                term, result = function(block)
            else:
                terms, result = jax.vmap(function)(block)
                term = jax.tree.map(sum_blocks, terms)
            return jax.tree.map(jnp.add, total, term), result

        if batch == 1:
            return lax.scan(step, start, blocks)
        total, results = lax.scan(step, start, jax.tree.map(lambda x: _split(x, batch), blocks))
        return total, jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), results)

    def total(self, local: Any) -> Any:
        """Sum over the devices."""
        return local if self.mesh is None else lax.psum(local, AXIS)

    def shard(self, function: Callable[..., Any], inputs: Any, outputs: Any) -> Callable[..., Any]:
        """Run `function` on each device's share of the arguments marked `SPLIT`."""
        if self.mesh is None:
            return function
        return jax.shard_map(function, mesh=self.mesh, in_specs=inputs, out_specs=outputs, check_vma=False)

    def padded(self, count: int) -> int:
        """The smallest length from `count` up that divides into whole batches on every device."""
        unit = self.batch * (1 if self.mesh is None else self.mesh.size)
        return -(-count // unit) * unit

    def put(self, tree: Any, spec: PartitionSpec = WHOLE) -> Any:
        """Move host arrays to the devices. A split axis is padded with zeros."""

        def one(leaf: Any) -> jax.Array:
            leaf = np.asarray(leaf)
            if spec == SPLIT and (extra := self.padded(len(leaf)) - len(leaf)):
                leaf = np.pad(leaf, [(0, extra)] + [(0, 0)] * (leaf.ndim - 1))
            if self.mesh is None:
                return jax.device_put(leaf)
            return jax.make_array_from_callback(leaf.shape, NamedSharding(self.mesh, spec), leaf.__getitem__)

        return jax.tree.map(one, fresh(tree))

    def zeros(self, shape: tuple[int, ...]) -> jax.Array:
        """A split array made on the devices, so that a kernel may take over its memory."""
        sharding = None if self.mesh is None else NamedSharding(self.mesh, SPLIT)
        return jnp.zeros((self.padded(shape[0]), *shape[1:]), device=sharding)

    def fetch(self, tree: Any) -> Any:
        """Whole NumPy arrays, on every process."""
        if self.mesh is not None and self.mesh.is_multi_process:
            tree = jax.jit(_identity, out_shardings=NamedSharding(self.mesh, WHOLE))(tree)
        return jax.tree.map(np.asarray, tree)


def _identity(tree: Any) -> Any:
    return tree


def _split(array: Shaped[Array, " T *rest"], batch: int) -> Shaped[Array, "T//{batch} {batch} *rest"]:
    return array.reshape(len(array) // batch, batch, *array.shape[1:])


def sum_blocks(array: Float[Array, " T *rest"]) -> Float[Array, "*rest"]:
    """Sum over the leading axis as a product, which XLA's CPU backend runs far faster than a reduction."""
    flat = array.reshape(len(array), array.size // len(array))
    return (jnp.ones(len(array), array.dtype) @ flat).reshape(array.shape[1:])


def read_mesh(mesh: Any) -> Mesh | None:
    """The user's devices, along the one axis `AXIS`."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh is a {type(mesh).__name__}. Pass jax.make_mesh((jax.device_count(),), ('blocks',)).")
    return None if mesh is None else Mesh(mesh.devices.reshape(-1), (AXIS,))


def choose_placement(mesh: Any, blocks: int = 1, block_bytes: float = 0.0) -> Placement:
    """Blocks go one at a time on a CPU, where that is as fast, and in bounded batches elsewhere."""
    mesh = read_mesh(mesh)
    if (jax.default_backend() if mesh is None else mesh.devices[0].platform) == "cpu":
        return Placement(1, mesh)
    return Placement(batch_size(-(-blocks // (1 if mesh is None else mesh.size)), block_bytes), mesh)


def batch_size(blocks: int, block_bytes: float) -> int:
    """The size of the fewest equal batches that each stay within the working-memory budget."""
    batches = -(-blocks // max(1, int(_BATCH_BYTES // max(block_bytes, 1.0))))
    return -(-blocks // batches)
