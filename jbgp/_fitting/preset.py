"""`jbgp.fit_emulator`: the options of `fit` that suit a simulator."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jbgp._base.along_steps import after_first
from jbgp._base.arguments import choice, require_concrete
from jbgp._base.devices import hand_on
from jbgp._base.types import Data
from jbgp._data.bounds import numeric_inputs
from jbgp._data.containers import Labelled
from jbgp._data.counts import piled_up_limit, usual_first_count
from jbgp._data.endings import absorbing_value, with_final_values
from jbgp._data.inputs import read_training_inputs
from jbgp._data.labels import Axis
from jbgp._data.responses import looks_like_counts, read_series
from jbgp._data.scaling import is_even_in_logs
from jbgp._fitting.fit import fit
from jbgp._fitting.model import Model, read_model
from jbgp._kernels.correlation import Matern
from jbgp._memory.interface import UNKNOWN
from jbgp._record.options import RESPONSES
from jbgp._reporting.held_out import LOSS_RATIO
from jbgp._response.binary import Binary
from jbgp._response.interface import Response
from jbgp._response.observed import Responses
from jbgp._search.transient import without_needless_transient

EMULATOR_KERNEL = Matern(2.5)


def _how_series_run(responses: Responses, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Choose any absorbing value, and the start: the other value, or else the one that most series begin with."""
    absorbing = keywords["absorbing"] if "absorbing" in keywords else absorbing_value(responses, Binary())
    if absorbing in (0, 1):
        return {"initial": 1 - absorbing, "absorbing": absorbing}
    is_first = (responses.trials > 0) & ~after_first(responses.trials > 0)
    return {"initial": int(2 * np.sum(responses.totals * is_first) > is_first.sum())}


def _how_counts_run(responses: Responses, response: Response) -> dict[str, Any]:
    """Choose whether series of counts die out at 0, and start them at the count that they usually begin with.

    An input usually sets a rate, which multiplies the last count. So the mean gets those products.
    """
    absorbing = absorbing_value(responses, response)
    return {"initial": usual_first_count(responses), "absorbing": absorbing, "interaction_order": 1}


def _response(Y: Data, keywords: Mapping[str, Any]) -> str:
    """Choose the response: the one that a keyword names or needs, and otherwise by the values of Y."""
    if "response" in keywords:
        return choice("response", keywords["response"], list(RESPONSES))
    if keywords.get("upper") is not None:
        return "count"
    if keywords.get("exposure") is not None:
        return "negative_binomial"
    if keywords.get("trials") is not None or not looks_like_counts(Y, "Y"):
        return "binary"
    return "count" if keywords.get("method", "variational") in ("variational", "pql") else "negative_binomial"


def _choices(name: str, responses: Responses, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Choose the options for these runs, so that none conflicts with the `keywords` that the user gave."""
    response = RESPONSES[name]()
    choices: dict[str, Any] = {"kernel": EMULATOR_KERNEL, "method": "variational"}
    if response.is_count:
        choices["response"] = name
    if name == "count":
        choices["upper"] = piled_up_limit(responses)
    if responses.steps == 1:
        return choices
    if keywords.get("trials") is not None:  # Pooled responses do not say which series had which past.
        return choices | {"evolving": True}
    choices |= _how_counts_run(responses, response) if response.is_count else _how_series_run(responses, keywords)
    if keywords.get("initial") == UNKNOWN or keywords.get("memory") == "lags" or keywords.get("evolving") is False:
        return choices | {"ar_order": 1, "evolving": True}
    # Every prior of this surface is proper, which removes most false optima, and each start costs a whole search.
    return choices | {"ar_order": 1, "memory": "history", "starts": 1}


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
    require_concrete("fit_emulator", X, Y, keywords.get("trials"), keywords.get("exposure"))
    table, _, levels = read_training_inputs(X)
    name = _response(Y, keywords)
    trials = keywords.get("trials")
    series = read_series(Y, table.cells.shape, trials=trials, response=RESPONSES[name](), rows=table.axes[0])
    responses = series.responses if trials is not None else with_final_values(series.responses)
    logged = [index for index in numeric_inputs(levels, table.cells.shape[1]) if is_even_in_logs(table.cells[:, index])]
    arguments: dict[str, Any] = _choices(name, responses, keywords) | {"log_inputs": logged} | keywords
    runs: Any = Y
    if responses is not series.responses:
        runs = Labelled(np.where(responses.trials > 0, responses.totals, np.nan), (series.rows, Axis(), series.steps))
    found = read_model(fit(X, runs, **arguments))
    fitted = without_needless_transient(found)
    fitted = dataclasses.replace(fitted, options=dataclasses.replace(fitted.options, preset=True))
    hand_on(LOSS_RATIO, found, fitted)  # The two predict alike, so the summary need not check for overfitting again.
    return Model(fitted)
