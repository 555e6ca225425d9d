"""The checks that `condition` and `refit` make of the runs that they are given."""

from typing import Any

from jbgp._base.memory import device_bytes, require_memory
from jbgp._base.precision import has_tracer
from jbgp._base.types import Anchors
from jbgp._data.estimable import check_enough_runs, check_full_rank, check_responses_vary
from jbgp._data.new_runs import new_training, warn_if_few_replace_many
from jbgp._data.training import Training
from jbgp._record.fitted import Fitted
from jbgp._record.options import Options
from jbgp._search.anchoring import ranks_of
from jbgp._search.budget import Budget


def read_runs(
    old: Fitted, X: Any, Y: Any, trials: Any, covariates: Any, append: Any, must_vary: bool = False
) -> Training:
    """Under separation the coefficients have a prior, so any runs will do."""
    training = new_training(old.training, X, Y, trials, covariates, append)
    if must_vary and not has_tracer(training):
        check_responses_vary(training.cells)
    remedy = "To add these runs to the model's, pass append=True."
    if training is not old.training and (has_tracer(old.report) or old.report.ridge == 0):
        if has_tracer(training):
            check_enough_runs(training, remedy)
        else:
            check_full_rank(training, training.design, remedy)
    if append is None:
        warn_if_few_replace_many(old.training, training)
    return training


def check_room(training: Training, options: Options, anchors: Anchors) -> None:
    """A GP that rests on every site grows with the runs."""
    budget, ranks = Budget.of(training, options), ranks_of(anchors)
    if ranks.transient is None:
        work = f"Conditioning on {budget.sites} distinct inputs with the dense solver"
        require_memory(budget.bytes(ranks), device_bytes(), work, "Use jbgp.fit, which can choose a rank.")


def check_traced_steps(old: Fitted, new: Fitted) -> None:
    if old.options.family.self_ranked and new.steps > old.steps:
        raise ValueError(
            f"Y has {new.steps} steps, but the model's surface has features for {old.steps}, and under jit, grad "
            "or vmap it cannot choose more. Condition on the longer series outside the transformation first."
        )
