"""The distinct optima of a calibration loss, and their uncertainty."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jbgp._analysis.calibration.losses import Comparison, Point, linearise
from jbgp._analysis.calibration.noise import gradient_noise
from jbgp._base.precision import run
from jbgp._base.progress import progress_bar
from jbgp._base.subsets import even_points
from jbgp._base.types import Array
from jbgp._data.box import Box
from jbgp._optimiser.kinks import minimise_with_kinks
from jbgp._optimiser.minimise import Outcome
from jbgp._optimiser.trust_region import Region

_SAME_OPTIMUM = 0.02  # as a share of the range
_RIVAL_LOSS = 1.92  # half the 95% point of a chi-square with one degree of freedom
_SLICE_SHARES = np.linspace(0, 1, 41)[:, None]


@dataclasses.dataclass(frozen=True)
class Optima:
    """The distinct optima, best first, and the uncertainty of the best. All is on scaled inputs."""

    points: Float[np.ndarray, "k q"]
    losses: Float[np.ndarray, " k"]
    converged: bool
    covariance: Float[np.ndarray, "q q"]
    rivals: Float[np.ndarray, "rivals q"]
    slices: Float[np.ndarray, "q values"]
    inflation: float
    emulator_share: Float[np.ndarray, " q"]
    past: Float[Array, "#runs #steps pasts L"]  # this and the next are as in `Influence`
    directions: Float[Array, "runs steps pasts q"]


def _search(comparison: Comparison, box: Box, starts: int, progress: bool | None) -> list[Outcome[None]]:
    """Minimise from starts that are spread over the box, and keep the distinct optima, best first.

    A two-valued parameter is held, at each of its values in turn. A rough kernel gives the loss a kink at each run's
    value of a parameter, and optima often lie at one, so the optimiser must allow for kinks.
    """
    local_at = functools.partial(run, linearise, comparison)
    held = box.two_valued
    width = np.where(held, 1.0, np.ptp(box.limits, axis=1))
    spread = box.at(even_points(1 if held.all() else starts, len(held)))
    points = np.where(held, box.combinations()[:, None], spread).reshape(-1, len(held))
    outcomes = []
    with progress_bar(progress, "Calibrating", len(points)) as bar:
        for start in points:
            lower, upper = np.where(held, start, box.limits.T)
            region = Region(lower, upper, stride=width / 6)
            outcomes.append(minimise_with_kinks(local_at, start, region, tolerance=1e-8, max_iterations=200))
            bar.update()

    distinct: list[Outcome[None]] = []
    for outcome in sorted(outcomes, key=lambda outcome: outcome.visit.local.value - 1e-6 * outcome.converged):
        distances = [np.abs((outcome.visit.point - other.visit.point) / width).max() for other in distinct]
        if not distinct or (outcome.converged and min(distances) > _SAME_OPTIMUM):
            distinct.append(outcome)
    return distinct


def _excess_scatter(by_run: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Give how much more the field runs disagree about the parameters than the model expects, in any direction.

    The emulator knows nothing of faults in its own form, such as a memory effect that is not linear in x.
    They show here.
    """
    runs, size = by_run.shape
    if runs <= size:
        return np.zeros_like(expected)
    values, vectors = np.linalg.eigh(expected)
    root = vectors * np.sqrt(np.maximum(values, 1e-12 * values[-1]))
    white = np.linalg.solve(root, (by_run - by_run.mean(axis=0)).T)
    ratios, directions = np.linalg.eigh(white @ white.T * runs / (runs - size))
    return root @ (directions * np.maximum(ratios - 1, 0.0)) @ directions.T @ root.T


def _slices(comparison: Comparison, box: Box, best: Point) -> Float[np.ndarray, "q values"]:
    """Give the loss along each parameter, through the best optimum."""

    def loss_at(point: Point) -> float:
        return float(run(linearise, comparison, point).value)

    values = box.at(_SLICE_SHARES)
    moved = np.eye(len(best), dtype=bool)
    return np.array([[loss_at(np.where(is_moved, value, best)) for value in values] for is_moved in moved])


def find_optima(
    comparison: Comparison, box: Box, starts: int, surface_noise: Callable[[Array], Array] | None, progress: bool | None
) -> Optima:
    """Find the optima, and the covariance of the best.

    That covariance is a sandwich: the noise that the field and the emulator give the gradient, between two inverses of
    the curvature. If the field is seen through a surface, `surface_noise` gives its part from the leverage.
    """
    outcomes = _search(comparison, box, starts, progress)
    points = np.array([outcome.visit.point for outcome in outcomes])
    losses = np.array([outcome.visit.local.value for outcome in outcomes])
    best = points[0]
    local = outcomes[0].visit.local

    # A floor on both sides of the sandwich turns a direction with no information into a huge variance.
    floor = (1e-6 + 1e-12 * np.trace(local.information)) * np.eye(len(best))
    curvature = local.information + floor
    of_responses, learnable, anew, past, directions = run(gradient_noise, comparison, best, local.leverage)
    from_field = floor + local.of_spread + (of_responses if surface_noise is None else surface_noise(*local.leverage))
    from_emulator = learnable + anew
    if not comparison.squared:
        from_emulator = from_emulator + _excess_scatter(local.by_run, from_field + from_emulator)
    noise = from_field + from_emulator

    # A two-valued parameter is held, but for the emulator's part in choosing its value it counts as continuous.
    free = np.ix_(~box.two_valued, ~box.two_valued)
    whole_inverse = np.linalg.inv(curvature)
    free_inverse = np.zeros_like(curvature)
    free_inverse[free] = np.linalg.inv(curvature[free])
    standardised = np.where(box.two_valued[:, None], whole_inverse, free_inverse)
    standardised /= np.sqrt(np.diag(standardised @ noise @ standardised.T))[:, None]

    # Noise beyond the curvature's own inflates differences in the loss by this much.
    inflation = np.linalg.eigvals(whole_inverse @ noise @ whole_inverse @ local.information).real.max()
    return Optima(
        points=points,
        losses=losses,
        converged=outcomes[0].converged,
        covariance=free_inverse @ noise @ free_inverse,
        rivals=points[losses - losses[0] <= _RIVAL_LOSS * max(inflation, 1.0)],
        slices=_slices(comparison, box, best),
        inflation=float(inflation),
        emulator_share=np.clip(np.diag(standardised @ learnable @ standardised.T), 0.0, 1.0),
        past=past,
        directions=directions @ standardised.T,
    )
