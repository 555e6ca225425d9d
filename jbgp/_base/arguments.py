"""Checks of scalar arguments."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jbgp._base.meshes import no_ambient_mesh
from jbgp._base.precision import has_tracer, is_traced
from jbgp._base.ram import host_bytes, require_memory
from jbgp._base.text import first_wrong
from jbgp._base.types import Array, Key


def choice(name: str, value: Any, choices: Sequence[Any]) -> Any:
    """Give the member of `choices` that equals `value`, or refuse the argument `name`."""
    if np.ndim(value) == 0 and value in choices:
        return choices[choices.index(value)]
    raise ValueError(f"{name}={value!r} is not an option. Choose from {', '.join(map(repr, choices))}.")


def flag(name: str, value: Any) -> bool:
    """Check that an argument is True or False."""
    return bool(choice(name, value, (False, True)))


def count(name: str, value: Any, minimum: int = 1) -> int:
    """Check that an argument is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name}={value!r} is not valid. Pass a whole number of at least {minimum}.")
    return int(value)


def size(name: str, value: Any, bytes_each: float, minimum: int = 1, or_else: str = "") -> int:
    """Check a `count` of things that each take at least so many bytes, and refuse it if they cannot fit in memory."""
    number = count(name, value, minimum)
    needed = min(number, 10**30) * float(bytes_each)
    require_memory(needed, host_bytes(), f"{name}={number}", f"Pass a lower {name}{or_else}.")
    return number


def probability(name: str, value: Any, *, closed: bool = False) -> Float[Array, "..."]:
    """Check that an argument holds numbers between 0 and 1. The ends are allowed if the range is `closed`."""
    if has_tracer(value):
        return value
    array = np.asarray(value)
    below = np.less_equal if closed else np.less
    is_wrong = ~(below(0, array) & below(array, 1)) if array.dtype.kind in "fiu" else np.ones(array.shape, bool)
    if is_wrong.any():
        found = f" holds {first_wrong(array, is_wrong)}, which is" if array.ndim else f"={value!r} is"
        ends = "" if closed else ", the ends excluded"
        raise ValueError(f"{name}{found} not between 0 and 1{ends}. Pass probabilities, such as 0.95.")
    return array.astype(float)


def random_key(key: Any) -> Key:
    """Make a typed JAX key from one, from a raw `PRNGKey`, or from an integer seed."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        # Built by hand because jax.random.key cuts a seed to 32 bits when x64 is off.
        key = np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    dtype = getattr(key, "dtype", None)
    shape = getattr(key, "shape", None)
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and shape == ():
        words = jax.random.key_data(key)
        kind = jax.random.key_impl(key)
    elif dtype == np.uint32 and shape == (2,):
        words = key
        kind = "threefry2x32"
    else:
        raise TypeError(f"key={key!r} is not one JAX key. Pass jax.random.key(0) or an integer seed.")
    # A key made under jax.set_mesh would tie the work to that mesh's devices.
    with no_ambient_mesh():
        return jax.random.wrap_key_data(
            words if has_tracer(words) else jax.device_put(jax.device_get(words)), impl=kind
        )


def numpy_generator(key: Any) -> np.random.Generator:
    """Seed a NumPy generator with a JAX key, for SciPy's samplers."""
    return np.random.default_rng(jax.device_get(jax.random.key_data(random_key(key))))


def instance(name: str, value: Any, kind: type, source: str) -> None:
    """Refuse an argument of the wrong type. `source` tells the user where to get the right one."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} is a {type(value).__name__}, not a {kind.__name__}. Pass {source}.")


def require_concrete(function: str, *arguments: Any) -> None:
    """Refuse to run this public function under a JAX transformation."""
    if is_traced(arguments):
        raise TypeError(
            f"jbgp.{function} decides what to do from the data's values, so it cannot run under jit, grad or "
            "vmap. Call it outside; jbgp.condition, refit, predict, predict_curve, log_likelihood and emulate can "
            "be transformed."
        )
