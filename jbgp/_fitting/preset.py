"""`jbgp.fit_emulator`: the options of `fit` that suit a simulator."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from jbgp._base.arguments import require_concrete
from jbgp._base.types import Array, Data
from jbgp._data.bounds import numeric_inputs
from jbgp._data.endings import absorbing_value, piled_up_limit, with_final_values
from jbgp._data.responses import looks_like_counts, read_floats
from jbgp._data.scaling import is_even_in_logs
from jbgp._fitting.estimate import Runs, fit_runs, read_options
from jbgp._fitting.fit import fit
from jbgp._kernels.correlation import Matern
from jbgp._memory.memory import UNKNOWN
from jbgp._model import Model
from jbgp._record.options import Options
from jbgp._response.interface import Response
from jbgp._response.observed import Responses

EMULATOR_KERNEL = Matern(2.5)

_MAY_BE_TRACED = ("fixed", "nugget", "trials", "covariates", "exposure")


def _response_name(values: Array, keywords: Mapping[str, Any]) -> str:
    """Choose the response: the one that a keyword names or needs, and otherwise by the values of Y."""
    if "response" in keywords:
        return keywords["response"]
    if keywords.get("upper") is not None:
        return "count"
    if keywords.get("exposure") is not None:
        return "negative_binomial"
    if keywords.get("trials") is not None or not looks_like_counts(values):
        return "binary"
    return "count" if keywords.get("method", "variational") in ("variational", "pql") else "negative_binomial"


def _usual_start(responses: Responses, absorbing: int | None) -> int:
    """Give the median of the first step that has any responses, unless that is the absorbing value."""
    is_observed = responses.trials > 0
    step = int(np.argmax(is_observed.any(axis=(0, 1))))
    first = responses.totals[..., step][is_observed[..., step]]
    start = int(np.median(first)) if first.size else 0
    return 1 - start if start == absorbing else start


def _choices(response: Response, responses: Responses, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Choose the options for these runs, so that none conflicts with the `keywords` that the user gave."""
    choices: dict[str, Any] = {"kernel": EMULATOR_KERNEL, "method": "variational"}
    if "upper" in response.keywords:
        choices["upper"] = piled_up_limit(responses)
    if responses.steps == 1:
        return choices
    if keywords.get("trials") is not None:  # Pooled responses do not say which series had which past.
        return choices | {"evolving": True}
    absorbing = keywords["absorbing"] if "absorbing" in keywords else absorbing_value(responses, response)
    choices |= {"initial": _usual_start(responses, absorbing), "absorbing": absorbing}
    choices |= {"ar_order": 1, "interaction_order": response.domain.interaction_order}
    if keywords.get("initial") == UNKNOWN or keywords.get("memory") == "lags" or keywords.get("evolving") is False:
        return choices | {"evolving": True}
    # Every prior of this surface is proper, which removes most false optima, and each start costs a whole search.
    return choices | {"memory": "history", "starts": 1}


def fit_emulator(X: Data, Y: Data, **keywords: object) -> Model:
    """Fit an emulator to a simulator's runs, with the options of `fit` that suit those.

    The model has a surface over the inputs, the step and summaries of the whole past, with a Matérn kernel over the
    inputs. It is fitted variationally, which makes it less apt to learn the runs by heart. The data decide how the
    series start, whether they have a value that they never leave, whether counts have an upper limit, and whether
    they share a shock Z_t at each step. Runs that plainly stopped at extinction or saturation keep their last value,
    and an input that was spread evenly over decades enters by its logarithm. Its summary prints the call of `fit` that
    was chosen. Any keyword of `fit` may be passed, and overrides the choice.

    Args:
        X: The inputs of the runs, as in `fit`.
        Y: Their series, as in `fit`: of 0 and 1, or of counts, which get `response="count"`. Two other values are
            taken for labels, and refused unless a `response` is named.

    Returns:
        The `Model`.
    """
    defaults = inspect.signature(fit).bind(X, Y, **keywords)
    defaults.apply_defaults()
    require_concrete("fit_emulator", X, Y, [keywords.get(name) for name in _MAY_BE_TRACED])
    values = read_floats(Y, "Y")
    name = _response_name(values.cells, keywords)
    response = Options(response=name, upper=defaults.arguments["upper"]).bare_response()
    trials = keywords.get("trials")
    runs = Runs.read(X, values, trials, response)
    responses = runs.series.responses if trials is not None else with_final_values(runs.series.responses)
    runs = runs._replace(series=dataclasses.replace(runs.series, responses=responses))
    inputs = runs.table.cells
    logged = [index for index in numeric_inputs(runs.levels, inputs.shape[1]) if is_even_in_logs(inputs[:, index])]
    choices = _choices(response, responses, keywords) | {"response": name, "log_inputs": logged}
    arguments = defaults.arguments | choices | keywords
    return Model(fit_runs(runs, read_options(arguments), arguments, preset=True))
