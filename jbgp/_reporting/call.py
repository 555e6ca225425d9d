"""The call of `fit` that gives a model, as text."""

import re
from typing import Any

from jbgp._data.covariates import EXPOSURE
from jbgp._kernels.correlation import Kernel
from jbgp._record.fitted import Fitted
from jbgp._record.options import Options

_WRITTEN_APART = ("effects", "nugget", "fixed", "prior_scales")


def _held_values(fitted: Fitted) -> dict[str, Any]:
    """Give the `fixed` argument. A vector that is only partly held names its entries.

    A Z_t that the fit itself removed is not listed, because the search may have needed it to find the surface. The
    exception is a surface whose variance was then restrained, for that was searched again without Z_t.
    """
    asked = fitted.spec.with_transient_as_asked()
    spec = fitted.spec if asked.held else asked
    held: dict[str, Any] = {}
    for name, value in sorted(spec.fixed.items()):
        if isinstance(value, tuple) and None in value:
            labels = fitted.family.labels.get(name, fitted.training.names)
            held[name] = {label: entry for label, entry in zip(labels, value, strict=True) if entry is not None}
        else:
            held[name] = value or 0
    if spec.family.transient.removed:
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
    usual = vars(Options())
    values = {name: own for name, own in vars(options).items() if name not in _WRITTEN_APART and own != usual[name]}
    values |= {name: True for name in options.effects if name != options.memory}
    if training.logged_names:
        values["log_inputs"] = training.logged_names
    held = _held_values(fitted)
    if options.nugget and "nugget" not in held:
        values["nugget"] = "estimate"
    values |= {name: own for name, own in (("fixed", held), ("prior_scales", dict(options.prior_scales))) if own}
    data = {
        "covariates": any(name != EXPOSURE for name in fitted.spec.covariates),
        "exposure": EXPOSURE in fitted.spec.covariates,
        "trials": training.responses.trials.max() > 1,
        "box": any(training.box_given),
    }
    arguments = [f"{name}={_written(value)}" for name, value in values.items()]
    arguments += [f"{name}={name}" for name, was_given in data.items() if was_given]
    return f"jbgp.fit({', '.join(['X', 'Y', *arguments])})"
