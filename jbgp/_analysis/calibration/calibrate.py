"""`jbgp.calibrate`."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.sharding import Mesh

from jbgp._analysis.calibration.estimate import find_estimate
from jbgp._analysis.calibration.field_data import Problem, read_field
from jbgp._analysis.calibration.plain_models import needs_surface, with_surface
from jbgp._analysis.calibration.result import Calibration
from jbgp._analysis.calibration.verdict import Warnings, with_verdict
from jbgp._base.arguments import choice, flag, instance, numpy_generator, require_concrete, size
from jbgp._base.types import Data, Seed
from jbgp._base.warnings import ConvergenceWarning
from jbgp._data.bounds import read_bounds
from jbgp._data.box import Box
from jbgp._data.categories import select_levels
from jbgp._data.covariates import with_exposure
from jbgp._data.inputs import column_indices
from jbgp._data.outputs import by_output
from jbgp._data.training import Training
from jbgp._model import Model, read_outputs
from jbgp._solvers.placement import read_mesh

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from jbgp._analysis.calibration.bayes import Sampler
    from jbgp._analysis.calibration.observation import Observation

_DISCREPANCY_SCALE = 0.5
_BYTES_PER_DRAW = 2048  # of one parameter, with all the trials that may lie behind it
_BYTES_PER_START = 4096  # beside the field's cells, which each search's outcome keeps
_NOT_CONVERGED = "The search did not converge. Narrow the bounds, raise starts, or fit with a smoother kernel."


def _read_observations(observation: Any, outputs: list[str | None]) -> list["Observation | None"]:
    """Check the `observation` argument, and give each output's."""
    if observation is None:
        return [None] * len(outputs)
    from jbgp._analysis.calibration.observation import Observation

    found = (
        by_output(observation, outputs, "observation")
        if isinstance(observation, Mapping)
        else [observation] * len(outputs)
    )
    for own in found:
        if own is not None:
            instance("observation", own, Observation, 'one such as jbgp.Observation("poisson", share=0.3)')
    return found


