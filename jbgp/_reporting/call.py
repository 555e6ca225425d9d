"""The call of `fit` that gives a model, as text."""

import re
from typing import Any

from jbgp._data.covariates import EXPOSURE
from jbgp._kernels.correlation import Kernel, PowerExponential
from jbgp._record.fitted import Fitted
from jbgp._record.options import FOR_COUNTS

_DEFAULTS = {
    "response": "binary",
    "upper": None,
    "ar_order": 0,
    "interaction_order": 0,
    "mean": "linear",
    "kernel": PowerExponential(),
    "orthogonal": False,
    "method": "pql",
    "memory": "lags",
    "initial": 0,
    "absorbing": None,
    "series_effect": False,
    "rank": None,
    "drop": (),
    "starts": None,
    "max_iterations": 200,
}


def _held_values(fitted: Fitted) -> dict[str, Any]:
    """Give the `fixed` argument. A vector that is only partly held names its entries."""
    options = fitted.options
    held: dict[str, Any] = dict.fromkeys(options.removed, 0)
    for name, value in options.fixed:
        if isinstance(value, tuple) and None in value:
            labels = options.family.labels.get(name, fitted.training.names)
            held[name] = {label: entry for label, entry in zip(labels, value, strict=True) if entry is not None}
        else:
            held[name] = value or 0
    if options.family.transient.removed:
        del held["theta"]
    return held


def _written(value: Any) -> str:
    """Write a value as code that a user can run."""
    if isinstance(value, Kernel):
        return f"jbgp.{value!r}"
    return re.sub(r"(?<=[ (])inf\b(?=[,)}])", "float('inf')", repr(value))


def fit_call(fitted: Fitted) -> str:
    """Write the arguments that differ from the defaults. Those that hold data stand under their own names."""
    options = fitted.options
    training = fitted.training
    values = {name: getattr(options, name) for name, usual in _DEFAULTS.items() if getattr(options, name) != usual}
    effects = (name.removesuffix(FOR_COUNTS) for name in options.effects)
    values |= {name: True for name in effects if name != options.memory}
    if "persistent_variance" in options.removed and options.memory != "history":
        values["evolving"] = True
    if "series_variance" in options.removed:
        values["series_effect"] = True
    if training.logged_names:
        values["log_inputs"] = training.logged_names
    held = _held_values(fitted)
    if options.nugget and "nugget" not in held:
        values["nugget"] = "estimate"
    values |= {name: own for name, own in (("fixed", held), ("prior_scales", dict(options.prior_scales))) if own}
    data = {
        "covariates": any(name != EXPOSURE for name in options.covariates),
        "exposure": EXPOSURE in options.covariates,
        "trials": training.responses.trials.max() > 1,
        "box": any(training.box_given),
    }
    arguments = [f"{name}={_written(value)}" for name, value in values.items()]
    arguments += [f"{name}={name}" for name, was_given in data.items() if was_given]
    return f"jbgp.fit({', '.join(['X', 'Y', *arguments])})"
