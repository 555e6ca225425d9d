"""A fit's data with the sites padded to one of a few sizes, and its results without that padding."""

import dataclasses
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jbgp._base.padding import padded_by_copies, padded_by_zeros
from jbgp._base.types import Anchors, Array
from jbgp._data.cells import Locations
from jbgp._data.training import Training
from jbgp._effects.interface import EffectBasis, LastingBasis
from jbgp._iteration.approximation import Approximation
from jbgp._iteration.ensemble import Node
from jbgp._iteration.iwls import Problem

Fit = TypeVar("Fit", Approximation, Node)


def padded_data(training: Training, design: Float[Array, "T n C m"]) -> tuple[Problem, Locations]:
    """Each added site has as many series, without data, as a row has."""
    (_, count, slots), series, sites = training.cells.trials.shape, training.series, padded_by_copies(training.sites)
    if series is not None:
        series = np.vstack([series, slots * np.arange(count, len(sites))[:, None] + np.arange(series.shape[1])])
    cells = jax.tree.map(padded_by_zeros, training.cells)
    problem = Problem(cells.successes, cells.trials, padded_by_zeros(design), 0.0, series)
    return problem, Locations(sites, training.locations.steps, cells.lags)


def unpadded(fit: Fit, anchors: Anchors, steps: int, count: int) -> Fit:
    """A GP without `anchors` rests on every site, and loses the padding's features. They are 0 but for the jitter."""
    field, effects = fit.field, list[EffectBasis]()
    for effect, at in zip(field.effects, anchors[1:], strict=True):
        effects.append(effect.first(count) if at is None and isinstance(effect, LastingBasis) else effect)
    pairs = zip(field.effects, effects, strict=True)
    kept: list[np.ndarray] = [np.arange(old.rank) < new.rank for old, new in pairs]
    shared = np.flatnonzero(np.concatenate([*kept, np.ones(len(fit.shared) - field.rank, bool)]))
    own = slice(count if anchors[0] is None else None)
    transient = dataclasses.replace(field.transient, anchors=field.transient.anchors[own])
    field = dataclasses.replace(field, transient=transient, effects=tuple(effects))
    parts = {"weights": fit.weights[:steps, own], "shared": fit.shared[shared]}
    if isinstance(fit, Approximation):
        parts["reduction"] = fit.reduction[:steps, own, own]
        parts |= {"coupling": fit.coupling[:steps, own][..., shared], "root": fit.root[np.ix_(shared, shared)]}
    return dataclasses.replace(fit, field=field, **{name: np.ascontiguousarray(part) for name, part in parts.items()})  # type: ignore[arg-type]
