"""Read and check Y."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jbgp._base.precision import has_tracer, namespace
from jbgp._base.pytree import pytree
from jbgp._base.types import Array
from jbgp._data.arrays import NotNumericError, listing, to_floats
from jbgp._data.containers import Labelled, unpack
from jbgp._data.labels import Axis, match
from jbgp._data.steps import Skips, find_steps, in_places, with_steps_of
from jbgp._data.text import tidy

_UNLABELLED = Axis()
_MISSING_CODES = {"", "-", "--", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "nd", "n/d", "n.d.", "null", "none"}
_MISSING_CODES |= {"missing", "unknown", "99", "999", "9999", "-9", "-99", "-999", "-9999"}


@pytree
class Responses:
    """Series as counts. A missing cell has no trials and no successes."""

    successes: Float[Array, "rows replicates T"]
    trials: Float[Array, "rows replicates T"]

    @property
    def steps(self) -> int:
        return self.trials.shape[-1]

    @property
    def seen(self) -> Bool[Array, "rows T"]:
        """Where any replicate has a response."""
        return self.trials.sum(axis=1) > 0

    @property
    def complete(self) -> bool:
        """Whether every lag is known to be present. The last step is nobody's lag."""
        return not has_tracer(self) and bool(np.all(self.trials[..., :-1] > 0))

    def keep(self, rows: np.ndarray) -> "Responses":
        """The same shapes, with every row outside the boolean mask `rows` missing."""
        return Responses(self.successes * rows[:, None, None], self.trials * rows[:, None, None])


@dataclasses.dataclass(frozen=True)
class Series:
    """Responses in the order of the inputs' rows, with their labels.

    `placed` says that labels, not positions, decided which of the model's steps each column is. `steps` then has the
    model's labels, followed by any later ones.
    """

    responses: Responses
    rows: Axis
    steps: Axis
    placed: bool


def coding_error(name: str, values: list[Any], among_numbers: bool = False) -> ValueError:
    """The advice never makes an outcome of a code for a missing value."""
    distinct = sorted(set(values), key=lambda v: (0, v, "") if isinstance(v, float) else (1, 0, str(v)))
    others = [v for v in distinct if tidy(v) not in ("0", "1", "0.0", "1.0")]
    codes = [v for v in others if tidy(v).casefold() in _MISSING_CODES]
    if among_numbers or (isinstance(distinct[0], str) and len(others) < len(distinct)):
        codes = others
    if codes:
        remedy = f"If {listing(codes)} means not observed, make it missing: NaN, or na_values= in pandas.read_csv"
        remedy += "" if codes == others else ". Then recode the two outcomes as 0 and 1"
    elif any(isinstance(v, float) and not v.is_integer() for v in distinct):
        remedy = "Recode proportions as counts and pass trials=, or threshold them"
    elif len(distinct) <= 2:
        remedy = f"Recode it, for example as {name} == {listing(distinct[-1:])}, keeping missing cells NaN"
    elif isinstance(distinct[0], float):
        remedy = "Recode it, with NaN for missing; for counts of successes pass trials="
    else:
        remedy = "Recode the two outcomes as 0 and 1, and any code for not observed as NaN"
    return ValueError(f"{name} must hold 0, 1 or NaN, but has the values {listing(distinct)}. {remedy}.")


def response_floats(cells: Shaped[Array, "*cells"], name: str) -> Float[Array, "*cells"]:
    try:
        return to_floats(cells)
    except NotNumericError as error:
        raise coding_error(name, [str(value) for value in error.values], error.among_numbers) from None


