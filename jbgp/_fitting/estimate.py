"""Fit a simulator's outputs, and warn of what went wrong."""

import dataclasses
from collections.abc import Sequence

import jax

from jbgp._base.precision import float64, to_numpy
from jbgp._base.progress import progress_bar
from jbgp._base.threads import one_blas_thread
from jbgp._base.warnings import JbgpWarning, about, of_output, warn
from jbgp._data.estimable import check_full_rank, check_responses_vary
from jbgp._data.training import Training
from jbgp._fitting.gaps import fitted_across_gaps
from jbgp._fitting.restraint import restrained
from jbgp._fitting.runs import Output, prepared
from jbgp._iteration.spread import with_shape
from jbgp._record.fitted import Fitted
from jbgp._record.specification import Specification
from jbgp._reporting.problems import data_warnings, problems
from jbgp._search.budget import Budget
from jbgp._search.state import Search
from jbgp._search.stepper import Stepper
from jbgp._search.strategy import find_estimates
from jbgp._solvers.placement import read_mesh


def fit_outputs(outputs: Sequence[Output], preset: bool = False) -> Fitted:
    """Fit a simulator's outputs, each given the others. `fit_emulator` chose their arguments if they are a `preset`."""
    jobs = prepared(outputs, preset)
    fitted = estimate_together(jobs, outputs[0].arguments["progress"], outputs[0].arguments["mesh"])
    for training, spec in jobs:
        for message in data_warnings(training, spec):
            warn(of_output(message, spec.output), JbgpWarning)
    return fitted


def estimate(training: Training, spec: Specification, progress: bool | None = False) -> Fitted:
    """Fit the checked data of one output, and warn of any problem."""
    return estimate_together([(training, spec)], progress)


def estimate_together(
    jobs: Sequence[tuple[Training, Specification]], progress: bool | None = False, mesh: jax.sharding.Mesh | None = None
) -> Fitted:
    """Do the same for every output. None is fitted until all have been checked."""
    placement = read_mesh(mesh)
    jobs = [(training, spec.with_transient_as_asked()) for training, spec in jobs]
    for training, spec in jobs:
        with about(spec.output):
            Budget.of(training, spec, placement.mesh).first_ranks()
            check_responses_vary(training)
            check_full_rank(training, training.design)

    def searched(place: int, runs: Training) -> Fitted:
        stepper = Stepper(runs, runs.design, placement, bar.update)

        def fit_with(spec: Specification) -> Fitted:
            return find_estimates(Search.of(stepper, spec))

        _, asked = jobs[place]
        return with_noise_shape(restrained(fit_with(asked), fit_with))

    with one_blas_thread(), float64(), progress_bar(progress, "Fitting") as bar:
        fits = fitted_across_gaps([training for training, _ in jobs], searched)
    for fitted in fits:
        for message, category in problems(fitted):
            warn(of_output(message, fitted.spec.output), category)
    return Fitted.together(fits)


def with_noise_shape(fitted: Fitted) -> Fitted:
    """Give the fit with the shape that its errors have."""
    training = with_shape(fitted.training, fitted.eta, fitted.eta_variance)
    is_same = training.shape is None and fitted.training.shape is None
    return fitted if is_same else to_numpy(dataclasses.replace(fitted, training=training))
