"""The checks that `condition` and `refit` make of the runs that they are given."""

import operator
from typing import Any

from jbgp._base.precision import has_tracer
from jbgp._base.ram import device_bytes, require_memory
from jbgp._base.types import Anchors
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.bounds import warn_if_outside_box
from jbgp._data.endings import with_final_values
from jbgp._data.estimable import check_enough_runs, check_full_rank, check_responses_vary
from jbgp._data.new_runs import new_training, warn_if_few_replace_many
from jbgp._data.training import Training
from jbgp._fitting.gaps import with_gaps_averaged
from jbgp._record.fitted import Fitted
from jbgp._record.specification import Specification
from jbgp._reporting.problems import data_warnings
from jbgp._response.observed import with_each_other
from jbgp._search.bases import ranks_of
from jbgp._search.budget import Budget


def read_runs(
    old: Fitted, X: Any, Y: Any, trials: Any, covariates: Any, append: Any, must_vary: bool = False
) -> Training:
    """Give the training data that the arguments of `condition` make, after the checks that `fit` would make."""
    training = new_training(old.training, X, Y, trials, covariates, append)
    if old.spec.preset and Y is not None:
        outputs = training.memory.every_output(training.responses)
        filled = [with_final_values(own) for own in outputs]
        if any(map(operator.is_not, filled, outputs)):
            training = training.with_cells(with_each_other(filled)[training.memory.place], training.terms)
    is_new = training is not old.training
    is_concrete = not has_tracer(training)
    if must_vary and is_concrete:
        check_responses_vary(training)
    # Under separation the coefficients have a prior, so any runs will do.
    if is_new and (has_tracer(old.report) or old.report.ridge == 0):
        remedy = "To add these runs to the model's, pass append=True."
        if is_concrete:
            check_full_rank(training, training.design, remedy)
        else:
            check_enough_runs(training, remedy)
    if append is None:
        warn_if_few_replace_many(old.training, training)
    if is_concrete and X is not None:
        added = training.inputs[len(old.training.inputs) :] if append else training.inputs
        warn_if_outside_box(added, training.box, training.names)
    if is_concrete and Y is not None:
        for message in data_warnings(training, old.spec):
            warn(message, JbgpWarning)
    return with_gaps_averaged(training, old) if is_new else training


def check_room(training: Training, spec: Specification, anchors: Anchors) -> None:
    """Refuse new runs that the dense solver has no room for, since it grows with them."""
    budget = Budget.of(training, spec)
    ranks = ranks_of(anchors)
    if ranks.transient is None:
        work = f"Conditioning on {budget.sites} distinct inputs with the dense solver"
        require_memory(budget.bytes(ranks), device_bytes(), work, "Use jbgp.fit, which can choose a rank.")


def check_traced_steps(old: Fitted, new: Fitted) -> None:
    """Refuse longer series under a transformation, where an adaptive effect cannot choose features for their steps."""
    if old.family.adaptive and new.steps > old.steps:
        raise ValueError(
            f"Y has {new.steps} steps, but the model's surface has features for {old.steps}, and under jit, grad "
            "or vmap it cannot choose more. Condition on the longer series outside the transformation first."
        )
