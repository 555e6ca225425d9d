"""Read the `history` and `steps` of a prediction."""

import jax
import numpy as np

from jbgp._base.precision import namespace
from jbgp._base.types import Data
from jbgp._data.arguments import count
from jbgp._data.containers import Labelled
from jbgp._data.responses import Responses
from jbgp._kernels.lag_states import check_recursion
from jbgp._record.fitted import Fitted


def read_history(
    history: Data | None, steps: int | None, inputs: Labelled, fitted: Fitted, least: int = 1
) -> Responses:
    """One series for each input, cut or padded with missing cells to `steps`, or without that to at `least` so many."""
    if history is None:
        nothing = np.broadcast_to(0.0, (len(inputs.cells), 1, fitted.steps if steps is None else count("steps", steps)))
        return Responses(nothing, nothing)
    series = fitted.training.read_series(history, inputs, name="history", skips="for later steps").responses
    if series.trials.shape[1] != 1:
        raise ValueError(
            f"history has shape {series.trials.shape}, with replicates. Pass one series for each input, "
            f"such as history[:, 0], of shape ({len(inputs.cells)}, {series.steps})."
        )
    length = max(series.steps, least) if steps is None else count("steps", steps)
    padding = [(0, 0), (0, 0), (0, max(0, length - series.steps))]
    return jax.tree.map(lambda x: namespace(x).pad(x, padding)[..., :length], series)


def lags_known(series: Responses, fitted: Fitted) -> bool:
    """Whether no lag is missing. If one is, the pasts must be few enough to average over."""
    past = fitted.training.terms.past
    known = past.is_known(series)
    if not known:
        cause = "The model has initial='unknown'" if past.stationary else "history is absent, incomplete or traced"
        remedy = (
            "Use fewer lags." if past.stationary else "Pass a complete history, or average the draws of jbgp.emulate."
        )
        check_recursion(past.order, cause, remedy)
    return known
