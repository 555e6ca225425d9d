"""Which terms a fit may switch off, and the one rule that decides it.

A term stays on only if it gains more log-likelihood than its parameters cost. Left on, a needless term would fit noise.
`fit` measures that gain by optimising both ways, and `refit` predicts it by a score test.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.precision import namespace
from jbgp._base.types import Array, Flag, Scalar
from jbgp._iteration.objective import Objective
from jbgp._record.layout import Layout
from jbgp._search.constants import HOPELESS_LOSS, UNCHECKED_MARGIN
from jbgp._search.optimise import descend
from jbgp._search.state import State


class Switch(NamedTuple):
    """A term is off when its `lowered` coordinates are at their lower limits. Its `held` ones then stay put."""

    lowered: Bool[np.ndarray, " p"]
    held: Bool[np.ndarray, " p"]
    parameter_cost: float  # in log-likelihood

    def is_off(self, layout: Layout, point: Float[Array, " _"]) -> Flag:
        """Say whether the term is off at a point, which may go on with coefficients."""
        at_limit = point[: len(self.held)] <= 1.001 * layout.limits[0]
        return (at_limit | ~self.lowered).all()

    def price(self, in_use: Bool[np.ndarray, " p"] | bool = True) -> Scalar:
        """Give the gain that the term must exceed to be on, counting those of its parameters that are `in_use`."""
        return self.parameter_cost * float(np.sum(self.held & in_use))


def process_switches(layout: Layout) -> list[Switch]:
    """List the whole GPs that a fit may switch off, in the order that it tries them.

    Only a GP that competes with another can be needless. Laplace's method reports the maximum and a Bayes fit averages,
    so they keep both, unless an effect is so flexible that it needs priors. Such a prior keeps its own GP on.
    """
    family = layout.family
    if not family.effects or not (layout.spec.options.method == "pql" or family.needs_priors):
        return []
    switches = []
    for component in reversed(family.anchored):
        variance = component.parameters[0]
        lowered = np.array([entry.name == variance.name for entry in layout.entries])
        scaled = np.array([entry.scaled_by == variance.name for entry in layout.entries])
        if not variance.pull and not layout.held[lowered].any():
            switches.append(Switch(lowered, lowered | scaled, family.parameter_cost))
    return switches


def optional_switches(layout: Layout) -> list[Switch]:
    """List the groups of parameters that the effects can do without, less any that the user holds."""
    family = layout.family
    switches = []
    for effect in family.effects:
        for names in effect.optional:
            group = np.array([entry.name in names for entry in layout.entries]) & ~layout.held
            if group.any():
                switches.append(Switch(group, group, family.parameter_cost))
    return switches


def all_switches(layout: Layout) -> list[Switch]:
    """List everything that a fit may switch off."""
    return process_switches(layout) + optional_switches(layout)


def still_off(layout: Layout, point: Float[Array, " p"], objective: Objective | None) -> Bool[Array, " _"]:
    """Mark the coordinates of the terms that are off, but for any whose score test clearly predicts that it pays."""
    xp = namespace(point, objective)
    count = len(layout.held)
    off = xp.zeros(count, bool)
    for switch in all_switches(layout):
        stays_off = switch.is_off(layout, point)
        if objective is not None:
            gains = xp.minimum(objective.gradient, 0) ** 2 / (2 * xp.diagonal(objective.information) + 1e-2)
            stays_off &= xp.sum(gains[:count] * switch.lowered) < switch.price() + UNCHECKED_MARGIN
        off |= stays_off & switch.held & ~layout.held
    return off


def _without(state: State, switch: Switch) -> State:
    """Give the optimum with the term off, if it does not pay for its parameters; and otherwise the same state."""
    layout = state.search.layout
    off = (state.off | switch.held) & ~layout.held
    if switch.is_off(layout, state.point):
        return dataclasses.replace(state, off=off)
    lowest = layout.limits[0]
    in_use = ~layout.held & (state.point[: len(lowest)] > lowest)
    ceiling = state.value + switch.price(in_use)
    point = state.point.copy()
    point[np.flatnonzero(switch.lowered)] = lowest[switch.lowered]
    reduced = descend(
        state.changed(point=point, off=off, pairs=None),
        state.working_tolerance,
        stop=lambda visit: visit.local.value > ceiling + HOPELESS_LOSS,
    )
    return reduced if reduced.converged and reduced.value < ceiling else state


def prune(state: State, switches: Sequence[Switch]) -> State:
    """Switch off, in turn, each of these terms that does not pay for its parameters. One GP always stays on."""
    layout = state.search.layout
    variances = [component.parameters[0] for component in state.search.family.anchored]
    is_gp_variance = np.array([entry in variances for entry in layout.entries])
    for switch in switches:
        if np.any(is_gp_variance & ~state.off & ~switch.lowered):
            state = _without(state, switch)
    return state
