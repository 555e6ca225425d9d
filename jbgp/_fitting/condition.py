"""`jbgp.condition`: the mode and its Gaussian approximation as a differentiable function."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jbgp._base.arguments import instance
from jbgp._base.devices import new_views
from jbgp._base.precision import has_tracer, namespace, numerics, run, to_numpy
from jbgp._base.progress import running_clock
from jbgp._base.threads import one_blas_thread
from jbgp._base.types import Anchors, Array, Data, Flag, Scalar
from jbgp._base.warnings import ConvergenceWarning, JbgpWarning, about, warn
from jbgp._data.covariates import with_exposure
from jbgp._data.outputs import by_output
from jbgp._data.training import Training
from jbgp._effects.interface import Adapted
from jbgp._fitting.new_data import check_room, check_traced_steps, read_runs
from jbgp._iteration.ensemble import Ensemble
from jbgp._iteration.mode import find_mode, find_nodes
from jbgp._model import Model, read_outputs
from jbgp._record.fitted import Fitted
from jbgp._record.fixed import check_same_terms, read_parameters
from jbgp._reporting.problems import rank_problems
from jbgp._search.again import estimate_coefficients
from jbgp._search.bases import bases_for_new_fit
from jbgp._search.exact import may_be_exact

_CLEARLY_NARROWER = 0.9  # as a ratio of standard errors


def _anchors(old: Fitted, training: Training, given: dict[str, Array]) -> Anchors:
    """Choose the anchors to condition with.

    A rank that the fit chose is known to suit only its own inputs and estimates, so others get the exact solver.
    """

    def same(before: Array, now: Array) -> bool:
        return before is now or (not has_tracer(before, now) and np.array_equal(before, now))

    covariance = (same(value, given[name]) for name, value in old.parameters.items() if name in given)
    if (all(covariance) and same(old.training.inputs, training.inputs)) or not may_be_exact(training, old.spec):
        return old.anchors
    return tuple(at if isinstance(at, Adapted) else None for at in old.anchors)


@running_clock("Conditioning")
def _conditioned(
    old: Fitted, training: Training, given: dict[str, Array], appended: bool, anchors: Anchors, missed: Scalar
) -> Fitted:
    """Find the mode for these data, at the `given` parameters and otherwise at the old ones. So too at any nodes."""
    values = old.parameters | given
    coef = values.pop("coef", None)
    scaled = old.layout.scaled(values)
    beta = old.approximation.beta
    converged: Flag = True
    if coef is not None:
        beta = training.terms.to_user(training.scaling, inverse=True) @ coef
    elif old.options.laplace and appended:
        arrays = training, scaled, anchors, beta, old.report.ridge
        beta, converged = run(estimate_coefficients, *arrays, spec=old.spec)
    rest = anchors, beta, old.report.ridge
    settings = {"family": old.family, "hold_coef": coef is not None or old.options.laplace}
    found = run(find_mode, training, scaled, *rest, **settings)
    ensemble = None
    converged = converged & found.converged
    if old.ensemble is not None and not set(values) <= set(given):
        xp = namespace(scaled)
        each = old.ensemble.nodes.values
        held = {name: xp.broadcast_to(scaled[name], each[name].shape) for name in each if name in given}
        fits = run(find_nodes, training, each | held, *rest, **settings)
        shares = new_views(old.ensemble.shares)
        converged = converged & fits.converged
        ensemble = Ensemble(fits.nodes, shares, fits.variances @ shares / found.variance)
    fitted = Fitted.of(
        training,
        old.spec,
        values,
        dataclasses.replace(found, converged=converged),
        information=old.report.information,
        held=np.ones(len(old.report.held), bool),
        ridge=old.report.ridge,
        missed=missed,
        ensemble=ensemble,
    )
    return fitted.with_float32_forms()


def _warn_if_kept_coefficients_narrow(old: Fitted, new: Fitted) -> None:
    """Warn if new runs narrow the intervals of coefficients that they did not inform, which a Laplace model keeps."""
    if np.any(new.stderr() < _CLEARLY_NARROWER * old.stderr()):
        warn(
            "A Laplace model keeps its coefficients when X or Y replace its runs, but these runs make their intervals "
            "narrower, around values that they did not inform. To estimate them, use refit, or append=True; to "
            "confirm them, pass parameters={'coef': model.coef}.",
            JbgpWarning,
        )


def _output_given(old: Fitted, training: Training, parameters: Any, append: bool) -> Fitted:
    """Condition one output on these runs."""
    given = {} if parameters is None else parameters
    current = new_views(old.parameters) | {"coef": new_views(old).coef}
    values = read_parameters("parameters", given, old.spec, training.names, training.columns, current)
    check_same_terms(old.spec, values)
    anchors = _anchors(old, training, values)
    if training is not old.training:
        check_room(training, old.spec, anchors)
    new = _conditioned(old, training, values, append, anchors, old.report.missed)
    if has_tracer(new):
        check_traced_steps(old, new)
        return new
    bases = bases_for_new_fit(old, new) if new.report.converged else None
    if bases:
        new = _conditioned(old, training, values, append, *bases)
    if not new.report.converged:
        warn("The mode was not found at these parameters. Try a smaller variance.", ConvergenceWarning)
    for message, category in rank_problems(new) if training is not old.training or bases else ():
        warn(message, category)
    if old.options.laplace and training is not old.training and not append and "coef" not in values:
        _warn_if_kept_coefficients_narrow(old, new)
    return to_numpy(new)


@numerics()
@one_blas_thread()
def condition(
    model: Model,
    parameters: Mapping[str, Data] | None = None,
    X: Data | None = None,
    Y: Data | None = None,
    *,
    trials: Data | None = None,
    append: bool | None = None,
    covariates: Mapping[str, Data] | None = None,
    exposure: Data | None = None,
) -> Model:
    """Condition a model on data at given parameters, without estimating the covariance again.

    This is a pure function. It works under `jit`, `vmap` and `grad`, and has implicit first and second
    derivatives in `parameters`, `X` and `covariates`. Under those no warning is possible, so check `converged`.

    Where the fit chose a low rank itself, other inputs or covariance parameters get the exact solver, up to 1,000
    distinct inputs. Otherwise the model's ranks are kept.

    Args:
        model: Supplies the options, any box that the user set, and whatever is not given.
        parameters: New values for any of `model.parameters`, and for `"coef"`. Without `"coef"`, a PQL
            or Bayes model solves for the coefficients. A Laplace model does so when runs are appended, and otherwise
            keeps its own. A Bayes model still averages over the parameters that are not given, at the same nodes and
            with the same weights. With several outputs it is a dict of those by output.
        X: New training inputs; by default the model's.
        Y: New training responses.
        trials: The numbers of trials, when `Y` holds counts of successes.
        append: True adds these runs to the model's, and False replaces the model's with them. None replaces
            them too, but warns if they are fewer and new.
        covariates: Those of the new runs, as in `fit`. The model's are kept unless both X and Y are new.
        exposure: That of the new runs, which goes with their covariates.

    Returns:
        A `Model` whose covariance parameters count as fixed.
    """
    covariates = with_exposure(covariates, exposure)
    outputs = read_outputs(model)
    given = [parameters] * len(outputs)
    if len(outputs) > 1 and parameters is not None:
        instance("parameters", parameters, Mapping, "a dict by output, like model.parameters")
        given = by_output(parameters, outputs[0].training.outputs, "parameters")
    fits = []
    for old, own in zip(outputs, given, strict=True):
        with about(old.spec.output):
            fits.append(_output_given(old, read_runs(old, X, Y, trials, covariates, append), own, bool(append)))
    return Model(Fitted.together(fits))
