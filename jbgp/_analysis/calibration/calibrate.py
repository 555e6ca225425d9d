"""`jbgp.calibrate`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jbgp._analysis.calibration.field_data import FieldData, extrapolation, read_field
from jbgp._analysis.calibration.field_surface import FieldSurface
from jbgp._analysis.calibration.losses import Comparison
from jbgp._analysis.calibration.optima import Optima, find_optima
from jbgp._analysis.calibration.plain_models import SURFACE_NOTE, needs_surface, with_surface
from jbgp._analysis.calibration.result import Calibration, Influence
from jbgp._base.arguments import choice, count, flag, random_key, require_concrete, size
from jbgp._base.devices import upload
from jbgp._base.precision import float64, to_numpy
from jbgp._base.types import Array, Data, Seed
from jbgp._base.warnings import ConvergenceWarning, IdentifiabilityWarning, JbgpWarning, MixingWarning, warn
from jbgp._data.bounds import read_bounds
from jbgp._data.box import Box
from jbgp._data.categories import select_levels
from jbgp._data.covariates import with_exposure
from jbgp._data.gaps import may_enrol_survivors
from jbgp._data.inputs import column_indices
from jbgp._data.scaling import Scaling
from jbgp._data.training import Training
from jbgp._model import Model, read_model
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.parts import KnownPasts, Part, split_by_past
from jbgp._record.fitted import Fitted
from jbgp._sampling.diagnostics import diagnose, has_mixed

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from jbgp._analysis.calibration.priors import Priors

Problems = list[tuple[str, type[JbgpWarning]]]
_WIDEST_IDENTIFIED = 0.8  # the 95% interval's share of the range
_DISCREPANCY_SCALE = 0.5
_BYTES_PER_DRAW = 64  # of one parameter, with the copies that its diagnostics make
_BYTES_PER_START = 4096  # beside the field's cells, which each search's outcome keeps


def _compare(fitted: Fitted, field: FieldData, unknown: tuple[int, ...], same_z: bool, method: str) -> Comparison:
    """Pair the emulator with the field's series. The L2 loss can compare only cells whose lags are known."""
    training = fitted.training
    if method == "l2":
        parts: tuple[Part, ...] = (KnownPasts.of(field.responses, training.terms, np.arange(len(field.controls))),)
    else:
        parts = split_by_past(field.responses, training.terms, may_enrol_survivors(field.responses, training.memory))
    if not any(part.trials.any() for part in parts):
        lags = ", or a lag that method='l2' needs," if method == "l2" else ""
        raise ValueError(f"Y_field has no usable cell: every response{lags} is missing. Check for NaN.")
    scaled = training.scaling.select(field.known)(field.controls)
    return Comparison(Emulator.of(fitted), scaled, field.covariates, parts, unknown, same_z)


def _influence(
    training: Training, comparison: Comparison, known: list[int], found: Optima, adds_surface: bool
) -> Influence:
    """Record the field's cells in the user's units, so that a model with another scaling can aim runs at them."""
    own = training.scaling.covariates
    controls, covariates = (part[comparison.rows] for part in (comparison.controls, comparison.covariates))
    return Influence(
        controls=training.scaling.select(known).undo(controls),
        covariates=covariates if own is None else own.undo(covariates),
        past=found.past,
        directions=found.directions,
        unknown=comparison.unknown,
        input_names=training.names,
        covariate_names=training.terms.covariates,
        adds_surface=adds_surface,
    )


def _finish(result: Calibration, problems: Problems) -> Calibration:
    """Flag the parameters that are not identified or are on a bound, and warn of every problem."""
    scale = result._scaling
    stderr = result.stderr / scale.slope(result.estimate)
    span = np.ptp(scale(np.array(result.interval())), axis=0)
    if result.draws is None:  # The bounds cut a normal interval short, and must not make it look narrow.
        span = np.maximum(span, 3.92 * stderr)
    width = np.ptp(scale(result.bounds.T), axis=0)
    vague = span > _WIDEST_IDENTIFIED * width
    split = np.ptp(scale(result._rivals), axis=0) > np.maximum(2 * stderr, 0.02 * width)
    for name, is_vague, is_split, is_on_bound in zip(result.names, vague, split, result.on_bound, strict=True):
        if is_vague or is_split:
            cause = "its interval covers most of its range" if is_vague else "distinct optima fit about equally well"
            message = f"{name} is not identified: {cause}. Add field or training runs, or narrow the bounds."
            problems.append((message, IdentifiabilityWarning))
        if is_on_bound:
            message = f"{name} ended on a bound, so its value may lie outside. Widen the training runs and the bounds."
            problems.append((message, IdentifiabilityWarning))
    for message, category in problems:
        warn(message, category)
    notes = (*(message for message, _ in problems), *result.notes)
    return to_numpy(dataclasses.replace(result, identified=~(vague | split), notes=notes))


