"""Read the field data of a calibration."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jbgp._base.types import Array, Inputs
from jbgp._data.bounds import outside
from jbgp._data.categories import select_levels
from jbgp._data.containers import Labelled, unpack
from jbgp._data.covariates import Needs
from jbgp._data.gaps import gap_warnings
from jbgp._data.inputs import read_new_inputs
from jbgp._data.labels import Axis
from jbgp._data.training import Training
from jbgp._response.observed import Responses

_MARGIN = 0.1  # of the box's width; a random design's own edges fall short of its limits by less


@dataclasses.dataclass(frozen=True)
class FieldData:
    """The columns `known` of X in the user's units, the series, and what was assumed in reading them."""

    known: list[int]
    controls: Float[Array, "rows known"]
    covariates: Float[Array, "rows steps K"]  # scaled
    responses: Responses
    notes: list[str]


def extrapolation(training: Training, inputs: Inputs, columns: list[int]) -> str:
    """Say in words which of these columns lie well outside both the training box and the training runs, if any do."""
    span = np.vstack([training.box.T, training.inputs])[:, columns]
    limits = np.stack([span.min(axis=0), span.max(axis=0)], axis=1)
    return outside(inputs, limits, [training.names[index] for index in columns], _MARGIN)


def _count_runs(series: Labelled, steps: int) -> int:
    """Count the field runs when no X_field does.

    A 1-D Y_field is then one series, or one response of each of many runs.
    """
    shape = series.cells.shape or (1,)
    if len(shape) > 1 or steps == 1 or shape == (1,):
        return shape[0]
    if shape[0] != steps:
        raise ValueError(
            f"Y_field has shape {shape}, and the model has {steps} steps. For one series of {shape[0]} steps, pass "
            f"shape (1, {shape[0]}); for {shape[0]} runs of one step, pass shape ({shape[0]}, 1)."
        )
    return 1


def read_field(
    training: Training, X_field: Any, Y_field: Any, trials: Any, unknown: tuple[int, ...], covariates: Any = None
) -> FieldData:
    """Check the field arguments of `calibrate`, and note what had to be assumed to read them."""
    known = [index for index in range(len(training.names)) if index not in unknown]
    steps = training.responses.steps
    if X_field is None and not known:
        Y_field = unpack(Y_field, "Y_field")
        # With no rows to go by, the training steps' labels say which axis is time.
        trained = training.step_labels
        if len(Y_field.axes) == 2 and Y_field.axes[0].positions_in(trained):
            Y_field = Y_field if Y_field.axes[1].positions_in(trained) else Y_field.move(0, 1)
        table = Labelled(np.empty((_count_runs(Y_field, steps), 0)), (Axis(), Axis()))
    else:
        names = [training.names[index] for index in known]
        table = read_new_inputs(
            X_field, names, training.columns.take(known), "X_field", select_levels(training.terms.levels, known)
        )
    series = training.read_series(Y_field, table, name="Y_field", trials=trials, skips="always")
    notes = gap_warnings(series.responses, training.memory, "Y_field")
    length = series.responses.steps
    if length != steps and not series.placed:
        notes.append(
            f"Y_field has {length} steps and the model has {steps}, so they were assumed to be steps 1 to {length}, "
            "counted from the start of the training runs. If the field data begin later, give the time of the "
            "model's first step as from_long(start=), or put columns of NaN first."
            + (" If they do not, put columns of NaN last." if length < steps else "")
            + (" If the first column is the state before step 1, drop it." if length == steps + 1 else "")
        )
    beyond = extrapolation(training, table.cells, known)
    if beyond:
        notes.append(
            f"X_field leaves the training box, so the emulator's values there are extrapolation: {beyond}. "
            "Add simulator runs there, or drop those field runs."
        )
    values = training.read_covariates(covariates, table.axes[0], Needs.to_score(series.responses, training.memory))
    return FieldData(known, table.cells, training.scaling.of_covariates(values), series.responses, notes)
