"""The distinct optima of a calibration loss, and their uncertainty."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jbgp._analysis.calibration.losses import Comparison, emulator_noise, linearise, loss_at
from jbgp._base.precision import run
from jbgp._base.progress import progress_bar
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
    """On scaled inputs, best first."""

    points: Float[np.ndarray, "k q"]
    losses: Float[np.ndarray, " k"]
    converged: bool
    covariance: Float[np.ndarray, "q q"]
    emulator_covariance: Float[np.ndarray, "q q"]
    rivals: Float[np.ndarray, "rivals q"]
    slices: Float[np.ndarray, "q values"]
    inflation: float
    emulator_share: Float[np.ndarray, " q"]
    directions: Float[np.ndarray, "rows steps pasts q"]  # as in `Influence`


def _search(comparison: Comparison, box: Box, starts: int, progress: bool | None) -> list[Outcome[None]]:
    """A rough kernel gives the loss a kink at each run's value of a parameter, and optima often lie at one."""
    local_at = functools.partial(run, linearise, comparison)
    # A two-valued parameter is held, at each of its values in turn.
    held = box.two_valued
    outcomes = []
    width = np.where(held, 1.0, np.ptp(box.limits, axis=1))
    points = np.where(held, box.combinations()[:, None], box.spread(starts)[: 1 if held.all() else starts])
    with progress_bar(progress, "Calibrating", points[..., 0].size) as bar:
        for start in points.reshape(-1, len(held)):
            region = Region(*np.where(held, start, box.limits.T), stride=width / 6)  # type: ignore[misc]
            outcomes.append(minimise_with_kinks(local_at, start, region, tolerance=1e-8, max_iterations=200))
            bar.update()
    distinct: list[Outcome[None]] = []
    for outcome in sorted(outcomes, key=lambda o: o.visit.local.value - 1e-6 * o.converged):
        is_new = all(np.abs((outcome.visit.point - o.visit.point) / width).max() > _SAME_OPTIMUM for o in distinct)
        if is_new and (outcome.converged or not distinct):
            distinct.append(outcome)
    return distinct


def _excess_scatter(by_run: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """How much more the field runs disagree about the parameters than the model expects, in any direction.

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


def find_optima(
    comparison: Comparison, box: Box, starts: int, field_noise: Callable[[Array, Array], Array], progress: bool | None
) -> Optima:
    """The covariance is a sandwich: the gradient's noise, from field and emulator, through the curvature."""
    outcomes = _search(comparison, box, starts, progress)
    points = np.array([o.visit.point for o in outcomes])
    losses = np.array([o.visit.local.value for o in outcomes])
    best = points[0]
    local = outcomes[0].visit.local
    # A floor on both sides of the sandwich turns a direction with no information into a huge variance.
    floor = (1e-6 + 1e-12 * np.trace(local.information)) * np.eye(len(best))
    field = np.asarray(field_noise(best, local.leverage)) + floor
    directions, learnable, anew = run(emulator_noise, comparison, best, local.leverage)
    emulator = learnable + anew
    if not comparison.squared:
        emulator = emulator + _excess_scatter(local.by_run, field + emulator)

    # A two-valued parameter is held, but for the emulator's part in choosing its value it counts as continuous.
    curvature = local.information + floor
    free = np.ix_(~box.two_valued, ~box.two_valued)
    whole = np.linalg.inv(curvature)
    inverse = np.zeros_like(curvature)
    inverse[free] = np.linalg.inv(curvature[free])
    emulator_covariance, covariance = (inverse @ noise @ inverse for noise in (emulator, field + emulator))
    effect = np.where(box.two_valued[:, None], whole, inverse)
    effect /= np.sqrt(np.diag(effect @ (field + emulator) @ effect.T))[:, None]
    # Noise beyond the curvature's own inflates differences in the loss by this much.
    inflation = np.linalg.eigvals(whole @ (field + emulator) @ whole @ local.information).real.max()
    rivals = points[losses - losses[0] <= _RIVAL_LOSS * max(inflation, 1.0)]
    slices = [
        [float(run(loss_at, comparison, np.where(moved, values, best))) for values in box.at(_SLICE_SHARES)]
        for moved in np.eye(len(best), dtype=bool)
    ]
    return Optima(
        points=points,
        losses=losses,
        converged=outcomes[0].converged,
        covariance=covariance,
        emulator_covariance=emulator_covariance,
        rivals=rivals,
        slices=np.array(slices),
        inflation=float(inflation),
        emulator_share=np.clip(np.diag(effect @ learnable @ effect.T), 0.0, 1.0),
        directions=directions @ effect.T,
    )
