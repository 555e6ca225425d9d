"""Notice a first column that holds the state before step 1, as simulators write it, and so is no response."""

import numpy as np
from jaxtyping import Float

from jbgp._base.precision import has_tracer
from jbgp._base.types import Array
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._memory.memory import Memory
from jbgp._response.observed import Responses

_LEAST_EXPECTED = 3.0  # A real step with this many exceptions to expect has none less than 5% of the time.


def _first_rate(rates: Float[Array, " later"], memory: Memory, value: int) -> float:
    """Estimate how often a real first step would differ from `value`, given the `rates` of the later steps.

    After a start at `value`, change may build up slowly, as an outbreak does. So the second step's rate is scaled down
    by the growth that follows it. After any other start, the first step should look like the rest.
    """
    if memory.size and (memory.skipped or memory.before != value):
        return float(rates.mean())
    growth = rates[1] - rates[0] if len(rates) > 1 else 0.0
    return float(rates[0] ** 2 / growth if growth > rates[0] else rates[0])


def constant_start(responses: Responses, memory: Memory) -> int | None:
    """Give the value that every series begins with, if the later steps make that unlikely to be chance; else None."""
    if has_tracer(responses) or responses.steps < 2 or not memory.response.domain.is_whole:
        return None
    trials = responses.trials.sum(axis=(0, 1))
    if not trials[0] or not trials[1]:
        return None
    value = int(responses.totals[..., 0].sum() // trials[0])
    exceptions = np.minimum(np.abs(responses.totals - value * responses.trials), responses.trials).sum(axis=(0, 1))
    if exceptions[0]:
        return None
    rates = (exceptions[trials > 0] / trials[trials > 0])[1:]
    return value if trials[0] * _first_rate(rates, memory, value) >= _LEAST_EXPECTED else None


def start_warnings(responses: Responses, memory: Memory) -> list[str]:
    """Give the message for training series that have a `constant_start`, if they do."""
    value = constant_start(responses, memory)
    if value is None:
        return []
    return [
        f"The first column of Y is {value} in every series, unlike the next ones. If it is the state before step 1, "
        f"it is no response, and it shifts or biases the curves. Drop that step, as in Y[..., 1:], and pass "
        f"initial={value}."
    ]


def warn_of_extra_start(new: Responses, trained: Responses, memory: Memory, name: str) -> None:
    """Warn if new series have one step more than the training runs, and only they begin with a `constant_start`."""
    if new.steps != trained.steps + 1 or has_tracer(trained) or constant_start(trained, memory) is not None:
        return
    value = constant_start(new, memory)
    if value is not None:
        warn(
            f"{name} has one step more than the model, and its first column is {value} in every series. If that is "
            f"the state before step 1, which the model takes from initial=, drop it, as in {name}[..., 1:].",
            JbgpWarning,
        )