def _with_draws(
    result: Calibration, draws: Float[Array, "chains draws q"], divergent: int, priors: "Priors", problems: Problems
) -> Calibration:
    """Put the posterior's mean and covariance in place of the optimum's, and add any problem with the chains."""
    box = priors.box
    ess, rhat = diagnose(draws)
    is_frozen = np.any(np.ptp(draws, axis=1) == 0, axis=0) & ~priors.is_listed
    rhat = np.where(is_frozen, np.inf, rhat)
    mixed = has_mixed(ess, rhat) and divergent <= 0.01 * draws[..., 0].size
    if not mixed:
        message = (
            f"The chains have not mixed: R-hat {rhat.max():.3f}, effective sample size {ess.min():.0f}, "
            f"{divergent} divergences. Raise num_draws and num_warmup, or narrow the bounds to one optimum."
        )
        problems.append((message, MixingWarning))
    flat = draws.reshape(-1, draws.shape[-1])
    covariance = np.atleast_2d(np.cov(flat.T))
    # Variance that a discrepancy adds is not the emulator's.
    widened = np.maximum(covariance.diagonal() / np.where(box.two_valued, np.inf, result.stderr**2), 1.0)
    return dataclasses.replace(
        result,
        estimate=box.nearest(flat.mean(axis=0)),
        covariance=covariance,
        emulator_share=result.emulator_share / widened,
        draws=draws,
        converged=result.converged and mixed,
    )


def _read_discrepancy(discrepancy: Any) -> float:
    """Check the `discrepancy` argument, and give its prior scale, which is 0 for none."""
    if not isinstance(discrepancy, int | float | np.number | np.bool_) or not 0 <= discrepancy < np.inf:
        raise ValueError(f"discrepancy={discrepancy!r} is not an option. Pass False, True or a positive scale.")
    return _DISCREPANCY_SCALE if discrepancy is True else float(discrepancy)


def _check_no_category(training: Training, unknown: tuple[int, ...]) -> None:
    """Refuse to calibrate a categorical input."""
    for index in unknown:
        if select_levels(training.terms.levels, [index]):
            raise ValueError(
                f"parameters has the category {training.names[index]!r}, which has no range to search. Give it in "
                "X_field, and compare the losses of a calibration at each level."
            )


