"""`jbgp.refit`: the estimates as a pure, differentiable function of the data."""

import dataclasses
from collections.abc import Mapping

from jbgp._base.devices import new_views
from jbgp._base.precision import has_tracer, numerics, run, to_numpy
from jbgp._base.threads import one_blas_thread
from jbgp._base.types import Anchors, Data, Scalar
from jbgp._base.warnings import warn
from jbgp._data.training import Training
from jbgp._fitting.model import Model, read_model
from jbgp._fitting.new_data import check_room, check_traced_steps, read_runs
from jbgp._fitting.reframe import better_frames
from jbgp._iteration.logistic import logistic_regression
from jbgp._record.fitted import RANK_TOLERANCE, Fitted
from jbgp._reporting.problems import problems
from jbgp._search.anchoring import Anchoring
from jbgp._search.budget import Budget
from jbgp._search.pure_fit import estimate_again

_FAR_SHORT = 10 * RANK_TOLERANCE  # of an automatic rank, which under a transformation cannot be raised


def _ridge(start: Fitted) -> Scalar:
    """Where the mean alone separated the model's data, the new data decide. Where a GP did, one search cannot tell."""
    if not has_tracer(start) and start.report.ridge == 0:
        return start.report.ridge
    training = new_views(start.training)
    return start.report.ridge * (logistic_regression(training.cells, training.design).ridge == 0)


def _estimated(start: Fitted, training: Training, anchors: Anchors, missed: Scalar) -> Fitted:
    check_room(training, start.options, anchors)
    arrays = training, start.parameters, start.approximation.beta, _ridge(start), anchors, missed
    new = run(estimate_again, *arrays, options=start.options)
    ensemble = new.ensemble and new.ensemble.with_float32_forms()
    return dataclasses.replace(new, approximation=new.approximation.with_float32_forms(), ensemble=ensemble)


def _better_anchors(old: Fitted, new: Fitted) -> tuple[Anchors, Scalar] | None:
    """Those that suit `new`, and what its own-rank features then miss; None if its own will do."""
    anchors, missed = kept = new.anchors, new.report.missed
    if new.options.family.self_ranked:
        anchors, missed = better_frames(old, new) or kept
    if new.options.rank is None and new.report.left_out > RANK_TOLERANCE:
        anchoring = Anchoring(new.options.family, new.training.sites, Budget.of(new.training, new.options))
        anchors = anchoring.within_tolerance(new.layout.scaled(new.parameters), anchors, margin=0.7)
    return None if anchors is kept[0] else (anchors, missed)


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
) -> Model:
    """Estimate everything again, with the model's options, in one compiled loop that starts from its estimates.

    This is a pure function. It works under `jit`, under `vmap` over data sets, and under `grad`, where the derivatives
    in `X` and `covariates` pass through the estimated covariance parameters. Under those no warning is possible, so
    check `converged`.

    It makes one search, where `fit` may try several starts. A part that the model has switched off stays off unless
    the data clearly call for it, and no other is switched off. Under a transformation the model's ranks are kept, and
    `converged` is False if one that it chose itself falls far short.

    Args:
        model: Supplies the options, any box that the user set, the start, and whatever is not given.
        X: New training inputs; by default the model's.
        Y: New training responses. NaN marks a missing cell, so a fold can be held out without changing any shape.
        trials: As in `condition`.
        append: As in `condition`.
        covariates: As in `condition`.

    Returns:
        The `Model`. One that `vmap` returns is a batch, whose attributes have a leading axis.
    """
    old = read_model(model)
    training = read_runs(old, X, Y, trials, covariates, append, must_vary=True)
    new = _estimated(old, training, old.anchors, old.report.missed)
    if has_tracer(new):
        check_traced_steps(old, new)
        suits = new.options.rank is not None or new.report.left_out < _FAR_SHORT
        report = dataclasses.replace(new.report, converged=new.report.converged & suits)
        return Model(dataclasses.replace(new, report=report))
    if new.report.converged and (better := _better_anchors(old, new)):
        new = _estimated(new, training, *better)
    for message, category in problems(new):
        warn(message, category)
    return Model(to_numpy(new))