def _read_trials(trials: Any, series: Labelled, name: str) -> Float[Array, "..."]:
    """In the shape and order of `series`."""
    table = unpack(trials, "trials").led_by(series.axes[0])
    values = series.cells
    by_step = len(table.axes) == 1 < values.ndim and series.axes[-1].positions_in(table.axes[0])
    if by_step and not series.axes[0].positions_in(table.axes[0]):
        table = unpack(np.broadcast_to(table.take(0, by_step).cells, values.shape), "trials")
    if table.cells.shape not in ((), values.shape, values.shape[:1]):
        raise ValueError(
            f"trials has shape {table.cells.shape}, but {name} has shape {values.shape}. "
            "Pass one number, one for each row, or one for each cell."
        )
    counts = table.matched(series.axes, "trials", name).floats("trials")
    counts = counts.reshape(counts.shape + (1,) * (values.ndim - counts.ndim))
    counts = namespace(counts).broadcast_to(counts, values.shape)
    if not has_tracer(counts, values):
        whole = np.isfinite(counts) & (values == np.round(values)) & (counts == np.round(counts))
        wrong = ~np.isnan(values) & ~(whole & (values >= 0) & (values <= counts))
        if wrong.any():
            index = np.argwhere(wrong)[0]
            raise ValueError(
                f"{name} has {values[tuple(index)]:g} successes of trials={counts[tuple(index)]:g} in row "
                f"{index[0]}. Pass whole numbers with 0 <= successes <= trials."
            )
    return counts


def _arranged(value: Any, inputs_shape: tuple[int, ...], rows: Axis, name: str) -> Labelled:
    """Floats with the rows first and the steps last. Unlabelled rows take the inputs' labels."""
    table = unpack(value, name).led_by(rows)
    if len(table.axes) == 3 and str(table.axes[1].name).casefold() in ("time", "step"):
        table = table.move(1, -1)
    if inputs_shape[0] == 1 and table.cells.ndim == 1:
        table = table.as_row()
    values = response_floats(table.cells, name)
    if values.ndim not in (1, 2, 3) or len(values) != inputs_shape[0] or values.size == 0:
        transposed = values.ndim == 2 and values.shape[1] == inputs_shape[0]
        raise ValueError(
            f"{name} has shape {values.shape}, but the inputs have shape {tuple(inputs_shape)}. "
            + (f"It looks transposed: pass {name}.T." if transposed else f"Pass shape ({inputs_shape[0]}, T).")
        )
    own = table.axes[0]
    return Labelled(values, (own if own.labelled or own.default else rows, *table.axes[1:]))


def read_series(
    value: Any,
    inputs_shape: tuple[int, ...],
    *,
    name: str = "Y",
    trials: Any = None,
    lags: int = 0,
    rows: Axis = _UNLABELLED,
    steps: Axis = _UNLABELLED,
    skips: Skips = "never",
) -> Series:
    """Series of shape (n,), (n, T) or (n, replicates, T), for inputs of shape `inputs_shape`.

    They are matched to the labels of the inputs' `rows`, and of the model's `steps`. `skips` says when a step of the
    model that they lack becomes a missing one.
    """
    table = _arranged(value, inputs_shape, rows, name)
    values = table.cells
    xp = namespace(table.cells, trials)
    observed = ~xp.isnan(values)
    if trials is not None:
        if lags:
            raise ValueError(
                f"trials cannot be used with lags (here up to {lags}): counts do not say which series had "
                f"which past. Pass {name} as (n, replicates, T), or fit with no lags and no absorbing value."
            )
        counts = xp.where(observed, _read_trials(trials, table, name), 0.0)
    elif not has_tracer(values) and np.any(observed & (values != 0) & (values != 1)):
        raise coding_error(name, np.unique(values[observed]).tolist())
    else:
        counts = observed.astype(values.dtype)
    shape = (len(values), -1, values.shape[-1] if values.ndim > 1 else 1)
    parts = [xp.where(observed, values, 0.0).reshape(shape), counts.reshape(shape)]
    order = match(rows, table.axes[0], f"The rows of {name}", "those of the inputs")
    if order:
        parts = [part[np.array(order)] for part in parts]
    own_steps = table.axes[-1] if values.ndim > 1 else _UNLABELLED
    places = find_steps(own_steps, steps, name, skips)
    if places:
        parts = [in_places(part, places, 0.0) for part in parts]
        own_steps = with_steps_of(steps, own_steps, places)
    return Series(Responses(*parts), rows if rows.labelled else table.axes[0], own_steps, bool(places))


def read_responses(value: Any, inputs_shape: tuple[int, ...], **options: Any) -> Responses:
    """`read_series`, without the labels."""
    return read_series(value, inputs_shape, **options).responses