def calibrate(
    model: Model,
    X_field: Data | None,
    Y_field: Data,
    parameters: Sequence[int | str],
    *,
    method: str = "likelihood",
    bounds: Data | None = None,
    same_z: bool = True,
    starts: int | None = None,
    trials: Data | None = None,
    key: Seed | None = None,
    priors: "Distribution | Sequence[Distribution] | Mapping[Any, Distribution] | None" = None,
    discrepancy: bool | float = False,
    num_chains: int = 2,
    num_warmup: int = 300,
    num_draws: int = 500,
    progress: bool | None = None,
    covariates: Mapping[str, Data] | None = None,
    exposure: Data | None = None,
) -> Calibration:
    """Find the values of some inputs that make the emulator match field data.

    Args:
        model: A model fitted to simulator runs that vary the unknown parameters. If it has no surface that lasts and
            its runs show one, they are first fitted again with one, and a note says so.
        X_field: The field runs' other inputs, in order or by name. None if there are no others.
        Y_field: The field series, shaped as Y in `fit`. Their first column is the model's first step, unless
            both have labelled steps.
        parameters: The unknown columns of X, by index or name. One with two values in X takes one of them.
        method: `"likelihood"`; `"l2"`, the distance between the field's and the emulator's probability
            surfaces; or `"bayes"`.
        bounds: The parameters' limits, in any form that `fit` takes for `box`. By default, the box.
        same_z: True if Z_t belongs to the system, so that the field has the same p_t(x) as the simulator.
            False if each experiment draws its own Z_t.
        starts: How many starting points to search from. By default, 8 for each parameter.
        trials: The numbers of trials, when `Y_field` holds counts of successes.
        key: For `"bayes"`: a JAX key or an integer seed.
        priors: For `"bayes"`: NumPyro distributions in the units of X, as a list or a dict by name. They are
            truncated to the bounds, and are uniform by default. A discrete one makes its parameter a whole number.
        discrepancy: For `"bayes"`: add a constant and a smooth GP in the other inputs to the field's linear
            predictor. A number is the prior scale of the constant and of the GP's standard deviation; True means
            0.5.
        num_chains: For `"bayes"`: how many chains.
        num_warmup: For `"bayes"`: tuning draws for each chain.
        num_draws: For `"bayes"`: kept draws for each chain.
        progress: Show a bar. None shows one on long work in a terminal or notebook.
        covariates: Those that the model was fitted with, for the field runs; see `fit`.
        exposure: As in `predict`.

    Returns:
        The `Calibration`. An `IdentifiabilityWarning` is given for a parameter that it flags.
    """
    covariates = with_exposure(covariates, exposure)
    fitted = read_model(model)
    require_concrete("calibrate", model, X_field, Y_field, covariates)
    method = choice("method", method, ("likelihood", "l2", "bayes"))
    discrepancy = _read_discrepancy(discrepancy)
    unknown = column_indices(parameters, model.input_names, "parameters")
    names = tuple(model.input_names[index] for index in unknown)
    training = fitted.training
    _check_no_category(training, unknown)
    scaling: Scaling = training.scaling.select(unknown)
    limits = read_bounds(bounds, names, training.box[list(unknown)], "bounds", training.columns.take(unknown))
    runs = training.inputs[:, list(unknown)]
    box = Box.over(limits, runs)

    if method == "bayes":
        # NumPyro is imported only when it is needed, since that takes a noticeable time.
        from jbgp._analysis.calibration import bayes
        from jbgp._analysis.calibration.priors import read_priors

        with float64():
            beliefs = read_priors(priors, names, limits, runs)
        box = beliefs.box
        num_draws = size("num_draws", num_draws, _BYTES_PER_DRAW * len(names), 4)
        num_chains = size("num_chains", num_chains, _BYTES_PER_DRAW * len(names) * num_draws)
        chains = bayes.Chains(random_key(key), num_chains, count("num_warmup", num_warmup), num_draws, progress)
    elif priors is not None or discrepancy:
        raise ValueError(f"priors and discrepancy have no effect with method={method!r}. Pass method='bayes'.")

    field = read_field(training, X_field, Y_field, trials, unknown, covariates)
    per_start = 8 * len(unknown) * field.responses.trials.size + _BYTES_PER_START
    starts = 8 * len(unknown) if starts is None else size("starts", starts, per_start)
    added_surface = needs_surface(fitted)
    fitted = with_surface(fitted) if added_surface else fitted
    comparison = _compare(fitted, field, unknown, flag("same_z", same_z), method)
    problems: Problems = [(note, JbgpWarning) for note in field.notes]
    other_names = tuple(model.input_names[index] for index in field.known)
    surface = FieldSurface(fitted, comparison, field.responses, other_names) if method == "l2" else None
    scaled_box = Box(scaling(box.limits.T).T, box.two_valued)

    def to_user(points: Float[Array, "*points q"]) -> Float[Array, "*points q"]:
        return box.nearest(scaling.undo(points))

    with float64():
        on_host = comparison if surface is None else surface.comparison
        comparison = upload(on_host)
        noise = None if surface is None else surface.noise
        found = find_optima(comparison, scaled_box, starts, noise, progress)
        estimate = to_user(found.points[0])
        slope = scaling.slope(estimate)
        result = Calibration(
            estimate=estimate,
            covariance=found.covariance * np.outer(slope, slope),
            emulator_share=found.emulator_share,
            identified=np.ones(len(names), bool),
            on_bound=(found.points[0, :, None] == scaled_box.limits).any(axis=1) & ~box.two_valued,
            converged=found.converged,
            optima=to_user(found.points),
            losses=found.losses,
            bounds=box.limits,
            draws=None,
            _rivals=to_user(found.rivals),
            _slices=found.slices,
            _inflation=found.inflation * ~box.two_valued * bool(fitted.approximation.field.varying),
            _influence=_influence(training, on_host, field.known, found, added_surface),
            _scaling=scaling,
            names=names,
            method=method,
            same_z=bool(same_z),
            notes=(SURFACE_NOTE,) if added_surface else (),
            _has_transient=not fitted.family.transient.removed,
        )
        if not found.converged:
            message = "The search did not converge. Narrow the bounds, raise starts, or fit with a smoother kernel."
            problems.append((message, ConvergenceWarning))
        if method == "bayes":
            draws, divergent = bayes.sample_parameters(comparison, scaling, beliefs, found, discrepancy, chains)
            result = _with_draws(result, draws, divergent, beliefs, problems)
    beyond = extrapolation(training, result.estimate[None], list(unknown))
    if beyond:
        problems.append((f"The estimate is an extrapolation: {beyond}. Add simulator runs there.", JbgpWarning))
    return _finish(result, problems)
