"""A calibration's estimate from field series that are taken to be exact: the optimum of a loss."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jbgp._analysis.calibration.field_data import Problem
from jbgp._analysis.calibration.field_surface import FieldSurface
from jbgp._analysis.calibration.losses import Comparison
from jbgp._analysis.calibration.misfit import Misfit
from jbgp._analysis.calibration.noise import misfit_at
from jbgp._analysis.calibration.optima import find_optima
from jbgp._analysis.calibration.result import Calibration, Influence
from jbgp._base.devices import upload
from jbgp._base.precision import float64
from jbgp._base.types import Array
from jbgp._data.box import Box
from jbgp._data.gaps import may_enrol_survivors
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.parts import KnownPasts, Part, split_by_past


class Estimate(NamedTuple):
    """The result, which still lacks its verdict, and the field as it was compared with the emulator."""

    result: Calibration
    comparison: Comparison

    def misfit(self, point: Float[Array, " q"], offsets: Float[Array, " rows"] | None = None) -> Misfit:
        """Test the field at these values of the parameters, with any `offsets` of a discrepancy."""
        return misfit_at(dataclasses.replace(self.comparison, offsets=offsets), self.result._scaling(point))


def _compare(problem: Problem, method: str) -> Comparison:
    """Pair the emulator with the field's series. The L2 loss can compare only cells whose lags are known."""
    training = problem.fitted.training
    field = problem.field
    if method == "l2":
        parts: tuple[Part, ...] = (KnownPasts.of(field.responses, training.terms, np.arange(len(field.controls))),)
    else:
        parts = split_by_past(field.responses, training.terms, may_enrol_survivors(field.responses, training.memory))
    if not any(part.trials.any() for part in parts):
        lags = ", or a lag that method='l2' needs," if method == "l2" else ""
        raise ValueError(f"Y_field has no usable cell: every response{lags} is missing. Check for NaN.")
    return Comparison(
        Emulator.of(problem.fitted), problem.controls, field.covariates, parts, problem.unknown, problem.same_z
    )


def find_estimate(problem: Problem, method: str, box: Box, starts: int, progress: bool | None) -> Estimate:
    """Search the box from so many starts."""
    fitted = problem.fitted
    scaling = problem.scaling
    observed = comparison = _compare(problem, method)
    surface_noise = None
    if method == "l2":
        other_names = tuple(fitted.training.names[index] for index in problem.field.known)
        surface = FieldSurface(fitted, observed, problem.field.responses, other_names)
        comparison = surface.comparison
        surface_noise = surface.noise
    scaled_box = Box(scaling(box.limits.T).T, box.two_valued)
    with float64():
        found = find_optima(upload(comparison), scaled_box, starts, surface_noise, progress)
    optima, rivals = (box.nearest(scaling.undo(points)) for points in (found.points, found.rivals))
    slope = scaling.slope(optima[0])
    cells = comparison.controls[comparison.rows], comparison.covariates[comparison.rows], found.past, found.directions
    result = Calibration(
        estimate=optima[0],
        covariance=found.covariance * np.outer(slope, slope),
        emulator_share=found.emulator_share,
        identified=np.ones(len(slope), bool),
        on_bound=(found.points[0, :, None] == scaled_box.limits).any(axis=1) & ~box.two_valued,
        converged=found.converged,
        optima=optima,
        losses=found.losses,
        bounds=box.limits,
        draws=None,
        _rivals=rivals,
        _slices=found.slices,
        _inflation=found.inflation * ~box.two_valued * bool(fitted.approximation.field.varying),
        _influence=Influence.of(problem, *cells),
        _scaling=scaling,
        names=problem.names,
        method=method,
        same_z=problem.same_z,
        notes=problem.notes,
        _has_transient=not fitted.family.transient.removed,
    )
    return Estimate(result, observed)
