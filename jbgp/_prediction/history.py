"""Read the `history` and `steps` of a prediction."""

import jax

from jbgp._base.arguments import size
from jbgp._base.precision import namespace
from jbgp._base.types import Data
from jbgp._data.containers import Labelled
from jbgp._record.fitted import Fitted
from jbgp._response.observed import Responses

_BYTES_PER_CELL = 128  # A cell's history, its result and the copies that a call makes of them take at least so many.


def read_steps(name: str, value: int, rows: int, minimum: int = 1) -> int:
    """Check an argument that says how many steps to predict at so many rows."""
    return size(name, value, _BYTES_PER_CELL * rows, minimum, or_else=", or predict fewer rows at a time")


def read_history(
    history: Data | None, steps: int | None, inputs: Labelled, fitted: Fitted, least: int = 1
) -> Responses:
    """Read one series for each input.

    It is cut, or padded with missing cells, to `steps`. Without that it keeps its length, if that is at `least` so
    many.
    """
    if steps is not None:
        steps = read_steps("steps", steps, len(inputs.cells))
    if history is None:
        return Responses.unobserved(len(inputs.cells), steps or fitted.steps)
    series = fitted.training.read_series(history, inputs, name="history", skips="for later steps").responses
    if series.trials.shape[1] != 1:
        raise ValueError(
            f"history has shape {series.trials.shape}, with replicates. Pass one series for each input, "
            f"such as history[:, 0], of shape ({len(inputs.cells)}, {series.steps})."
        )
    length = steps or max(series.steps, least)
    padding = [(0, 0), (0, 0), (0, max(0, length - series.steps))]
    return jax.tree.map(lambda x: namespace(x).pad(x, padding)[..., :length], series)