def _read_method(method: Any, is_reported: bool, outputs: int, trials: Any) -> str:
    """Check the `method` argument. Any observation makes the default one Bayesian."""
    method = choice("method", method, ("likelihood", "l2", "bayes"))
    if method == "l2" and (is_reported or outputs > 1):
        cause = "observation" if is_reported else "a model of several outputs"
        raise ValueError(f"{cause} needs a posterior, which method='l2' does not give. Leave out method.")
    if is_reported and trials is not None:
        raise ValueError("observation describes single series, but trials pools them. Pass them as replicates.")
    return "bayes" if is_reported else method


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
    observation: "Observation | Mapping[str, Observation] | None" = None,
    mesh: Mesh | None = None,
) -> Calibration:
    """Find the values of some inputs that make the emulator match field data.

    Without an `observation`, the field is taken to be exact if it looks so. If it is noisier than the runs, that noise
    is estimated too, and the result is a posterior with a note that says so.

    Args:
        model: A model fitted to simulator runs that vary the unknown parameters. If it has no surface that lasts and
            its runs show one, they are first fitted again with one, and a note says so.
        X_field: The field runs' other inputs, in order or by name. None if there are no others.
        Y_field: The field series, shaped as Y in `fit`. Their first column is the model's first step, unless
            both have labelled steps. With several outputs it is a dict of any of them.
        parameters: The unknown columns of X, by index or name. One with two values in X takes one of them.
        method: `"likelihood"`; `"l2"`, the distance between the field's and the emulator's probability
            surfaces; or `"bayes"`, which an `observation` implies, as do several outputs.
        bounds: The parameters' limits, in any form that `fit` takes for `box`. By default, the box.
        same_z: True if Z_t belongs to the system, so that the field has the same p_t(x) as the simulator.
            False if each experiment draws its own Z_t.
        starts: How many starting points to search from. By default, 8 for each parameter.
        trials: The numbers of trials, when `Y_field` holds counts of successes.
        key: For `"bayes"`: a JAX key or an integer seed. Noise that was not declared needs none.
        priors: For `"bayes"`: NumPyro distributions in the units of X, as a list or a dict by name. They are
            truncated to the bounds, and are uniform by default. A discrete one makes its parameter a whole number.
        discrepancy: For `"bayes"`: add a constant and a smooth GP in the other inputs to the field's linear
            predictor. A number is the prior scale of the constant and of the GP's standard deviation; True means
            0.5.
        num_chains: For `"bayes"`: into how many chains the draws are divided.
        num_warmup: For `"bayes"`: for each chain, about so many first trials search the prior for modes. The
            limit on the work grows with it.
        num_draws: For `"bayes"`: draws for each chain. The effective sample is about half of all the draws.
        progress: Show a bar. None shows one on long work in a terminal or notebook.
        covariates: Those that the model was fitted with, for the field runs; see `fit`.
        exposure: As in `predict`.
        observation: How the field was observed, if it is not a plain run of the simulator. It is for every output, or
            else a dict for some of them.
        mesh: For a posterior: the devices that share its trials, as in `fit`.

    Returns:
        The `Calibration`. An `IdentifiabilityWarning` is given for a parameter that it flags, and for a field that
        no value of the parameters can give.
    """
    covariates = with_exposure(covariates, exposure)
    fitted, *others = read_outputs(model)
    require_concrete("calibrate", model, X_field, Y_field, covariates)
    observations = _read_observations(observation, fitted.training.outputs)
    reported = [place for place, own in enumerate(observations) if own is not None]
    method = _read_method(method, bool(reported), len(observations), trials)
    discrepancy = _read_discrepancy(discrepancy)
    if method != "bayes" and not others and (priors is not None or discrepancy):
        raise ValueError(f"priors and discrepancy have no effect with method={method!r}. Pass method='bayes'.")
    training = fitted.training
    unknown = column_indices(parameters, model.input_names, "parameters")
    names = tuple(model.input_names[index] for index in unknown)
    _check_no_category(training, unknown)
    limits = read_bounds(bounds, names, training.box[list(unknown)], "bounds", training.columns.take(unknown))
    runs = training.inputs[:, list(unknown)]
    placement = read_mesh(mesh)
    num_draws = size("num_draws", num_draws, _BYTES_PER_DRAW * len(names), 4)
    num_chains = size("num_chains", num_chains, _BYTES_PER_DRAW * len(names) * num_draws)
    num_warmup = size("num_warmup", num_warmup, _BYTES_PER_DRAW * len(names) * num_chains)

    @functools.cache
    def sampler() -> "Sampler":
        """NumPyro is imported only when it is needed, since that takes a noticeable time."""
        from jbgp._analysis.calibration.bayes import Sampler
        from jbgp._analysis.calibration.priors import read_priors

        tables, box = read_priors(priors, names, limits, runs)
        generator = numpy_generator(0 if key is None and method != "bayes" else key)
        return Sampler(tables, box, generator, num_chains, num_warmup, num_draws, placement, progress)

    box = sampler().box if method == "bayes" else Box.over(limits, runs)
    field = read_field(
        training,
        X_field,
        Y_field,
        trials,
        unknown,
        covariates,
        reported=reported,
        for_paths=method == "bayes" or bool(others),
    )
    per_start = 8 * len(unknown) * field.responses.trials.size + _BYTES_PER_START
    starts = 8 * len(unknown) if starts is None else size("starts", starts, per_start)
    same_z = flag("same_z", same_z)
    adds_surface = needs_surface(fitted)
    problem = Problem(
        with_surface(fitted) if adds_surface else fitted, field, unknown, same_z, discrepancy, adds_surface
    )
    if discrepancy and sum(own.trials.any() for own in (field.as_given, *field.as_given.others)) > 1:
        raise ValueError("discrepancy shifts one output, but Y_field has several. Pass one, or describe observation=.")
    if field.noisy or others:
        return sampler().of_filtered_field(problem, observations)

    estimate = find_estimate(problem, method, box, starts, progress)
    misfit = estimate.misfit(estimate.result.estimate)
    # The L2 loss is the user's own answer to a misfit, and pooled trials are no series to filter.
    if misfit.is_clear and problem.may_add_noise and method != "l2" and trials is None:
        return sampler().of_filtered_field(problem.with_noisy_field(), observations)
    if method == "bayes":
        return sampler().of_exact_field(problem, estimate, misfit)
    of_search: Warnings = [] if estimate.result.converged else [(_NOT_CONVERGED, ConvergenceWarning)]
    return with_verdict(problem, estimate.result, misfit, of_search)
