"""Choose what the features of each GP rest on. `fit`, `refit` and `condition` all decide it here.

Z_t and the lasting effects rest on anchors among the inputs, at a rank that they must together make good enough. An
adaptive effect chooses its own features, by how much the data say about each.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jbgp._base.padding import padded_by_copies, padded_by_zeros
from jbgp._base.precision import run
from jbgp._base.programs import runs_once
from jbgp._base.types import Anchors, PerCell, Scalar, Sites, Values
from jbgp._data.cells import Locations
from jbgp._data.training import Training
from jbgp._effects.family import Family
from jbgp._effects.field import Field
from jbgp._effects.interface import Adapted, AdaptiveEffect
from jbgp._record.fitted import MISSED_TOLERANCE, RANK_TOLERANCE, Fitted
from jbgp._search.budget import Budget, Ranks
from jbgp._search.constants import ADAPTIVE_RANKS, FEATURE_MARGIN, MOST_WEIGHT, NEGLIGIBLE_INFORMATION


def _is_low_rank(anchors: Any) -> bool:
    """Say whether these are the inducing points of a GP, and neither every site nor an adaptive effect's choice."""
    return anchors is not None and not isinstance(anchors, Adapted)


def ranks_of(anchors: Anchors) -> Ranks:
    """Give the ranks of Z_t and of the lasting effects."""
    lasting = [len(own) for own in anchors[1:] if _is_low_rank(own)]
    return Ranks(None if anchors[0] is None else len(anchors[0]), max(lasting, default=None))


def adaptive_rank_of(anchors: Anchors) -> int:
    """Give the most features that an adaptive effect has, or 0 if none has any."""
    return max((own.rank for own in anchors if isinstance(own, Adapted)), default=0)


def ranks_from(anchors: Anchors) -> list[int]:
    """List the ranks that an adaptive effect may go on to. They never fall, so that a search cannot cycle."""
    return [rank for rank in ADAPTIVE_RANKS if rank >= adaptive_rank_of(anchors)]


def choose_anchors(
    family: Family,
    values: Values,
    sites: Sites,
    budget: Budget,
    ranks: Ranks,
    old: Anchors | None = None,
    kept: Collection[str] = (),
) -> Anchors:
    """Choose anchors at these ranks. The `old` ones stay for adaptive effects, and for the fields of `Ranks` in `kept`.

    At a rank that the user asked for the anchors are sites, so that a rank of n is the exact model.
    """
    anchors = []
    for place, part in enumerate(family.anchored):
        name = "lasting" if place else "transient"
        rank = getattr(ranks, name)
        if isinstance(part, AdaptiveEffect) or name in kept:
            anchors.append(None if old is None else old[place])
        elif rank is None:
            anchors.append(None)
        else:
            anchors.append(part.choose_anchors(values, sites, rank, anywhere=budget.requested is None))
    return tuple(anchors)


def left_out(family: Family, values: Values, sites: Sites, anchors: Anchors) -> dict[str, float]:
    """Give the mean prior variance that each of the `Ranks` leaves out."""
    variances = [
        part.left_out(values, sites, own) if _is_low_rank(own) else 0.0
        for part, own in zip(family.anchored, anchors, strict=True)
    ]
    return {"transient": variances[0], "lasting": sum(variances[1:])}


def anchors_within_tolerance(
    family: Family, values: Values, sites: Sites, budget: Budget, anchors: Anchors, margin: float = 1.0
) -> Anchors:
    """Give the same anchors if they meet `margin` times the tolerance, and else new ones at the least ranks that do.

    The rank that leaves out most is raised first. If memory allows none that is good enough, the best that fits is
    taken, unless it is hardly better than the old anchors.
    """

    def total(some: Anchors) -> float:
        return sum(left_out(family, values, sites, some).values())

    allowed = margin * RANK_TOLERANCE
    before = total(anchors)
    if before <= allowed:
        return anchors
    budget = budget.with_adaptive_rank(adaptive_rank_of(anchors))
    ranks = ranks_of(anchors)
    new = choose_anchors(family, values, sites, budget, ranks, anchors)
    while True:
        variances = left_out(family, values, sites, new)
        after = sum(variances.values())
        if after <= allowed:
            return new
        worst = max(variances, key=variances.__getitem__)
        raised = budget.raised(ranks, worst)
        if raised == ranks:
            return new if after < 0.9 * before else anchors
        ranks = raised
        new = choose_anchors(family, values, sites, budget, ranks, new, kept=variances.keys() - {worst})


def weights_for_bases(training: Training, eta: PerCell, variance: PerCell | None) -> PerCell:
    """Give the IWLS weights, but no more than `MOST_WEIGHT` for each response."""
    return np.minimum(training.weights(eta, variance), MOST_WEIGHT * training.cells.trials)


def adapt_bases(
    anchors: Anchors,
    family: Family,
    values: Values,
    cells: Locations,
    weights: PerCell,
    budget: Budget,
    ranks: Sequence[int],
) -> tuple[Anchors, float]:
    """Let each adaptive effect choose its features at these IWLS weights, and give the error that they add.

    Each takes the first of the `ranks` that is good enough, or else the last that fits in memory.
    """
    affordable = [ranks[0], *(rank for rank in ranks[1:] if budget.with_adaptive_rank(rank).fits(ranks_of(anchors)))]
    adapted = list(anchors)
    total = 0.0
    for place, part in enumerate(family.anchored):
        if isinstance(part, AdaptiveEffect):
            adapted[place], missed = part.adapt(values, cells, weights, affordable, FEATURE_MARGIN * MISSED_TOLERANCE)
            total += missed
    return tuple(adapted), total


@runs_once
def _weighted_omitted_variance(field: Field, cells: Locations, weights: PerCell) -> Scalar:
    """Sum the variance that the effects' features leave out, over the cells and by their weights."""
    omitted = field.omitted_variance(cells.inputs, len(weights), cells.past.swapaxes(0, 1))
    return (weights.swapaxes(0, 1) * omitted).sum()


def _unused_information(fitted: Fitted) -> Scalar:
    """Give how much the data say about what the effects' features leave out."""
    own = fitted.training.locations
    cells = Locations(padded_by_copies(own.inputs), own.steps, padded_by_zeros(own.past))
    field = fitted.approximation.in_usual_shapes().field
    return run(_weighted_omitted_variance, field, cells, padded_by_zeros(fitted.weights))


def bases_for_new_fit(old: Fitted, new: Fitted) -> tuple[Anchors, float] | None:
    """Adapt the bases of a model that has other data or parameters than `old`; or give None if they still suit it.

    Data of the same shape get more room, so that nearby calls share their features and are smooth in their arguments.
    """
    family = new.family
    if not family.adaptive:
        return None
    room = 2.0 if new.eta.shape == old.eta.shape else 1.0
    allowed = room * (_unused_information(old) + NEGLIGIBLE_INFORMATION)
    if new.steps <= old.steps and _unused_information(new) <= allowed:
        return None
    values = new.layout.scaled(new.parameters)
    budget = Budget.of(new.training, new.spec)
    ranks = ranks_from(new.anchors)
    weights = weights_for_bases(new.training, new.eta, new.eta_variance)
    return adapt_bases(new.anchors, family, values, new.training.locations, weights, budget, ranks)
