"""A start for an effect that picks its own rank, where Z_t has taken what moves too fast for its first features."""

import dataclasses

import numpy as np

from jbgp._base.subsets import even_subset
from jbgp._effects.interface import SelfRanked
from jbgp._effects.screen import TESTED_SITES, TESTED_STEPS, mantel_z
from jbgp._kernels.process import covariance_on_host
from jbgp._search.stepper import Attempt, Stepper

_CLEAR_EVIDENCE = 3.0
_SMALL_VARIANCE = 0.1


def handed_over(stepper: Stepper, attempt: Attempt) -> Attempt | None:
    """The attempt, moved to that start; None unless the Z_t of neighbouring steps are clearly alike."""
    family, layout, sites = stepper.family, stepper.layout, stepper.locations.inputs
    if (layout.held | attempt.held)[0] or (steps := min(len(stepper.design), TESTED_STEPS)) < 4:
        return None
    values = dict(layout.scaled_at(attempt.point))
    keep = even_subset(len(sites), TESTED_SITES)
    alpha = stepper.placement.fetch(attempt.warm.mode.alpha)[:steps, keep].sum(axis=2)
    process = family.transient.process(values)
    likeness = alpha @ covariance_on_host(process, sites[keep], sites[keep]) @ alpha.T
    if mantel_z(likeness, np.eye(steps, k=1) + np.eye(steps, k=-1)) < _CLEAR_EVIDENCE:
        return None
    for effect in family.effects:
        values |= effect.in_place_of(process) if isinstance(effect, SelfRanked) else {}
    point = np.concatenate([layout.point(values | {"variance": _SMALL_VARIANCE}), attempt.point[len(attempt.held) :]])
    visit = dataclasses.replace(attempt.outcome.visit, point=point)
    return dataclasses.replace(attempt, outcome=dataclasses.replace(attempt.outcome, visit=visit, pairs=None))
