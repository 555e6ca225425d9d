"""Training data with new runs in place of the old, or added to them."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jbgp._base.arguments import choice
from jbgp._base.devices import new_views
from jbgp._base.meshes import gathered
from jbgp._base.precision import has_tracer, namespace
from jbgp._base.types import Array, Inputs
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.containers import Labelled
from jbgp._data.covariates import Needs
from jbgp._data.labels import Axis
from jbgp._data.outputs import series_by_output
from jbgp._data.training import Training, assemble
from jbgp._response.observed import Responses


def _joined(old: Float[Array, "_ _ _"], new: Float[Array, "_ _ _"]) -> Float[Array, "_ _ _"]:
    """Join the counts of two sets of runs. Replicates and steps that one set lacks are missing there."""
    xp = namespace(old, new)
    _, replicates, steps = np.maximum(old.shape, new.shape)
    return xp.concatenate(
        [xp.pad(part, [(0, 0), (0, replicates - part.shape[1]), (0, steps - part.shape[2])]) for part in (old, new)]
    )


def _joined_covariates(old: Float[Array, "_ _ K"], new: Float[Array, "_ _ K"]) -> Float[Array, "_ _ K"]:
    """Join the covariates of two sets of runs. The shorter set keeps its last values."""
    steps = np.arange(max(old.shape[1], new.shape[1]))
    return namespace(old, new).concatenate([part[:, np.minimum(steps, part.shape[1] - 1)] for part in (old, new)])


def warn_if_few_replace_many(old: Training, new: Training) -> None:
    """Warn if fewer runs replace the old ones and are not known to be among them.

    They were probably meant to be added.
    """

    def runs(training: Training) -> set[bytes]:
        totals = training.responses.totals[..., : new.responses.steps].reshape(len(training.inputs), -1)
        return {row.tobytes() for row in np.hstack([training.inputs, totals])}

    if len(new.inputs) < len(old.inputs) and (has_tracer(old, new) or not runs(new) <= runs(old)):
        warn(
            f"X and Y replace the model's {len(old.inputs)} runs with {len(new.inputs)}. To add them to its runs, "
            "pass append=True; to confirm the replacement, pass append=False.",
            JbgpWarning,
        )


def _read_responses(
    old: Training, table: Labelled, Y: Any, trials: Any, append: bool
) -> tuple[Inputs, Responses, Axis, Axis]:
    """Pair the inputs with new responses or else the old ones, and give the labels of their rows and steps."""
    if Y is None:
        if len(table.cells) != len(old.inputs):
            raise ValueError(f"X has {len(table.cells)} rows, but the model's Y has {len(old.inputs)}. Pass Y as well.")
        rows = Axis.recall(old.labels.rows)
        return table.matched([rows], "X", "the model's Y").cells, old.responses, rows, old.step_labels
    given = series_by_output(Y, old.outputs, "Y")
    lacking = [output for output, own in zip(old.outputs, given, strict=True) if own is None]
    if lacking:
        raise ValueError(f"Y lacks the outputs {lacking}. Each output depends on the others, so pass them all.")
    series = old.read_series(Y, table, trials=trials, skips="always" if append else "never")
    # Runs that are added by position take the model's labels, and runs that replace its own bring theirs.
    brings_labels = series.placed or (series.steps.labelled and not append)
    return table.cells, series.responses, series.rows, series.steps if brings_labels else old.step_labels


def new_training(old: Training, X: Any, Y: Any, trials: Any, covariates: Any, append: Any) -> Training:
    """Make the training data that these arguments of `condition` ask for, from the `old` data and in their units."""
    append = bool(choice("append", append, (None, False, True)))
    if Y is None and (trials is not None or append):
        raise ValueError(f"{'append=True' if append else 'trials'} was given without Y. Pass the new runs' Y.")
    if X is None and Y is None and covariates is None:
        return old
    old = new_views(old)
    old_rows = Axis.recall(old.labels.rows)
    table = Labelled(old.inputs, (old_rows, old.columns)) if X is None else old.read_inputs(X, "X")
    inputs, responses, rows, steps = _read_responses(old, table, Y, trials, append)

    are_same_runs = not append and (X is None or Y is None) and responses.seen.shape == old.covariates.shape[:2]
    if covariates is None and are_same_runs:
        values = old.covariates
    else:
        values = old.read_covariates(covariates, rows, Needs.to_fit(responses, old.memory), steps, exact=not append)
    inputs, responses, values = jax.tree.map(gathered, (inputs, responses, values))

    if append:
        values = _joined_covariates(old.covariates, values)
        inputs = namespace(old.inputs, inputs).concatenate([old.inputs, inputs])
        responses = jax.tree.map(_joined, old.responses, responses)
        rows = Axis(digests=old_rows.keys + rows.keys if old_rows.labelled and rows.labelled else ())
    new = assemble(inputs, responses, values, old.scaling, old.terms, old.column_names, (rows, old.columns, steps))
    return dataclasses.replace(
        new, covariate_directions=old.covariate_directions, box_given=old.box_given, spread=old.spread, shape=old.shape
    )
