"""Read the priors of a calibration's parameters.

A prior need not declare its support, as a shifted or a mixed one does not. So where it has mass is found by asking.
"""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpyro import distributions
from scipy.special import ndtr, softmax

from jbgp._base.precision import float64
from jbgp._base.types import Array, Inputs
from jbgp._data.box import Box
from jbgp._data.inputs import column_indices

_PROBES = 4096  # So many even points, and so many draws, show where a prior has mass.
_SLACK = 1e-6  # as a share of a value's size; a prior's limits may have been rounded to float32
_MOST_WHOLE_NUMBERS = 2**20
_BEYOND_DRAWS = 10  # A prior with no upper limit is cut at this multiple of its largest draw.


@dataclasses.dataclass(frozen=True)
class Prior:
    """Rising values, with the chance of being at most each. It is even between them, unless it `is_listed`."""

    values: Float[np.ndarray, " values"]
    cumulative: Float[np.ndarray, " values"]
    is_listed: bool = False

    @classmethod
    def of(
        cls, values: Float[np.ndarray, " values"], log_chances: Float[np.ndarray, " values"], is_listed: bool
    ) -> "Prior":
        """Make it from the chance of each value, or of the stretch that ends at it, up to a factor."""
        return cls(values, np.cumsum(softmax(log_chances)), is_listed)

    def at(self, scores: Float[np.ndarray, "*scores"]) -> Float[np.ndarray, "*scores"]:
        """Give the quantiles that have these standard normal scores."""
        if self.is_listed:
            return self.values[np.searchsorted(self.cumulative[:-1], ndtr(scores))]
        return np.interp(ndtr(scores), self.cumulative, self.values)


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


def _draws(prior: Any) -> Float[np.ndarray, " draws"]:
    """Give some draws of a prior. An improper one has none."""
    with contextlib.suppress(NotImplementedError):
        return jax.device_get(prior.sample(jax.random.key(0), (_PROBES,)))
    return np.zeros(0)


def _support(prior: Any, limits: Float[np.ndarray, "2"]) -> Float[np.ndarray, " values"]:
    """Give rising values within these limits at which a continuous prior has mass, from the least to the greatest."""
    probes = [np.linspace(limits[0], limits[1], _PROBES)]
    probes += [np.ravel(getattr(prior.support, end, [])) for end in ("lower_bound", "upper_bound")]
    values = np.unique(np.clip(np.concatenate([*probes, _draws(prior)]), *limits))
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
    if highest - lowest >= _MOST_WHOLE_NUMBERS:
        raise ValueError(
            f"priors for {name!r} is on the {highest - lowest + 1} whole numbers within the bounds, and the limit is "
            f"{_MOST_WHOLE_NUMBERS}. Narrow the bounds, or pass a continuous prior."
        )
    return np.arange(lowest, highest + 1.0)


def _continuous(prior: Any, limits: Float[np.ndarray, "2"]) -> Prior | None:
    """Tabulate a prior within these limits, or give None if it has no density there. With no prior, it is uniform."""
    if prior is None:
        return Prior(limits, np.arange(2.0))
    values = np.zeros(0) if prior.is_discrete else _support(prior, limits)
    if len(values) < 2:
        return None
    log_chances = _log_density(prior, (values[1:] + values[:-1]) / 2) + np.log(np.diff(values))
    return Prior.of(values, np.append(-np.inf, log_chances), is_listed=False)


@float64()
def positive_prior(prior: Any, name: str, most: float) -> Prior:
    """Tabulate the prior of the argument `name`, cut to the positive numbers up to `most`."""
    highest = min(_BEYOND_DRAWS * _draws(prior).max(initial=0.0), most)
    found = _continuous(prior, np.array([np.finfo(float).eps, 1.0]) * highest) if highest else None
    if found is None:
        raise ValueError(f"The prior of {name} is improper, or has no mass between 0 and {most:g}. Pass one that has.")
    return found


@float64()
def read_priors(
    priors: Any, names: tuple[str, ...], bounds: Float[np.ndarray, "q 2"], runs: Inputs
) -> tuple[tuple[Prior, ...], Box]:
    """Check the priors, and cut the bounds down to where they have mass. `runs` has the parameters' training values.

    A parameter's values are listed if it has two in the runs, or if its prior is on whole numbers.
    """
    given = _by_position(priors, names)
    box = Box.over(bounds, runs)
    tables = []
    for index, name in enumerate(names):
        prior = given.get(index)
        chances = _chances(prior, np.unique(box.limits[index])) if box.two_valued[index] else {}
        if not chances and prior is not None and prior.is_discrete:
            chances = _chances(prior, _whole_numbers(prior, bounds[index], name))
        if chances:
            tables.append(Prior.of(np.array(list(chances)), np.array(list(chances.values())), is_listed=True))
            continue
        table = _continuous(prior, bounds[index])
        if table is None:
            raise ValueError(
                f"priors for {name!r} has no mass within the bounds, {bounds[index].tolist()}. A prior is on the "
                "parameter's own values, in the units of X. Widen one of them."
            )
        tables.append(table)
    limits = np.array([table.values[[0, -1]] for table in tables])
    return tuple(tables), Box(limits, np.array([table.is_listed and len(table.values) <= 2 for table in tables]))
