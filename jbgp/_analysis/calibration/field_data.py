"""Read the field data of a calibration, and pair them with the model."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jbgp._analysis.calibration.plain_models import SURFACE_NOTE
from jbgp._base.types import Array, Inputs
from jbgp._data.bounds import outside
from jbgp._data.categories import select_levels
from jbgp._data.containers import Labelled, unpack
from jbgp._data.covariates import Needs
from jbgp._data.gaps import gap_warnings
from jbgp._data.inputs import read_new_inputs
from jbgp._data.labels import Axis
from jbgp._data.scaling import Scaling
from jbgp._data.training import Training
from jbgp._memory.absorbing import returns_from
from jbgp._prediction.emulator import pad_steps
from jbgp._record.fitted import Fitted
from jbgp._response.observed import Responses

MOST_REPORTS = 5000
"""A filter needs particles in proportion to the noisy values, so its work grows as their square."""

_MARGIN = 0.1  # of the box's width; a random design's own edges fall short of its limits by less


@dataclasses.dataclass(frozen=True)
class FieldData:
    """The columns `known` of X in the user's units, the series, and what was assumed in reading them."""

    known: list[int]
    controls: Float[Array, "rows known"]
    covariates: Float[Array, "rows steps K"]  # scaled
    responses: Responses
    notes: list[str]
    as_given: Responses  # without what an absorbing value implies, which holds only if they are exact
    may_be_exact: bool


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model, the columns of X that are `unknown`, and the field. `discrepancy` is its scale, which is 0 for none."""

    fitted: Fitted
    field: FieldData
    unknown: tuple[int, ...]
    same_z: bool
    discrepancy: float
    adds_surface: bool  # whether the calibration added a surface to the user's model

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return tuple(self.fitted.training.names[index] for index in self.unknown)

    @property
    def notes(self) -> tuple[str, ...]:
        """What a result says of the model, without a warning."""
        return (SURFACE_NOTE,) if self.adds_surface else ()

    @property
    def scaling(self) -> Scaling:
        """The scaling of the parameters."""
        return self.fitted.training.scaling.select(self.unknown)

    @property
    def controls(self) -> Float[Array, "rows known"]:
        """The field's known inputs, scaled."""
        return self.fitted.training.scaling.select(self.field.known)(self.field.controls)

    def for_paths(self, exact: bool) -> "Problem":
        """Lengthen the field to the model's last step, unless that would need covariates that were not asked for."""
        field = self.field
        responses = field.responses if exact else field.as_given
        steps = responses.steps if field.covariates.size else max(responses.steps, self.fitted.steps)
        later = [(0, 0), (0, 0), (0, steps - responses.steps)]
        responses = Responses(np.pad(responses.totals, later), np.pad(responses.trials, later))
        field = dataclasses.replace(field, responses=responses, covariates=pad_steps(field.covariates, steps))
        return dataclasses.replace(self, field=field)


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
    training: Training,
    X_field: Any,
    Y_field: Any,
    trials: Any,
    unknown: tuple[int, ...],
    covariates: Any,
    reported: bool,
    for_paths: bool,
) -> FieldData:
    """Check the field arguments of `calibrate`, and note what had to be assumed to read them.

    Series that are `reported` through an observation may hold any numbers. Paths read the covariates of every cell.
    """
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
    memory = training.memory
    series = training.read_reports(Y_field, table, "Y_field", trials=trials, skips="always", checked=not reported)
    as_given = series.responses
    if not as_given.trials.any():
        raise ValueError("Y_field has no usable cell: every response is missing. Check for NaN.")
    # A count that comes back from 0 was missed by noise. An event that is undone is a mistake, and is refused.
    comes_back = memory.absorbing is not None and returns_from(as_given, memory.absorbing).any()
    may_be_exact = not reported and not (comes_back and not memory.response.domain.outcomes)
    if not may_be_exact and as_given.trials.sum() > MOST_REPORTS:
        raise ValueError(
            f"Y_field has {as_given.trials.sum():,.0f} noisy values, and the limit is {MOST_REPORTS:,}. Calibrate to "
            "fewer series, or to totals of several steps."
        )
    notes = []
    if may_be_exact:
        series = training.as_runs(series, "Y_field")
        notes = gap_warnings(series.responses, memory, "Y_field")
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
    needs = (Needs.to_predict if for_paths else Needs.to_score)(series.responses, memory)
    values = training.read_covariates(covariates, table.axes[0], needs)
    return FieldData(
        known, table.cells, training.scaling.of_covariates(values), series.responses, notes, as_given, may_be_exact
    )
