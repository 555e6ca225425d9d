"""A variance that runs away, and how to rank fits when one has."""

import numpy as np

from jbgp._base.precision import namespace
from jbgp._base.types import Flag, PerCell
from jbgp._data.cells import Cells
from jbgp._iteration.logistic import SEPARATION_SD
from jbgp._iteration.objective import WarmStart
from jbgp._kernels.likelihood import log_probability
from jbgp._record.layout import Layout
from jbgp._search.minimise import Visit
from jbgp._search.quadratic import Point
from jbgp._search.stepper import Stepper


def _is_huge(layout: Layout, point: Point) -> Flag:
    return ((layout.pack(layout.scaled_at(point)) > SEPARATION_SD**2) & ~layout.is_theta & ~layout.held).any()


def separates(layout: Layout, point: Point, cells: Cells, logit: PerCell) -> Flag:
    """Whether an estimated variance is huge, with the mode classifying nearly every response correctly.

    That happens when the GP truly separates the data. It is also a false optimum of both objectives:
    Laplace's method overrates huge, noise-like variances, and REML rewards inflating β and σ together.
    """
    xp, failures = namespace(point, cells, logit), cells.trials - cells.successes
    wrong = xp.where(logit > 0, failures, cells.successes).sum()
    return _is_huge(layout, point) & (wrong <= 0.1 * xp.minimum(cells.successes.sum(), failures.sum()))


def diverged(stepper: Stepper, visit: Visit[WarmStart]) -> bool:
    """Whether a search without a ridge has come to that."""
    if stepper.ridge or not _is_huge(stepper.layout, visit.point):
        return False
    return bool(separates(stepper.layout, visit.point, stepper.training.cells, stepper.on_host(visit.state.logit)))


def held_out_score(stepper: Stepper, warm: WarmStart) -> float:
    """The approximate leave-one-site-out log score.

    Without its own data a site's logit has the variance V = h / ((1 − h) w), and the mean η − ᾱV.
    """
    cells = stepper.training.cells
    alpha, logit, leverage = map(stepper.on_host, (warm.mode.alpha, warm.logit, warm.leverage))
    leverage, weights = np.clip(leverage, 0.0, 1 - 1e-9), np.maximum(cells.weights(logit).sum(axis=2), 1e-15)
    variance = (leverage / ((1 - leverage) * weights))[..., None]
    mean = (logit - alpha.sum(axis=2, keepdims=True) * variance) / np.sqrt(1 + np.pi / 8 * variance)
    return float(log_probability(cells.successes, cells.trials, mean).sum())
