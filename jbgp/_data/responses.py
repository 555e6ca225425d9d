"""Read and check Y."""

import dataclasses
import re
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from jbgp._base.precision import has_tracer, namespace
from jbgp._base.text import cell_at, first_wrong, listing, shown, tidy
from jbgp._base.types import Array
from jbgp._data.arrays import NotNumericError, to_floats
from jbgp._data.containers import Labelled, unpack
from jbgp._data.labels import Axis, match
from jbgp._data.steps import Skips, find_steps, in_places, warn_of_unplaced, with_steps_of
from jbgp._response.binary import Binary
from jbgp._response.interface import Response
from jbgp._response.observed import Responses

_UNLABELLED = Axis()
_BINARY = Binary()
_MISSING_CODES = {"", "-", "--", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "nd", "n/d", "n.d.", "null", "none"}
_MISSING_CODES |= {"missing", "unknown", "99", "999", "9999", "-9", "-99", "-999", "-9999"}
_ROUND_OFF = 1e-6  # as a share of the largest response, which allows for a few operations in float32
_LARGEST_ROUND_OFF = 0.01
_GROUPED_DIGITS = re.compile(r"\s*\d{1,3}([,.'’\s]\d{3})+\s*")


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


def _numbers_first(value: Any) -> tuple[int, float, str]:
    """Give a key that sorts numbers by size, and then anything else as text."""
    return (0, value, "") if isinstance(value, float) else (1, 0, str(value))


def _coding_error(
    name: str, culprit: str, values: list[Any], response: Response, among_numbers: bool = False
) -> ValueError:
    """Make the error for responses that hold these values, of which the `culprit` is the first to be wrong.

    Its advice never makes an outcome of a missing value.
    """
    distinct = sorted(set(values), key=_numbers_first)
    others = [value for value in distinct if tidy(value) not in ("0", "1", "0.0", "1.0")]
    is_stray_text = among_numbers or (isinstance(distinct[0], str) and len(others) < len(distinct))
    codes = [value for value in others if is_stray_text or tidy(value).casefold() in _MISSING_CODES]
    numbers = [value for value in distinct if isinstance(value, float) and value not in codes]
    if len(numbers) > 2:  # Among many other numbers, 99 is only a count.
        codes = [value for value in codes if not (isinstance(value, float) and value > 0)]
    if codes:
        remedy = f"If {listing(codes)} means not observed, make it missing: NaN, or na_values= in pandas.read_csv"
        if codes != others and response.domain.outcomes:
            remedy += ". Then recode the two outcomes as 0 and 1"
    else:
        remedy = response.domain.recoding_advice(name, distinct)
    return ValueError(
        f"{name} must hold {response.domain.words} or NaN, but has {culprit}, among the values "
        f"{listing(distinct)}. {remedy}."
    )


