"""`jbgp.refit`: the estimates as a pure, differentiable function of the data."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jbgp._base.devices import new_views
from jbgp._base.precision import float64, has_tracer, is_traced, numerics, run, to_numpy
from jbgp._base.progress import progress_bar, running_clock
from jbgp._base.threads import one_blas_thread
from jbgp._base.types import Anchors, Data, Scalar
from jbgp._base.warnings import about, warn
from jbgp._data.covariates import with_exposure
from jbgp._data.training import Training
from jbgp._effects.score_tests import residuals_follow_time
from jbgp._fitting.estimate import estimate, with_noise_shape
from jbgp._fitting.new_data import check_room, check_traced_steps, read_runs
from jbgp._iteration.iwls import Problem
from jbgp._iteration.regression import plain_regression
from jbgp._iteration.spread import better_spread
from jbgp._model import Model, read_outputs
from jbgp._record.fitted import RANK_TOLERANCE, Fitted
from jbgp._reporting.problems import problems
from jbgp._search.again import estimate_again
from jbgp._search.bases import anchors_within_tolerance, bases_for_new_fit
from jbgp._search.budget import Budget
from jbgp._search.constants import REFIT_MARGIN
from jbgp._search.state import Search
from jbgp._search.stepper import Stepper
from jbgp._search.strategy import follow_estimates
from jbgp._search.switches import all_switches
from jbgp._solvers.placement import Placement

_FAR_SHORT = 10 * RANK_TOLERANCE  # of an automatic rank, which under a transformation cannot be raised


def _ridge(start: Fitted) -> Scalar:
    """Give the ridge to start from.

    Where the mean alone separated the model's data, the new data decide, so that is 0. Where a GP did, one search
    cannot tell whether it still does, so the ridge stays.
    """
    if not has_tracer(start) and start.report.ridge == 0:
        return start.report.ridge
    training = new_views(start.training)
    return start.report.ridge * (plain_regression(Problem.of(training, 0.0)).ridge == 0)


def _estimated(start: Fitted, training: Training, anchors: Anchors, missed: Scalar) -> Fitted:
    """Run the compiled search on these data, from the estimates of `start`."""
    arrays = training, start.parameters, start.approximation.beta, _ridge(start), anchors, missed
    with running_clock("Refitting"):
        return run(estimate_again, *arrays, spec=start.spec).with_float32_forms()


def _under_transformation(old: Fitted, training: Training) -> Fitted:
    """Run the compiled search with the old bases. It has not converged if a rank that the fit chose falls far short."""
    new = _estimated(old, training, old.anchors, old.report.missed)
    check_traced_steps(old, new)
    suits = new.options.rank is not None or new.report.left_out < _FAR_SHORT
    return dataclasses.replace(new, report=dataclasses.replace(new.report, converged=new.report.converged & suits))


def _followed(old: Fitted, training: Training) -> Fitted | None:
    """Go on from the old estimates with the iteration of `fit`, which pads the runs and so is seldom compiled again."""
    with float64(), progress_bar(None, "Refitting") as bar:
        stepper = Stepper(training, training.design, Placement(), bar.update)
        return follow_estimates(Search.of(stepper, old.spec, float(_ridge(old)), keep_spread=True), old)


def _fitted_anew(old: Fitted, training: Training) -> Fitted:
    """Run the whole search of `fit`, with the old options."""
    spec = dataclasses.replace(old.spec, steps=training.responses.steps)
    terms = dataclasses.replace(training.terms, spread=spec.terms(training.names).spread)
    return estimate(dataclasses.replace(training, terms=terms), spec)


def _better_anchors(old: Fitted, new: Fitted) -> tuple[Anchors, Scalar] | None:
    """Give anchors that suit `new`, with the error that its adaptive bases then add; or None if its own will do."""
    own = new.anchors
    anchors, missed = bases_for_new_fit(old, new) or (own, new.report.missed)
    if new.options.rank is None and new.report.left_out > RANK_TOLERANCE:
        values = new.layout.scaled(new.parameters)
        budget = Budget.of(new.training, new.spec)
        sites = new.training.sites
        anchors = anchors_within_tolerance(new.family, values, sites, budget, anchors, REFIT_MARGIN)
    return None if anchors is own else (anchors, missed)


def _calls_for_another_form(old: Fitted, new: Fitted) -> bool:
    """Say whether the data call for a term that `old` had switched off, or for another spread of the counts.

    A search from the old estimates can give that work to the wrong term: Z_t will take up a change over time that the
    surface has no features for. If Z_t is removed too, the change is left in the residuals.
    """
    if better_spread(new.training, new.eta, new.eta_variance) is not None:
        return True
    layout = new.layout
    before = layout.encode(layout.scaled(old.parameters))
    values = layout.scaled(new.parameters)
    after = layout.encode(values)
    were_off = [switch for switch in all_switches(layout) if switch.is_off(layout, before)]
    if not all(switch.is_off(layout, after) for switch in were_off):
        return True
    transient = dataclasses.replace(new.family.transient.process(values), variance=np.ones(()))
    could_follow_time = any(effect.starts_in_place_of(transient) for effect in new.family.effects)
    return bool(were_off) and could_follow_time and residuals_follow_time(new.alpha, new.training.sites, transient)


def _refitted(old: Fitted, training: Training) -> Fitted:
    """Fit one output to these runs."""
    check_room(training, old.spec, old.anchors)
    if is_traced(old, training):
        return _under_transformation(old, training)

    is_resized = len(training.inputs) != len(old.training.inputs) and training.responses.steps == old.steps
    new = _followed(old, training) if is_resized else _estimated(old, training, old.anchors, old.report.missed)
    if new is None or (training is not old.training and _calls_for_another_form(old, new)):
        return _fitted_anew(old, training)
    better = _better_anchors(old, new) if new.report.converged and not is_resized else None
    if better:
        check_room(training, old.spec, better[0])
        new = _estimated(new, training, *better)
    for message, category in problems(new):
        warn(message, category)
    return with_noise_shape(to_numpy(new))


@numerics()
@one_blas_thread()
def refit(
    model: Model,
    X: Data | None = None,
    Y: Data | None = None,
    *,
    trials: Data | None = None,
    append: bool | None = None,
    covariates: Mapping[str, Data] | None = None,
    exposure: Data | None = None,
) -> Model:
    """Estimate everything again, with the model's options, by a search that starts from its estimates.

    This is a pure function. It works under `jit`, under `vmap` over data sets, and under `grad`, where the derivatives
    in `X` and `covariates` pass through the estimated covariance parameters. Under those no warning is possible, so
    check `converged`.

    It makes one search, where `fit` may try several starts. A part that the model has switched off stays off unless
    the data clearly call for it, and no other is switched off. If they do call for it, a concrete call runs the whole
    search of `fit`. Under a transformation the part is only switched on. There the model's ranks are also kept, and
    `converged` is False if one that it chose itself falls far short. The spread of counts or real values is like such a
    part: it stays unless a concrete call's data clearly call for another.

    A concrete call with more or fewer runs of the same length goes on with the search of `fit`, to its tolerance, and
    seldom compiles. Any other call runs one compiled loop, which goes further, so that it is smooth in the data.

    Args:
        model: Supplies the options, any box that the user set, the start, and whatever is not given.
        X: New training inputs; by default the model's.
        Y: New training responses. NaN marks a missing cell, so a fold can be held out without changing any shape.
        trials: As in `condition`.
        append: As in `condition`.
        covariates: As in `condition`.
        exposure: As in `condition`.

    Returns:
        The `Model`. One that `vmap` returns is a batch, whose attributes have a leading axis.
    """
    covariates = with_exposure(covariates, exposure)
    fits = []
    for old in read_outputs(model):
        with about(old.spec.output):
            fits.append(_refitted(old, read_runs(old, X, Y, trials, covariates, append, must_vary=True)))
    return Model(Fitted.together(fits))
