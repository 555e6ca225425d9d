"""`jbgp.fit_emulator`: the options of `fit` that suit a simulator."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jbgp._base.arguments import require_concrete
from jbgp._base.types import Array, Data
from jbgp._base.warnings import about
from jbgp._data.bounds import numeric_inputs
from jbgp._data.containers import Labelled, unpack
from jbgp._data.covariates import covariate_names
from jbgp._data.endings import absorbing_value, cumulative_direction, piled_up_limit, with_final_values
from jbgp._data.inputs import read_training_inputs
from jbgp._data.outputs import find_output, named_outputs
from jbgp._data.responses import looks_like_counts, looks_real, read_floats
from jbgp._data.scaling import is_even_in_logs
from jbgp._fitting.estimate import fit_outputs
from jbgp._fitting.fit import fit
from jbgp._fitting.runs import Output, Runs, read_options
from jbgp._kernels.correlation import Matern
from jbgp._memory.memory import UNKNOWN
from jbgp._model import Model
from jbgp._record.options import Options
from jbgp._response.interface import Response
from jbgp._response.observed import Responses

EMULATOR_KERNEL = Matern(2.5)

_MAY_BE_TRACED = ("fixed", "nugget", "trials", "covariates", "exposure")
_MAY_BE_BY_OUTPUT = ("response", "upper", "cumulative", "initial", "absorbing")
_FOR_ONE_OUTPUT = {"trials": None, "series_effect": False, "memory": "history", "evolving": True}
"""Keywords that can have only these values when there are several outputs."""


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
    if looks_real(values):
        return "real"
    return "count" if keywords.get("method", "variational") in ("variational", "pql") else "negative_binomial"


def _first_responses(responses: Responses) -> Array:
    """Give those of the first step that has any."""
    is_observed = responses.trials > 0
    step = int(np.argmax(is_observed.any(axis=(0, 1))))
    return responses.totals[..., step][is_observed[..., step]] if is_observed.any() else np.zeros(1)


def _usual_start(responses: Responses, response: Response, absorbing: int | None) -> float:
    """Give the median of the first responses, unless that is the absorbing value."""
    start = response.domain.floor(float(np.median(_first_responses(responses))))
    return 1 - start if start == absorbing else start


def _cumulative_start(responses: Responses, response: Response) -> float:
    """Give a value a usual step short of every first response, with room for new runs that start further back."""
    direction = responses.net_direction
    domain = response.within_limits_of(responses).domain
    later_amounts = responses.amounts(direction, 0.0).where(np.arange(responses.steps)[None, None] > 0)
    usual_step = np.median(_first_responses(later_amounts))
    room = max(usual_step, np.ptp(_first_responses(responses)) / 4)
    # Falling series are mirrored, so that rounding down moves the start further back for them too.
    mirrored_start = domain.floor(np.min(direction * responses.observed) - room)
    return float(np.clip(direction * mirrored_start, *domain.limits))


def _varying_in_time(covariates: Any, rows: int, steps: int) -> list[str]:
    """Name the covariates whose values change along the steps of some run."""
    found = []
    for name, given in zip(covariate_names(covariates), (covariates or {}).values(), strict=True):
        values = unpack(given, f"covariates[{name!r}]").floats(f"covariates[{name!r}]")
        is_by_step = values.ndim == 2 or (values.ndim == 1 and len(values) == steps != rows)
        if is_by_step and np.any(np.fmax.reduce(values, axis=-1) > np.fmin.reduce(values, axis=-1)):
            found.append(name)
    return found


def _choices(response: Response, responses: Responses, keywords: Mapping[str, Any], alone: bool) -> dict[str, Any]:
    """Choose the options for these runs, so that none conflicts with the `keywords` that the user gave."""
    choices: dict[str, Any] = {"kernel": EMULATOR_KERNEL, "method": "variational"}
    may_be_cumulative = "cumulative" in response.keywords and keywords.get("absorbing") is None
    may_be_cumulative &= keywords.get("initial") != UNKNOWN
    is_cumulative = keywords.get("cumulative", may_be_cumulative and cumulative_direction(responses) != 0)
    if "upper" in response.keywords:
        falls = is_cumulative and responses.net_direction < 0  # Such runs sit at their start, which is no limit.
        choices["upper"] = None if falls else piled_up_limit(responses)
    if responses.steps == 1:
        return choices
    if keywords.get("trials") is not None:  # Pooled responses do not say which series had which past.
        return choices | {"evolving": True}

    absorbing = None
    if is_cumulative:
        choices |= {"cumulative": True, "initial": _cumulative_start(responses, response)}
    else:
        absorbing = keywords["absorbing"] if "absorbing" in keywords else absorbing_value(responses, response)
        choices |= {"initial": _usual_start(responses, response, absorbing), "absorbing": absorbing}
    has_one_past = bool(response.domain.outcomes) and absorbing is not None
    choices |= {"ar_order": int(alone or not has_one_past), "interaction_order": response.domain.interaction_order}
    if keywords.get("initial") == UNKNOWN or keywords.get("memory") == "lags" or keywords.get("evolving") is False:
        return choices | {"evolving": True}
    if not (alone and has_one_past):
        choices["drivers"] = _varying_in_time(keywords.get("covariates"), len(responses.trials), responses.steps)
    # Every prior of this surface is proper, which removes most false optima, and each start costs a whole search.
    return choices | {"memory": "history", "starts": 1}


def _keywords_by_output(keywords: Mapping[str, Any], names: Sequence[str | None]) -> list[dict[str, Any]]:
    """Give each output its own keywords. Some may be dicts by output, and then need not name them all."""
    found = [dict(keywords) for _ in names]
    for keyword in _MAY_BE_BY_OUTPUT:
        if isinstance(keywords.get(keyword), Mapping):
            for own in found:
                del own[keyword]
            for name, value in keywords[keyword].items():
                found[find_output(name, names, keyword)][keyword] = value
    if len(names) > 1:
        refused = [name for name, only in _FOR_ONE_OUTPUT.items() if np.any(keywords.get(name, only) != only)]
        refused += [f"initial={UNKNOWN!r}"] * any(own.get("initial") == UNKNOWN for own in found)
        if refused:
            raise ValueError(
                f"{refused[0]} cannot be chosen for several outputs, each of which sees the whole past of all. Leave "
                "it out, or fit one output."
            )
    return found


def _lined_up(values: Labelled, first: Labelled) -> Labelled:
    """Put an output's axes and labels in the order of the first output's, if it has the same ones."""
    if values is first or len(values.axes) != len(first.axes):
        return values
    values = values.led_by(first.axes[0])
    return values.matched(first.axes, "Y", "the first output") if values.cells.shape == first.cells.shape else values


def _preset(
    name: str | None, inputs: Any, values: Labelled, defaults: Mapping[str, Any], keywords: Any, alone: bool
) -> Output:
    """Read one output, and choose its arguments."""
    kind = _response_name(values.cells, keywords)
    response = Options(response=kind, upper=keywords.get("upper")).bare_response()
    trials = keywords.get("trials")
    runs = Runs.read(inputs, values, trials, response)
    if trials is None:
        runs = runs.with_responses(with_final_values(runs.series.responses))
    cells = runs.table.cells
    logged = [index for index in numeric_inputs(runs.levels, cells.shape[1]) if is_even_in_logs(cells[:, index])]
    choices = _choices(response, runs.series.responses, keywords, alone) | {"response": kind, "log_inputs": logged}
    arguments = {**defaults, **choices, **keywords}
    return Output(name, runs, read_options(arguments), arguments)


def fit_emulator(X: Data, Y: Data, **keywords: object) -> Model:
    """Fit an emulator to a simulator's runs, with the options of `fit` that suit those.

    The model has a surface over the inputs, the step, summaries of the whole past and any covariate that varies in
    time, with a Matérn kernel over the inputs. It is fitted variationally, which makes it less apt to learn the runs by
    heart. The data decide how the series start, whether they are cumulative or have a value that they never leave,
    whether counts have an upper limit, the shape of the noise, and whether the runs share a shock Z_t at each step.
    Runs that plainly stopped at extinction or saturation keep their last value, and an input that was spread evenly
    over decades enters by its logarithm. Its summary prints the call of `fit` that was chosen. Any keyword of `fit` may
    be passed, and overrides the choice.

    Args:
        X: The inputs of the runs, as in `fit`.
        Y: Their series, as in `fit`: of 0 and 1, of counts or of real numbers. Two other values are taken for labels,
            and refused unless a `response` is named. Several outputs come as a dict of such tables or an xarray
            `Dataset`. Each then sees the past of all, and the same step of those before it, and `response`, `upper`,
            `cumulative`, `initial` and `absorbing` may be dicts by output.

    Returns:
        The `Model`.
    """
    signature = inspect.signature(fit)
    signature.bind(X, Y, **keywords)
    defaults = {name: parameter.default for name, parameter in signature.parameters.items()}
    require_concrete("fit_emulator", X, Y, [keywords.get(name) for name in _MAY_BE_TRACED])
    given: dict[Any, Any] = dict(named_outputs(Y) or [(None, Y)])
    inputs = read_training_inputs(X)
    outputs = []
    first = None
    for (name, series), own in zip(given.items(), _keywords_by_output(keywords, list(given)), strict=True):
        with about(name):
            values = read_floats(series, "Y")
            first = first or values
            outputs.append(_preset(name, inputs, _lined_up(values, first), defaults, own, alone=len(given) == 1))
    return Model(fit_outputs(outputs, preset=True))
