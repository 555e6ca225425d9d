"""Read the `history` and `steps` of a prediction."""

import jax

from jbgp._base.arguments import count
from jbgp._base.precision import namespace
from jbgp._base.types import Data
from jbgp._data.containers import Labelled
from jbgp._memory.interface import Memory
from jbgp._record.fitted import Fitted
from jbgp._response.observed import Responses


def read_history(
    history: Data | None, steps: int | None, inputs: Labelled, fitted: Fitted, least: int = 1
) -> Responses:
    """Read one series for each input.

    It is cut, or padded with missing cells, to `steps`. Without that it keeps its length, if that is at `least` so
    many.
    """
    if history is None:
        return Responses.unobserved(len(inputs.cells), fitted.steps if steps is None else count("steps", steps))
    series = fitted.training.read_series(history, inputs, name="history", skips="for later steps").responses
    if series.trials.shape[1] != 1:
        raise ValueError(
            f"history has shape {series.trials.shape}, with replicates. Pass one series for each input, "
            f"such as history[:, 0], of shape ({len(inputs.cells)}, {series.steps})."
        )
    length = max(series.steps, least) if steps is None else count("steps", steps)
    padding = [(0, 0), (0, 0), (0, max(0, length - series.steps))]
    return jax.tree.map(lambda x: namespace(x).pad(x, padding)[..., :length], series)


def states_are_known(series: Responses, memory: Memory) -> bool:
    """Say whether the series settle their state at every step. If not, binary ones must have few to filter."""
    if memory.is_known(series):
        return True
    if memory.response.is_count:
        return not memory.size
    if memory.stationary:
        memory.require_groups(series.steps, "The model has initial='unknown'", "Use fewer lags.")
    remedy = "Pass a complete history, or average the draws of jbgp.emulate."
    memory.require_groups(series.steps, "history is absent, incomplete or traced", remedy)
    return False