def _without_round_off(values: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
    """Make numbers whole if they all miss that by rounding error alone, as counts do that were stored as shares."""
    if has_tracer(values):
        return values
    finite = np.where(np.isfinite(values), values, 0.0)
    tolerance = min(_ROUND_OFF * np.abs(finite).max(initial=0.0), _LARGEST_ROUND_OFF)
    return values.round() + 0.0 if np.all(np.abs(finite - finite.round()) <= tolerance) else values


def response_floats(cells: Shaped[Array, "*cells"], name: str, response: Response = _BINARY) -> Float[Array, "*cells"]:
    """Turn the cells of the argument `name` into floats, with NaN for a missing response."""
    try:
        return _without_round_off(to_floats(cells))
    except NotNumericError as error:
        texts = [str(value) for value in error.values]
        if any(map(_GROUPED_DIGITS.fullmatch, texts)):
            raise ValueError(
                f"{name} has numbers whose thousands are separated, so they are text: {error}. Remove the "
                "separators, as thousands= does in pandas.read_csv."
            ) from None
        raise _coding_error(
            name, shown(texts[0]) + cell_at(error.index), texts, response, error.among_numbers
        ) from None


def read_floats(value: Any, name: str) -> Labelled:
    """Read the argument `name` as responses of any kind, with its labels."""
    table = unpack(value, name)
    return Labelled(response_floats(table.cells, name), table.axes)


def looks_like_counts(values: Float[Array, "*cells"]) -> bool:
    """Say whether responses are counts, and not two outcomes, however labelled, with codes for missing."""
    distinct = np.unique(values[~np.isnan(values)]).tolist()
    if len(distinct) == 1:
        return distinct[0] not in (0, 1)
    return sum(tidy(own) not in _MISSING_CODES for own in distinct) > 2


def looks_real(values: Float[Array, "*cells"]) -> bool:
    """Say whether they have fractions, or more negative values than codes for missing would explain."""
    finite = values[np.isfinite(values)]
    return bool(np.any(finite != finite.round())) or len(np.unique(finite[finite < 0])) > 2


def _check_values(values: Float[Array, "*cells"], name: str, response: Response) -> None:
    """Refuse values that the response cannot take."""
    if has_tracer(values):
        return
    observed = ~np.isnan(values)
    is_wrong = observed & ~response.domain.accepts(values)
    if is_wrong.any():
        raise _coding_error(name, first_wrong(values, is_wrong), np.unique(values[observed]).tolist(), response)


def _read_trials(trials: Any, series: Labelled, name: str) -> Float[Array, "..."]:
    """Read the numbers of trials into the shape and order of `series`, and check its successes against them."""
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
    counts = _without_round_off(table.matched(series.axes, "trials", name).floats("trials"))
    counts = counts.reshape(counts.shape + (1,) * (values.ndim - counts.ndim))
    counts = namespace(counts).broadcast_to(counts, values.shape)
    if not has_tracer(counts, values):
        whole = np.isfinite(counts) & (values == np.round(values)) & (counts == np.round(counts))
        wrong = ~np.isnan(values) & ~(whole & (values >= 0) & (values <= counts))
        if wrong.any():
            index = tuple(np.argwhere(wrong)[0])
            raise ValueError(
                f"{name} has {shown(values[index])} successes of trials={shown(counts[index])}{cell_at(index)}. "
                "Pass whole numbers with 0 <= successes <= trials."
            )
    return counts


def check_poolable(trials: Any, lags: int, name: str) -> None:
    """Refuse `trials` for a model that remembers anything of the past."""
    if trials is not None and lags:
        raise ValueError(
            f"trials cannot be used with lags (here up to {lags}): counts do not say which series had "
            f"which past. Pass {name} as (n, replicates, T), or fit with no lags and no absorbing value."
        )


def _arranged(value: Any, inputs_shape: tuple[int, ...], rows: Axis, name: str, response: Response) -> Labelled:
    """Read responses as floats, with the rows first and the steps last. Unlabelled rows take the inputs' labels."""
    table = unpack(value, name).led_by(rows)
    if len(table.axes) == 3 and str(table.axes[1].name).casefold() in ("time", "step"):
        table = table.move(1, -1)
    if inputs_shape[0] == 1 and table.cells.ndim == 1:
        table = table.as_row()
    values = response_floats(table.cells, name, response)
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
    response: Response = _BINARY,
    checked: bool = True,
    rows: Axis = _UNLABELLED,
    steps: Axis = _UNLABELLED,
    skips: Skips = "never",
) -> Series:
    """Read series of shape (n,), (n, T) or (n, replicates, T), for inputs of shape `inputs_shape`.

    They are matched to the labels of the inputs' `rows`, and of the model's `steps`. `skips` says when a step of the
    model that they lack becomes a missing one. Unless they are `checked` against the response, any numbers will do.
    """
    table = _arranged(value, inputs_shape, rows, name, response)
    values = table.cells
    xp = namespace(table.cells, trials)
    observed = ~xp.isnan(values)
    if trials is not None:
        if not response.domain.outcomes:
            raise ValueError(f"trials counts binary responses, but {name} holds others. Pass them as replicates.")
        counts = xp.where(observed, _read_trials(trials, table, name), 0.0)
    else:
        if checked:
            _check_values(values, name, response)
        counts = observed.astype(values.dtype)
    shape = (len(values), -1, values.shape[-1] if values.ndim > 1 else 1)
    parts = [xp.where(observed, values, 0.0).reshape(shape), counts.reshape(shape)]
    order = match(rows, table.axes[0], f"The rows of {name}", "those of the inputs")
    if order:
        parts = [part[np.array(order)] for part in parts]
    own_steps = table.axes[-1] if values.ndim > 1 else _UNLABELLED
    places = find_steps(own_steps, steps, name, skips)
    if places:
        warn_of_unplaced(parts[1] > 0, places, own_steps, name)
        parts = [in_places(part, places, 0.0) for part in parts]
        own_steps = with_steps_of(steps, own_steps, places)
    return Series(Responses(*parts), rows if rows.labelled else table.axes[0], own_steps, bool(places))


def read_responses(value: Any, inputs_shape: tuple[int, ...], **options: Any) -> Responses:
    """Read series as `read_series` does, and drop their labels."""
    return read_series(value, inputs_shape, **options).responses
