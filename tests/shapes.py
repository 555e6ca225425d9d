"""The checker that jaxtyping's import hook applies to every function of jbgp in the tests.

It checks arrays and leaves other types to mypy, so that bad input still meets jbgp's own errors. A record's fields
are checked when it is passed or returned, and not when it is made: JAX also fills records with other things.
"""

import collections.abc
import functools
import inspect
import types
import typing

import jax
import numpy as np
from jaxtyping import AbstractArray, jaxtyped


def _is_array(hint):
    return inspect.isclass(hint) and not typing.get_origin(hint) and issubclass(hint, AbstractArray)


def _is_ours(hint):
    return inspect.isclass(hint) and hint.__module__.startswith("jbgp")


@functools.cache
def _holds(hint, kind):
    parts = () if typing.get_origin(hint) is collections.abc.Callable else typing.get_args(hint)
    return kind(hint) or any(_holds(part, kind) for part in parts)


def _check_record(value):
    if isinstance(value, tuple | list):
        for part in value[:8]:
            _check_record(part)
    if _is_ours(type(value)) and (hints := inspect.get_annotations(type(value))):
        with jaxtyped("context"):
            _check_all(type(value).__name__, {name: getattr(value, name, None) for name in hints}, hints)


def _matches(value, hint):
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return any(_matches(value, part) for part in parts)
    if _is_array(hint):
        # NumPy gives scalars for empty shapes, and JAX wraps the constants of a trace.
        is_plain = isinstance(value, jax.Array | np.ndarray) or not hasattr(value, "dtype")
        return isinstance(value if is_plain else np.asarray(value), hint)
    if not _holds(hint, _is_array):
        return isinstance(value, hint) if hint in (float, int, bool, np.bool_, type(None)) else True
    if not isinstance(value, origin):
        return False
    if origin is tuple and parts[-1] is not ...:
        return len(value) == len(parts) and all(
            not _holds(h, _is_array) or _matches(v, h) for v, h in zip(value, parts, strict=True)
        )
    if isinstance(value, collections.abc.Mapping):
        return all(_matches(item, parts[1]) for item in value.values())
    return all(_matches(item, parts[0]) for item in value)


def _check_all(where, values, hints):
    for name, value in values.items():
        if _holds(hint := hints.get(name), _is_array) and not _matches(value, hint):
            found = jax.tree.map(lambda leaf: f"{getattr(leaf, 'dtype', type(leaf))}{np.shape(leaf)}", value)
            raise TypeError(f"{where}: {name} is {found}, which is not {hint}")
        if _holds(hint, _is_ours):
            _check_record(value)


def checker(function):
    """jaxtyping passes a stub with the function's signature, and calls it with the arguments and the result."""
    signature = inspect.signature(function)
    hints = {name: p.annotation for name, p in signature.parameters.items() if name != "self"}
    if function.__name__ == "__init__":
        return function

    def check(*arguments, **keywords):
        given = signature.bind(*arguments, **keywords).arguments
        _check_all(function.__qualname__, {name: given[name] for name in given if name in hints}, hints)
        if signature.return_annotation is not signature.empty:
            result = function(*arguments, **keywords)
            _check_all(function.__qualname__, {"the result": result}, {"the result": signature.return_annotation})

    return check
