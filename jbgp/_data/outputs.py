"""Arguments that have an entry for each of a simulator's named outputs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jbgp._base.text import listing
from jbgp._data.containers import unpack
from jbgp._data.labels import find_label
from jbgp._response.observed import Responses, with_each_other

MOST_OUTPUTS = 16
"""Each output sees all the others, so beyond this the work would grow as the square of their number."""


def named_outputs(Y: Any) -> dict[str, Any] | None:
    """Give the outputs by name, if Y is a mapping of tables. One of plain columns has the steps for its keys."""
    if not isinstance(Y, Mapping) or all(len(unpack(part, f"Y[{key!r}]").axes) < 2 for key, part in Y.items()):
        return None
    named = {str(key): part for key, part in Y.items()}
    if len(named) < len(Y):
        raise ValueError(f"Y has outputs whose names are written alike, among {listing(list(Y))}. Rename them.")
    if len(named) > MOST_OUTPUTS:
        raise ValueError(f"Y has {len(named)} outputs, and the limit is {MOST_OUTPUTS}. Keep those that you observe.")
    return named


def find_output(wanted: Any, outputs: Sequence[str | None], name: str) -> int:
    """Give the place of the output that the argument `name` asks for."""
    if outputs[0] is None:
        raise ValueError(f"{name} names the output {wanted!r}, but the model was fitted to a plain Y. Leave that out.")
    place = find_label(wanted, outputs)
    if place is None:
        raise ValueError(f"{name} has the unknown output {wanted!r}. Choose from {list(outputs)}.")
    return place


def by_output(value: Mapping[Any, Any], outputs: Sequence[str | None], name: str) -> list[Any]:
    """List a mapping's entries in the order of the outputs, with None for any that it lacks."""
    places = {find_output(key, outputs, name): entry for key, entry in value.items()}
    return [places.get(place) for place in range(len(outputs))]


def series_by_output(value: Any, outputs: Sequence[str | None], name: str) -> list[Any]:
    """Do the same for series. Those of a model with a single output need no name."""
    if isinstance(value, Mapping) and value and (outputs[0] is not None or named_outputs(value)):
        return by_output(value, outputs, name)
    if len(outputs) > 1:
        raise ValueError(
            f"{name} does not say which of the outputs {list(outputs)} it holds. Pass a dict, such as "
            f"{{{outputs[0]!r}: series}}."
        )
    return [value]


def together(found: Sequence[Responses | None], outputs: Sequence[str | None], name: str) -> list[Responses]:
    """Check that the outputs have one shape, and give each with the others. One that was not given is all missing."""
    shapes = {output: own.trials.shape for output, own in zip(outputs, found, strict=True) if own is not None}
    if len(set(shapes.values())) > 1:
        described = ", ".join(f"{output!r} has {shape}" for output, shape in shapes.items())
        raise ValueError(
            f"The outputs in {name} differ in shape, as (rows, replicates, steps): {described}. Give them the same "
            "runs and steps, with NaN where one was not recorded."
        )
    nothing = np.zeros(next(iter(shapes.values())))
    return with_each_other([Responses(nothing, nothing) if own is None else own for own in found])


def named(values: Sequence[Any], outputs: Sequence[str | None]) -> Any:
    """Give a dict by output, or else the one value of a model whose output has no name."""
    return values[0] if outputs[0] is None else dict(zip(outputs, values, strict=True))
