"""Switch off what the data do not call for. Left on, it would fit noise, and predictions would suffer."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from jbgp._effects.interface import Component, SelfRanked
from jbgp._search.stepper import Run, Stepper

_HOPELESS_LOSS = 30.0
_AIC_COST = 1.0  # of each parameter, in log-likelihood
_OWN_RANK_COST = 2.0  # more, since beside so flexible a surface a range can choose which noise to fit


def _reduced(
    stepper: Stepper,
    full: Run,
    lowered: Bool[np.ndarray, " p"],
    held: Bool[np.ndarray, " p"],
    cost: float,
    tolerance: float,
) -> Run:
    """The fit with the `lowered` coordinates at their limits, if it loses under `cost` for each that it stops using."""
    layout, point = stepper.layout, full.point.copy()
    lowest = layout.limits[0]
    ceiling = full.objective.value + cost * np.sum(held & ~layout.held & (point[: len(held)] > lowest))
    point[np.flatnonzero(lowered)] = lowest[lowered]
    reduced = stepper.search(
        point,
        full.outcome.visit.state,
        full.anchors,
        tolerance,
        also_held=held | full.held,
        stop=lambda visit: visit.local.value > ceiling + _HOPELESS_LOSS,
    )
    better = reduced.outcome.converged and reduced.objective.value < ceiling
    return dataclasses.replace(reduced, missed=full.missed) if better else full


def switch_off_needless(stepper: Stepper, full: Run, components: Sequence[Component], tolerance: float) -> Run:
    """Put one of the components at its lower limit, if it does not pay for its parameters."""
    layout, cost = stepper.layout, _OWN_RANK_COST if stepper.options.family.self_ranked else _AIC_COST
    for component in components:
        name = component.parameters[0].name
        variance, own = np.array([(e.name == name, name in (e.name, e.scaled_by)) for e in layout.entries]).T
        if layout.held[variance].any():
            continue
        if np.all(full.point[: len(own)][variance] <= layout.limits[0][variance]):
            return dataclasses.replace(full, held=own | full.held)
        if (reduced := _reduced(stepper, full, variance, own, cost, tolerance)) is not full:
            return reduced
    return full


def simplify(stepper: Stepper, run: Run, tolerance: float) -> Run:
    """Try each effect that picks its own rank without each group of its optional parameters."""
    layout = stepper.layout
    for effect in stepper.options.family.effects:
        for names in effect.optional if isinstance(effect, SelfRanked) else ():
            group = np.array([entry.name in names for entry in layout.entries]) & ~layout.held
            if np.any(run.point[: len(group)][group] > layout.limits[0][group]):
                run = _reduced(stepper, run, group, group, _OWN_RANK_COST, tolerance)
            else:
                run = dataclasses.replace(run, held=group | run.held)
    stepper.use_selecting_priors({e.name for e, off in zip(layout.entries, run.held, strict=True) if off})
    return run
