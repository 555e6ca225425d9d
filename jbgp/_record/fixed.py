"""Values of the covariance parameters that a user gives: `fixed=`, `nugget=`, `prior_scales=` and `condition`'s."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jbgp._base.precision import has_tracer, namespace
from jbgp._base.types import Array
from jbgp._data.arguments import instance
from jbgp._data.containers import unpack
from jbgp._data.inputs import column_indices, find_inputs, in_input_order
from jbgp._data.labels import Axis
from jbgp._record.options import Options

_EXAMPLE = "a dict such as {'variance': 2.0}"


def _entries(
    value: Any, name: str, labels: Sequence[str], trained: Axis, shape: tuple[int, ...]
) -> tuple[Float[Array, "..."], list[int] | None]:
    """The numbers, and which entries they are if only some are named."""
    table = unpack(value, name)
    some = None
    axis = table.axes[0] if len(table.axes) == 1 == len(shape) else Axis()
    if (axis.has_text or isinstance(value, Mapping)) and len(axis.labels) < len(labels) and shape:
        some = list(column_indices(axis.labels, labels, name)) if not find_inputs(axis, labels, trained) else None
    table = table if some else in_input_order(table, labels, trained, name)
    try:
        return namespace(value).array(table.cells, dtype=float), some
    except (TypeError, ValueError):
        raise ValueError(f"{name}={value!r} is not numeric. Pass numbers.") from None


def read_parameters(
    name: str, values: Any, options: Options, names: Sequence[str], columns: Axis, current: Mapping[str, Array]
) -> dict[str, Float[Array, "..."]]:
    """Check a mapping of parameter values. One number stands for every entry, and labelled ones are matched.

    `current` lists the parameters, and supplies the entries that are not named.
    """
    instance(name, values, Mapping, _EXAMPLE)
    labels = options.family.labels | ({"coef": options.terms(names).names(names)} if "coef" in current else {})
    thetas = {p.name for p in options.family.parameters if p.power < 0}
    checked = {}
    for key, value in values.items():
        if key not in current:
            raise ValueError(f"{name} has {key!r}, which this model lacks. Choose from {list(current)}.")
        entries = (labels[key], Axis(labels[key])) if key in labels else (names, columns)
        shape = current[key].shape
        title = f"{name}[{key!r}]"
        array, some = _entries(value, title, *entries, shape)
        if not some and array.shape != shape and (array.shape != () or key == "coef"):
            raise ValueError(f"{title} has shape {array.shape}. Pass shape {shape}.")
        if not has_tracer(array):
            valid: Array = np.isfinite(array)
            kind = "finite values"
            if key in thetas:
                valid = array > 0
                kind = "positive values, or inf for no effect"
            elif key != "coef":
                valid = valid & (array >= 0)
                kind = "a positive, finite variance, or 0 for none"
            if not valid.all():
                raise ValueError(f"{title}={value!r} is out of range. Pass {kind}.")
        xp = namespace(array, current[key])
        if some:
            place = [some.index(entry) if entry in some else 0 for entry in range(shape[0])]
            array = xp.where(np.isin(np.arange(shape[0]), some), array[np.array(place)], current[key])
        checked[key] = array + namespace(array).zeros(shape)
    return checked


def check_same_terms(options: Options, values: Mapping[str, Array]) -> None:
    """A variance of 0 changes what a model is made of, so only a fit can set or lift it."""
    for name in (p.name for p in options.family.parameters if p.power > 0 and p.name in values):
        removed = dict(options.fixed).get(name) == 0
        if not has_tracer(values[name]) and (values[name] == 0) != removed:
            remedy = "Fit again without holding it at 0." if removed else f"Fit with fixed={{{name!r}: 0}}."
            raise ValueError(
                f"parameters[{name!r}]={values[name]} would {'add' if removed else 'remove'} a term. {remedy}"
            )


def _without_removed(options: Options, values: dict[str, Array]) -> Options:
    """An effect whose variance is 0 leaves the model. Z_t keeps its parameters, and its θ is then infinite."""
    family = options.family
    gone = [part for part in family.components[1:] if values.get(part.parameters[0].name) == 0]
    for parameter in (parameter for part in gone for parameter in part.parameters):
        values.pop(parameter.name, None)
    return dataclasses.replace(
        options,
        effects=tuple(name for name, effect in zip(family.names, family.effects, strict=True) if effect not in gone),
        series_effect=options.series_effect and family.series not in gone,
        removed=tuple(part.parameters[0].name for part in gone),
    )


def with_fixed(options: Options, fixed: Any, nugget: Any, names: Sequence[str], columns: Axis) -> Options:
    """Fold the `fixed` and `nugget` arguments into the options. A nugget of 0 is no nugget."""
    fixed = {} if fixed is None else fixed
    instance("fixed", fixed, Mapping, _EXAMPLE)
    fixed = dict(fixed)
    nugget = fixed.pop("nugget", nugget)
    estimated = nugget is True or (isinstance(nugget, str) and nugget == "estimate")
    if not estimated and nugget is not None:
        if isinstance(nugget, str) or np.ndim(nugget) or not 0 <= nugget < np.inf:
            raise ValueError(f"nugget={nugget!r} is not an option. Pass a variance >= 0, or 'estimate'.")
        if nugget > 0:
            fixed["nugget"] = nugget
    options = dataclasses.replace(options, nugget=estimated or "nugget" in fixed)
    free = {name: np.full(size or (), np.nan) for name, size in options.family.sizes(len(names)).items()}
    values = read_parameters("fixed", fixed, options, names, columns, free)
    options = _without_removed(options, values)
    if values.get("variance") == 0:
        values["theta"] = np.full(len(names), np.inf)
    held = {
        key: tuple(None if np.isnan(entry) else entry for entry in v.tolist()) if v.ndim else float(v)
        for key, v in sorted(values.items())
    }
    return dataclasses.replace(options, fixed=tuple(held.items()))


def with_prior_scales(options: Options, scales: Any) -> Options:
    scales = {} if scales is None else scales
    instance("prior_scales", scales, Mapping, _EXAMPLE)
    if scales and not options.family.under_priors:
        raise ValueError(f"prior_scales has no effect with method={options.method!r}. Pass method='bayes'.")
    names = [parameter.name for parameter in options.family.parameters]
    for name, scale in scales.items():
        if name not in names:
            raise ValueError(f"prior_scales has {name!r}, which this model lacks. Choose from {names}.")
        if isinstance(scale, bool) or not isinstance(scale, numbers.Real) or not 1e-6 <= float(scale) <= 1e6:
            raise ValueError(
                f"prior_scales[{name!r}]={scale!r} is not one factor from 1e-6 to 1e6. Pass, say, 10 to expect values "
                "ten times as large; or hold the parameter with fixed=."
            )
    return dataclasses.replace(options, prior_scales=sorted(scales.items()))
