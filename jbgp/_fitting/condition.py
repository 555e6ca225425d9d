"""`jbgp.condition`: the mode and its Gaussian approximation as a differentiable function."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jbgp._base.memory import device_bytes, require_memory
from jbgp._base.meshes import varying_like
from jbgp._base.precision import has_tracer, numerics, run, to_numpy
from jbgp._base.pytree import Array
from jbgp._base.warnings import ConvergenceWarning, warn
from jbgp._data.new_runs import new_training, warn_if_few_replace_many
from jbgp._data.training import Training, check_enough_runs, check_full_rank
from jbgp._fitting.approximation import Approximation, approximate
from jbgp._fitting.budget import Budget
from jbgp._fitting.fit import left_out
from jbgp._fitting.iwls import Mode, Problem, iwls_step
from jbgp._fitting.model import Model, Report, check_model
from jbgp._fitting.notes import rank_problems
from jbgp._fitting.options import read_parameters
from jbgp._fitting.single_precision import with_turned_forms
from jbgp._solvers.placement import Placement
from jbgp._solvers.prior import Family, build_field, build_prior

_MOST_STEPS = 100


@functools.partial(jax.jit, static_argnames=("family", "hold_coef"))
def _condition(
    training: Training,
    parameters: dict[str, Array],
    anchors: tuple[Array, ...] | None,
    beta: Array,
    report: Report,
    *,
    family: Family,
    hold_coef: bool,
) -> tuple[Approximation, Array, Array, Report]:
    field = build_field(family, parameters, training.sites, anchors)
    prior = build_prior(field, training.sites)
    problem = Problem(training.cells.successes, training.cells.trials, training.design, report.ridge)
    step = functools.partial(iwls_step, at=None, hold_coef=hold_coef, placement=Placement())
    tolerance = jnp.finfo(beta.dtype).eps ** 0.4
    frozen = lax.stop_gradient((problem, prior))

    def iterate(state: tuple[Array, Mode, Array, Array]) -> tuple[Array, Mode, Array, Array]:
        taken = step(*frozen, state[1], at=state[2])
        return state[0] + 1, taken.mode, taken.logit, taken.drift

    # The first step linearises at 0. Without Z₀ to offset them, large coefficients would leave no weight.
    start = Mode(jnp.zeros(problem.trials.shape[:2]), lax.stop_gradient(beta))
    count, mode, _, drift = lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & (state[3] > tolerance),
        iterate,
        varying_like((0, start, jnp.zeros(problem.trials.shape), jnp.array(jnp.inf)), beta),
    )
    # Newton's map has no derivative in its start at the mode. So one step from the frozen mode has the
    # implicit first derivative, two have the second, and a third factors the blocks there.
    mode = Mode(mode.alpha, beta) if hold_coef else mode
    mode = lax.fori_loop(0, 2, lambda _, mode: step(problem, prior, mode).newton, mode)
    last = step(problem, prior, mode)
    report = dataclasses.replace(
        report,
        converged=(drift <= tolerance) & jnp.isfinite(last.loss),
        iterations=count + 3,
        log_likelihood=-last.loss - last.system.log_determinant(True) / 2,
        left_out=jnp.zeros(()) if anchors is None else left_out(field, training.sites),
    )
    return approximate(field, last), last.mode.alpha, last.logit, report


def _check_runs(model: Model, training: Training) -> None:
    """Under separation the coefficients have a prior, so any runs will do."""
    remedy = "To add these runs to the model's, pass append=True."
    if not has_tracer(model._report) and model._report.ridge > 0:
        return
    if has_tracer(training):
        check_enough_runs(training, remedy)
    else:
        check_full_rank(training, training.design, remedy)
    if model.rank is None:
        budget = Budget.of(training, model._options)
        work = f"Conditioning on {budget.sites} distinct inputs with the dense solver"
        require_memory(budget.bytes(None), device_bytes(), work, "Use jbgp.fit, which can choose a rank.")


@numerics()
def condition(
    model: Model,
    parameters: Mapping[str, Any] | None = None,
    X: Any = None,
    Y: Any = None,
    *,
    trials: Any = None,
    append: bool | None = None,
) -> Model:
    """Condition a model on data at given parameters, without estimating the covariance again.

    This is a pure function. It works under `jit`, `vmap` and `grad`, and has implicit first and second
    derivatives in `parameters` and `X`. Under those no warning is possible, so check `converged`.

    Args:
        model: Supplies the options, the input box, and whatever is not given.
        parameters: New values for any of `model.parameters`, and for `"coef"`. Without `"coef"`, a PQL
            model solves for the coefficients and a Laplace model keeps its own.
        X: New training inputs; by default the model's.
        Y: New training responses.
        trials: The numbers of trials, when `Y` holds counts.
        append: True adds these runs to the model's, and False replaces the model's with them. None replaces
            them too, but warns if they are fewer and new.

    Returns:
        A `Model` whose covariance parameters count as fixed.
    """
    check_model(model)
    training, layout = new_training(model._training, X, Y, trials, append), model._layout
    if training is not model._training:
        _check_runs(model, training)
    if append is None:
        warn_if_few_replace_many(model._training, training)
    sizes = layout.sizes | {"coef": len(model.coef_names)}
    given = {} if parameters is None else parameters
    values = read_parameters("parameters", given, sizes, training.names, training.columns, model.coef_names)
    values = model._parameters | values
    beta, coef = model._approximation.beta, values.pop("coef", None)
    if coef is not None:
        beta = training.terms.to_user(training.scaling, inverse=True) @ coef
    field = model._approximation.field
    bases = (field.transient, field.persistent)
    anchors = None if model.rank is None else tuple(basis.anchors for basis in bases if basis is not None)
    report = dataclasses.replace(model._report, held=np.ones(len(layout.held), bool))
    approximation, alpha, logit, report = run(
        _condition,
        training,
        layout.scaled(values),
        anchors,
        beta,
        report,
        family=model._options.family,
        hold_coef=coef is not None or model._options.laplace,
    )
    result = Model(training, values, with_turned_forms(approximation), alpha, logit, report, model._options)
    if has_tracer(result):
        return result
    if not result.converged:
        warn("The mode was not found at these parameters. Try a smaller variance.", ConvergenceWarning)
    for message, category in rank_problems(result) if training is not model._training else ():
        warn(message, category)
    return to_numpy(result)
