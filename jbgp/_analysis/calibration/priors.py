"""Read the priors of a calibration's parameters.

A prior need not declare its support, as a shifted or a mixed one does not. So where it has mass is found by asking.
"""

import contextlib
import dataclasses
import itertools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpyro import distributions

from jbgp._base.types import Array, Inputs
from jbgp._data.box import Box
from jbgp._data.inputs import column_indices

_PROBES = 4096  # So many even points, and so many draws, show where a prior has mass.
_SLACK = 1e-6  # as a share of a value's size; a prior's limits may have been rounded to float32
_MOST_SETTINGS = 256


@dataclasses.dataclass(frozen=True)
class Priors:
    """The priors, in the user's units and truncated to the `box`.

    A parameter `is_listed` if it has two values in the runs, or a prior on whole numbers. Each of the `settings` gives
    all of those a value, and has a prior chance. The others have `densities`, by position, or else are uniform.
    """

    box: Box
    densities: dict[int, Any]
    is_listed: Bool[np.ndarray, " q"]
    settings: Float[np.ndarray, "settings q"]
    log_chances: Float[np.ndarray, " settings"]


def _by_position(priors: Any, names: tuple[str, ...]) -> dict[int, Any]:
    """Check the `priors` argument, and give each under its parameter's position."""
    if priors is None:
        return {}
    if not isinstance(priors, Mapping):
        listed = priors if isinstance(priors, list | tuple) else [priors]
        if len(listed) != len(names):
            raise ValueError(f"priors has {len(listed)} entries for {list(names)}. Pass one each, or a dict by name.")
        priors = dict(enumerate(listed))
    found = {column_indices([label], names, "priors")[0]: prior for label, prior in priors.items()}
    for index, prior in found.items():
        if not isinstance(prior, distributions.Distribution) or prior.shape() != ():
            raise TypeError(f"priors for {names[index]!r} is {prior!r}. Pass a scalar NumPyro distribution.")
    return found


def _log_density(prior: Any, values: Array) -> Float[np.ndarray, "..."]:
    """Give a prior's log density, which is minus infinity wherever it has none."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Out-of-support")
        found = np.broadcast_to(jax.device_get(prior.log_prob(jax.device_put(values))), values.shape)
    return np.where(np.isfinite(found), found, -np.inf)


def _support(prior: Any, limits: Float[np.ndarray, "2"]) -> Float[np.ndarray, " values"]:
    """Give rising values within these limits at which a continuous prior has mass, from the least to the greatest."""
    probes = [np.linspace(limits[0], limits[1], _PROBES)]
    probes += [np.ravel(getattr(prior.support, end, [])) for end in ("lower_bound", "upper_bound")]
    with contextlib.suppress(NotImplementedError):  # An improper prior has no draws.
        probes.append(jax.device_get(prior.sample(jax.random.key(0), (_PROBES,))))
    values = np.unique(np.clip(np.concatenate(probes), *limits))
    has_mass = _log_density(prior, values) > -np.inf
    if not has_mass.any():
        return values[has_mass]
    # A density may vanish on the very edge of its support, and the edge still bounds it.
    edges = [float(getattr(prior.support, end, np.nan)) for end in ("lower_bound", "upper_bound")]
    is_next_to_mass = np.convolve(has_mass, np.ones(3))[1:-1] > 0
    return values[has_mass | (is_next_to_mass & np.isin(values, edges))]


def _chances(prior: Any, values: Float[np.ndarray, " values"]) -> dict[float, float]:
    """Give the log prior of each of these values that is possible."""
    if prior is None:
        return dict.fromkeys(values.tolist(), 0.0)
    if prior.is_discrete:
        logs = np.where(values % 1 == 0, _log_density(prior, values.astype(int)), -np.inf)
    else:
        logs = _log_density(prior, values + np.abs(values).max() * _SLACK * np.array([[-1], [1]])).max(axis=0)
    return {value: log for value, log in zip(values.tolist(), logs.tolist(), strict=True) if log > -np.inf}


def _whole_numbers(prior: Any, limits: Float[np.ndarray, "2"], name: str) -> Float[np.ndarray, " values"]:
    """List the whole numbers that lie within these limits, and within any that a discrete prior declares."""
    lowest = math.ceil(max(limits[0], getattr(prior.support, "lower_bound", -np.inf)))
    highest = math.floor(min(limits[1], getattr(prior.support, "upper_bound", np.inf)))
    if highest - lowest >= _MOST_SETTINGS:
        raise ValueError(
            f"priors for {name!r} is on the {highest - lowest + 1} whole numbers within the bounds, and the limit is "
            f"{_MOST_SETTINGS}. Narrow the bounds, or pass a continuous prior."
        )
    return np.arange(lowest, highest + 1.0)


def read_priors(priors: Any, names: tuple[str, ...], bounds: Float[np.ndarray, "q 2"], runs: Inputs) -> Priors:
    """Check the priors, and cut the bounds down to where they have mass. `runs` has the parameters' training values."""
    given = _by_position(priors, names)
    box = Box.over(bounds, runs)
    limits = np.array(box.limits)
    two_valued = np.array(box.two_valued)
    listed: dict[int, dict[float, float]] = {}
    for index, name in enumerate(names):
        prior = given.get(index)
        chances = _chances(prior, np.unique(limits[index])) if two_valued[index] else {}
        two_valued[index] = bool(chances)
        if not chances and prior is not None and prior.is_discrete:
            chances = _chances(prior, _whole_numbers(prior, bounds[index], name))
            two_valued[index] = len(chances) <= 2
        if chances:
            listed[index] = chances
            limits[index] = min(chances), max(chances)
        elif prior is not None:
            possible = np.zeros(0) if prior.is_discrete else _support(prior, bounds[index])
            if len(possible) < 2:
                raise ValueError(
                    f"priors for {name!r} has no mass within the bounds, {bounds[index].tolist()}. A prior is on the "
                    "parameter's own values, in the units of X. Widen one of them."
                )
            limits[index] = possible[0], possible[-1]
    if math.prod(map(len, listed.values())) > _MOST_SETTINGS:
        raise ValueError(
            f"parameters {[names[index] for index in listed]} take only some values, and together they have over "
            f"{_MOST_SETTINGS} settings. Narrow the bounds, or give some of them in X_field."
        )
    is_listed = np.isin(np.arange(len(names)), list(listed))
    options = [listed.get(index, {limits[index, 0]: 0.0}) for index in range(len(names))]
    return Priors(
        box=Box(limits, two_valued),
        densities={index: prior for index, prior in given.items() if index not in listed},
        is_listed=is_listed,
        settings=np.array(list(itertools.product(*options))),
        log_chances=np.sum(list(itertools.product(*(own.values() for own in options))), axis=1),
    )
