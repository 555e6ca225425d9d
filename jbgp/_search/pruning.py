"""Switch off what the data do not call for. Left on, it would fit noise, and predictions would suffer."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.types import Array, Flag
from jbgp._effects.interface import Component, SelfRanked
from jbgp._record.layout import Layout
from jbgp._record.options import Options
from jbgp._search.minimise import Visit
from jbgp._search.stepper import Attempt, Stepper

_HOPELESS_LOSS = 30.0
_AIC_COST = 1.0  # of each parameter, in log-likelihood
_OWN_RANK_COST = 2.0  # more, since beside so flexible a surface a range can choose which noise to fit


class Switch(NamedTuple):
    """It is off when the `lowered` coordinates are at their lower limits. The `held` ones then stay where they are."""

    lowered: Bool[np.ndarray, " p"]
    held: Bool[np.ndarray, " p"]

    def is_off(self, layout: Layout, point: Float[Array, " _"]) -> Flag:
        return ((point[: len(self.held)] <= 1.001 * layout.limits[0]) | ~self.lowered).all()


def _component_switch(layout: Layout, component: Component) -> Switch | None:
    """None if the user holds its variance."""
    name = component.parameters[0].name
    variance, own = np.array([(e.name == name, name in (e.name, e.scaled_by)) for e in layout.entries]).T
    return None if layout.held[variance].any() else Switch(variance, own)


def _optional_switches(layout: Layout) -> list[Switch]:
    optional = (names for e in layout.options.family.effects if isinstance(e, SelfRanked) for names in e.optional)
    groups = (np.array([entry.name in names for entry in layout.entries]) & ~layout.held for names in optional)
    return [Switch(group, group) for group in groups if group.any()]


def prunable(options: Options) -> tuple[Component, ...]:
    """The components that a fit may switch off, in the order that it tries them."""
    family = options.family
    if family.self_ranked:
        return (family.transient,)
    return family.anchored[::-1] if family.effects and options.method == "pql" else ()


def switches(layout: Layout) -> list[Switch]:
    """All that a fit may switch off."""
    of_components = (_component_switch(layout, component) for component in prunable(layout.options))
    return [*filter(None, of_components), *_optional_switches(layout)]


def parameter_cost(options: Options) -> float:
    return _OWN_RANK_COST if options.family.self_ranked else _AIC_COST


def _reduced(stepper: Stepper, full: Attempt, switch: Switch, tolerance: float) -> Attempt:
    """The fit with the switch off, if it loses less than the cost of the parameters that it stops using."""
    layout, point, (lowered, held) = stepper.layout, full.point.copy(), switch
    lowest, cost = layout.limits[0], parameter_cost(stepper.options)
    ceiling = full.objective.value + cost * np.sum(held & ~layout.held & (point[: len(held)] > lowest))
    point[np.flatnonzero(lowered)] = lowest[lowered]
    reduced = stepper.search(
        Visit(point, None, full.warm),
        full.anchors,
        tolerance,
        also_held=held | full.held,
        stop=lambda visit: visit.local.value > ceiling + _HOPELESS_LOSS,
    )
    better = reduced.outcome.converged and reduced.objective.value < ceiling
    return dataclasses.replace(reduced, missed=full.missed) if better else full


def switch_off_needless(stepper: Stepper, full: Attempt, tolerance: float) -> Attempt:
    """Put one of the `prunable` components at its lower limit, if it does not pay for its parameters."""
    for switch in (switch for part in prunable(stepper.options) if (switch := _component_switch(stepper.layout, part))):
        if switch.is_off(stepper.layout, full.point):
            return dataclasses.replace(full, held=switch.held | full.held)
        if (reduced := _reduced(stepper, full, switch, tolerance)) is not full:
            return reduced
    return full


def simplify(stepper: Stepper, attempt: Attempt, tolerance: float) -> Attempt:
    """Try each effect that picks its own rank without each group of its optional parameters."""
    for switch in _optional_switches(stepper.layout):
        if switch.is_off(stepper.layout, attempt.point):
            attempt = dataclasses.replace(attempt, held=switch.held | attempt.held)
        else:
            attempt = _reduced(stepper, attempt, switch, tolerance)
    stepper.priors = stepper.layout.selecting_priors(stepper.information, attempt.held)
    return attempt
