"""`jbgp.condition`: the mode and its Gaussian approximation as a differentiable function."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jbgp._base.memory import device_bytes, require_memory
from jbgp._base.precision import fresh, has_tracer, namespace, numerics, run, to_numpy
from jbgp._base.types import Anchors, Array, Data, Scalar
from jbgp._base.warnings import ConvergenceWarning, warn
from jbgp._data.new_runs import new_training, warn_if_few_replace_many
from jbgp._data.training import Training, check_enough_runs, check_full_rank
from jbgp._fitting.model import Model, read_model
from jbgp._fitting.reframe import better_frames
from jbgp._iteration.ensemble import Ensemble
from jbgp._iteration.mode import find_mode, find_nodes
from jbgp._record.fitted import Fitted
from jbgp._record.fixed import check_same_terms, read_parameters
from jbgp._reporting.notes import rank_problems
from jbgp._search.budget import Budget


def _check_runs(fitted: Fitted, training: Training) -> None:
    """Under separation the coefficients have a prior, so any runs will do."""
    remedy = "To add these runs to the model's, pass append=True."
    if not has_tracer(fitted.report) and fitted.report.ridge > 0:
        return
    if has_tracer(training):
        check_enough_runs(training, remedy)
    else:
        check_full_rank(training, training.design, remedy)
    if fitted.rank is None:
        budget = Budget.of(training, fitted.options)
        work = f"Conditioning on {budget.sites} distinct inputs with the dense solver"
        require_memory(budget.bytes(None), device_bytes(), work, "Use jbgp.fit, which can choose a rank.")


def _conditioned(old: Fitted, training: Training, given: dict[str, Array], anchors: Anchors, missed: Scalar) -> Fitted:
    values, beta = old.parameters | given, old.approximation.beta
    if (coef := values.pop("coef", None)) is not None:
        beta = training.terms.to_user(training.scaling, inverse=True) @ coef
    scaled, rest = old.layout.scaled(values), (anchors, beta, old.report.ridge)
    settings = {"family": old.options.family, "hold_coef": coef is not None or old.options.laplace}
    found = run(find_mode, training, scaled, *rest, **settings)
    ensemble, converged = None, found.converged
    if old.ensemble is not None and not set(values) <= set(given):
        xp, each = namespace(scaled), old.ensemble.nodes.values
        held = {name: xp.broadcast_to(scaled[name], each[name].shape) for name in each if name in given}
        nodes, variances, settled = run(find_nodes, training, each | held, *rest, **settings)
        shares, converged = fresh(old.ensemble.shares), converged & settled
        ensemble = Ensemble(nodes, shares, variances @ shares / found.variance).with_float32_forms()
    report = dataclasses.replace(
        old.report,
        converged=converged,
        iterations=found.iterations,
        log_likelihood=found.log_likelihood,
        left_out=found.left_out,
        missed=missed,
        held=np.ones(len(old.report.held), bool),
    )
    return Fitted(
        training=training,
        parameters=values,
        approximation=found.approximation.with_float32_forms(),
        alpha=found.alpha,
        logit=found.logit,
        report=report,
        options=old.options,
        ensemble=ensemble,
    )


@numerics()
def condition(
    model: Model,
    parameters: Mapping[str, Data] | None = None,
    X: Data | None = None,
    Y: Data | None = None,
    *,
    trials: Data | None = None,
    append: bool | None = None,
    covariates: Mapping[str, Data] | None = None,
) -> Model:
    """Condition a model on data at given parameters, without estimating the covariance again.

    This is a pure function. It works under `jit`, `vmap` and `grad`, and has implicit first and second
    derivatives in `parameters`, `X` and `covariates`. Under those no warning is possible, so check `converged`.

    Args:
        model: Supplies the options, the input box, and whatever is not given.
        parameters: New values for any of `model.parameters`, and for `"coef"`. Without `"coef"`, a PQL
            or Bayes model solves for the coefficients and a Laplace model keeps its own. A Bayes model still
            averages over the parameters that are not given, at the same nodes and with the same weights.
        X: New training inputs; by default the model's.
        Y: New training responses.
        trials: The numbers of trials, when `Y` holds counts.
        append: True adds these runs to the model's, and False replaces the model's with them. None replaces
            them too, but warns if they are fewer and new.
        covariates: Those of the new runs, as in `fit`. The model's are kept unless both X and Y are new.

    Returns:
        A `Model` whose covariance parameters count as fixed.
    """
    old = read_model(model)
    training = new_training(old.training, X, Y, trials, covariates, append)
    if training is not old.training:
        _check_runs(old, training)
    if append is None:
        warn_if_few_replace_many(old.training, training)
    given, current = {} if parameters is None else parameters, fresh(old.parameters) | {"coef": fresh(old).coef}
    values = read_parameters("parameters", given, old.options, training.names, training.columns, current)
    check_same_terms(old.options, values)
    new = _conditioned(old, training, values, old.approximation.field.anchors, old.report.missed)
    if has_tracer(new):
        if old.options.family.self_ranked and new.steps > old.steps:
            raise ValueError(
                f"Y has {new.steps} steps, but the model's surface has features for {old.steps}, and under jit, grad "
                "or vmap it cannot choose more. Condition on the longer series outside the transformation first."
            )
        return Model(new)
    frames = better_frames(old, new) if old.options.family.self_ranked and new.report.converged else None
    if frames:
        new = _conditioned(old, training, values, *frames)
    if not new.report.converged:
        warn("The mode was not found at these parameters. Try a smaller variance.", ConvergenceWarning)
    for message, category in rank_problems(new) if training is not old.training or frames else ():
        warn(message, category)
    return Model(to_numpy(new))
