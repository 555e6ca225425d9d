"""The checker that jaxtyping's import hook applies to every function of jbgp in the tests.

It checks arrays and leaves other types to mypy, so that bad input still meets jbgp's own errors. A record's fields
are checked when it is passed or returned, and not when it is made: JAX also fills records with other things.

A function is checked once for each form of its arguments. Checking every call took half of the tests' time.
"""

import collections.abc
import functools
import inspect
import types
import typing

import jax
import jaxtyping
import numpy as np
from jaxtyping import AbstractArray, jaxtyped


@functools.cache
def _is_array(hint):
    return inspect.isclass(hint) and not typing.get_origin(hint) and issubclass(hint, AbstractArray)


@functools.cache
def _is_ours(hint):
    return inspect.isclass(hint) and hint.__module__.startswith("jbgp")


@functools.cache
def _holds(hint, kind):
    parts = () if typing.get_origin(hint) is collections.abc.Callable else typing.get_args(hint)
    return kind(hint) or any(_holds(part, kind) for part in parts)


@functools.cache
def _fields(kind):
    """The annotations of one of our records that may hold arrays, directly or in other records."""
    hints = inspect.get_annotations(kind) if _is_ours(kind) else {}
    return {name: hint for name, hint in hints.items() if _holds(hint, _is_array) or _holds(hint, _is_ours)}


def _form(value):
    """All that a check can depend on: types, shapes, and the whole numbers that an axis may name."""
    kind = type(value)
    if kind is int:
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return kind, value.shape, value.dtype
    if isinstance(value, tuple | list):
        return kind, *map(_form, value[:8])
    if isinstance(value, dict):
        return kind, *map(_form, value.values())
    return kind, *(_form(getattr(value, name, None)) for name in _fields(kind))


_SOUND_RECORDS = set()
_SOUND_CALLS = collections.defaultdict(set)  # by their code, since a nested function is made again at each call


def _check_record(value):
    if isinstance(value, tuple | list):
        for part in value[:8]:
            _check_record(part)
    hints = _fields(type(value))
    if hints and _form(value) not in _SOUND_RECORDS:
        with jaxtyped("context"):
            _check_all(type(value).__name__, {name: getattr(value, name, None) for name in hints}, hints)
        _SOUND_RECORDS.add(_form(value))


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


def _checker(function):
    """jaxtyping passes a stub with the function's signature, and calls it with the arguments and the result."""
    signature = inspect.signature(function)
    hints = {name: p.annotation for name, p in signature.parameters.items() if name != "self"}

    def check(*arguments, **keywords):
        given = signature.bind(*arguments, **keywords).arguments
        _check_all(function.__qualname__, {name: given[name] for name in given if name in hints}, hints)
        if signature.return_annotation is not signature.empty:
            result = function(*arguments, **keywords)
            _check_all(function.__qualname__, {"the result": result}, {"the result": signature.return_annotation})

    return check


def _checked(function):
    """Check the first call with each form of arguments. jaxtyping's wrapper is slow to make, so it is made then."""
    if inspect.isclass(function) or function.__name__ == "__init__":
        return function
    if not any(_holds(hint, _is_array) or _holds(hint, _is_ours) for hint in function.__annotations__.values()):
        return function
    sound = _SOUND_CALLS[function.__code__]
    with_checks = functools.cache(lambda: jaxtyped(function, typechecker=_checker))

    @functools.wraps(function)
    def call(*arguments, **keywords):
        form = *map(_form, arguments), *keywords, _form(keywords)
        if form in sound:
            return function(*arguments, **keywords)
        result = with_checks()(*arguments, **keywords)
        sound.add(form)
        return result

    return call


def check_package(name):
    """Check every function of a package that has not been imported yet. The hook decorates each with `jaxtyped`."""
    jaxtyping.jaxtyped = lambda typechecker: _checked
    jaxtyping.install_import_hook(name, None)
