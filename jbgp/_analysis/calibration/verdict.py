"""What a calibration says about itself: which parameters it identifies, and what needs attention."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from jbgp._analysis.calibration.field_data import Problem, extrapolation
from jbgp._analysis.calibration.misfit import Misfit
from jbgp._analysis.calibration.result import Calibration
from jbgp._base.precision import to_numpy
from jbgp._base.types import Array
from jbgp._base.warnings import IdentifiabilityWarning, JbgpWarning, of_output, warn

Warnings = list[tuple[str, type[JbgpWarning]]]

_WIDEST_IDENTIFIED = 0.8  # the 95% interval's share of the range
_NEAR_BOUND = 0.025  # as a share of the range
_LEVELS = np.linspace(0.05, 0.95, 37)  # of the quantiles between which a valley is looked for
_VALLEY = 1 / 3  # of their span
_LEAST_RISES = 5


def piles_on_bound(scaled: Float[Array, "draws q"], limits: Float[Array, "2 q"]) -> Bool[np.ndarray, " q"]:
    """Mark the parameters that have most of their draws next to a bound, and crowd towards it."""
    least, middle = np.quantile(np.abs(scaled[:, None] - limits), [0.0, 0.5], axis=0)
    return np.any((middle < _NEAR_BOUND * np.ptp(limits, axis=0)) & (least < middle / 10), axis=0)


def valleys(scaled: Float[Array, "draws q"]) -> Bool[np.ndarray, " q"]:
    """Mark the parameters whose draws fall into groups with next to none between."""
    quantiles = np.quantile(scaled, _LEVELS, axis=0)
    return np.diff(quantiles, axis=0).max(axis=0) > _VALLEY * np.ptp(quantiles, axis=0)


def _likely_cause(problem: Problem, misfit: Misfit, result: Calibration) -> str:
    """Say what is most likely to be wrong with a field that does not fit, and what to do about it."""
    training = problem.fitted.training
    field, runs = (
        training.memory.every_output(own)[misfit.place] for own in (problem.field.as_given, training.responses)
    )
    changes = field.changes
    if np.all(changes >= 0) and np.sum(changes > 0) >= _LEAST_RISES and np.any(runs.changes < 0):
        return (
            "It never falls, while the runs do, so it looks cumulative. Pass the rise from each value to the next; "
            "with gaps, those are an Observation's total='since_last'."
        )
    of_field, of_runs = (own.totals[..., 0][own.trials[..., 0] > 0] for own in (field, runs))
    strays_at_start = misfit.first == 0 and of_field.size and of_runs.size
    if strays_at_start and not of_runs.min() <= np.median(of_field) <= of_runs.max():
        return (
            f"Its first values are about {np.median(of_field):g}, outside the runs' range of {of_runs.min():g} to "
            f"{of_runs.max():g}, so it may have another start. Check that its columns are the model's steps, in order; "
            "if they are, the start should be an input."
        )
    cause = {
        -1: "It may be under-reported or late, which observation= describes.",
        0: "It may have wild values, or other noise than was allowed for, which observation= describes.",
        1: "It may hold totals of several steps, or be in other units, which observation= describes.",
    }[misfit.direction]
    on_bound = [name for name, is_on in zip(result.names, result.on_bound, strict=True) if is_on]
    beyond = f"{' and '.join(on_bound)} may lie beyond the bounds, or " if on_bound else ""
    return f"{cause} Otherwise {beyond}the simulator may lack something that the real system has."


def _misfit_warning(problem: Problem, misfit: Misfit, result: Calibration) -> str:
    """Name the steps at which the field strays most, and the likely cause."""
    how = {-1: "lies below the best fit", 0: "scatters too widely", 1: "lies above the best fit"}[misfit.direction]
    steps = (
        f"step {misfit.first + 1}" if misfit.first == misfit.last else f"steps {misfit.first + 1} to {misfit.last + 1}"
    )
    return (
        f"Y_field is unlike anything that the emulator gives (misfit {misfit.p_value:.1g}), so the estimate cannot be "
        f"trusted: it {how} at {steps}. {_likely_cause(problem, misfit, result)}"
    )


def _identification(problem: Problem, result: Calibration) -> tuple[Bool[np.ndarray, " q"], Warnings]:
    """Flag the parameters that are identified, and warn of any that is not, or is on a bound or beyond the runs."""
    scale = problem.scaling
    stderr = result.stderr / scale.slope(result.estimate)
    span = np.ptp(scale(np.array(result.interval())), axis=0)
    if result.draws is None:  # The bounds cut a normal interval short, and must not make it look narrow.
        span = np.maximum(span, 3.92 * stderr)
    width = np.ptp(scale(result.bounds.T), axis=0)
    vague = span > _WIDEST_IDENTIFIED * width
    split = ~result.identified | (np.ptp(scale(result._rivals), axis=0) > np.maximum(2 * stderr, 0.02 * width))
    found: Warnings = []
    for name, is_vague, is_split, is_on_bound in zip(result.names, vague, split, result.on_bound, strict=True):
        if is_vague or is_split:
            cause = "its interval covers most of its range" if is_vague else "distinct optima fit about equally well"
            message = f"{name} is not identified: {cause}. Add field or training runs, or narrow the bounds."
            found.append((message, IdentifiabilityWarning))
        if is_on_bound:
            message = f"{name} ended on a bound, so its value may lie outside. Widen the training runs and the bounds."
            found.append((message, IdentifiabilityWarning))
    beyond = extrapolation(problem.fitted.training, result.estimate[None], list(problem.unknown))
    if beyond:
        found.append((f"The estimate is an extrapolation: {beyond}. Add simulator runs there.", JbgpWarning))
    return ~(vague | split), found


def with_verdict(problem: Problem, result: Calibration, misfit: Misfit, of_method: Warnings) -> Calibration:
    """Complete a result, and warn. A field that does not fit identifies nothing, and no run would help it."""
    found: Warnings = [(note, JbgpWarning) for note in problem.field.notes]
    if misfit.is_clear:
        output = problem.fitted.training.outputs[misfit.place]
        found.append((of_output(_misfit_warning(problem, misfit, result), output), IdentifiabilityWarning))
        identified = np.zeros(len(result.names), bool)
        result = dataclasses.replace(result, emulator_share=np.zeros(len(result.names)))
    else:
        identified, of_parameters = _identification(problem, result)
        found += of_parameters + of_method
    for message, category in found:
        warn(message, category)
    notes = (*(message for message, _ in found), *result.notes)
    return to_numpy(dataclasses.replace(result, identified=identified, misfit=np.float64(misfit.p_value), notes=notes))
