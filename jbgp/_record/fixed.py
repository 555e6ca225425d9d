"""Values of the covariance parameters that a user gives: `fixed=`, `nugget=`, `prior_scales=` and `condition`'s."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jbgp._base.arguments import instance
from jbgp._base.precision import has_tracer, namespace
from jbgp._base.types import Array
from jbgp._data.containers import unpack
from jbgp._data.inputs import column_indices, find_inputs, in_input_order
from jbgp._data.labels import Axis
from jbgp._effects.family import Family
from jbgp._record.specification import Specification

_EXAMPLE = "a dict such as {'variance': 2.0}"


def _entries(
    value: Any, name: str, labels: Sequence[str], trained: Axis, shape: tuple[int, ...]
) -> tuple[Float[Array, "..."], list[int] | None]:
    """Read one parameter's numbers. If labels name only some of its entries, give their positions too."""
    table = unpack(value, name)
    is_vector = len(table.axes) == 1 and len(shape) == 1
    axis = table.axes[0] if is_vector else Axis()
    is_named = axis.has_text or isinstance(value, Mapping)
    named = None
    if is_named and shape and len(axis.labels) < len(labels) and not find_inputs(axis, labels, trained):
        named = list(column_indices(axis.labels, labels, name))
    else:
        table = in_input_order(table, labels, trained, name)
    try:
        return namespace(value).array(table.cells, dtype=float), named
    except (TypeError, ValueError):
        raise ValueError(f"{name}={value!r} is not numeric. Pass numbers.") from None


def _check_range(array: Array, key: str, spec: Specification, subject: str) -> None:
    """Refuse values that the parameter `key` cannot have. `subject` is how the message names them."""
    if has_tracer(array):
        return
    valid: Array
    if key == "coef":
        valid = np.isfinite(array)
        kind = "finite values"
    elif any(parameter.name == key and parameter.power < 0 for parameter in spec.family.parameters):
        valid = array > 0
        kind = "positive values, or inf for no effect"
    else:
        valid = np.isfinite(array) & (array >= 0)
        kind = "a positive, finite variance, or 0 for none"
    if not valid.all():
        raise ValueError(f"{subject} is out of range. Pass {kind}.")


def read_parameters(
    name: str, values: Any, spec: Specification, names: Sequence[str], columns: Axis, current: Mapping[str, Array]
) -> dict[str, Float[Array, "..."]]:
    """Check a mapping of parameter values. One number stands for every entry, and labelled ones are matched.

    `current` lists the parameters, and supplies the entries that are not named.
    """
    instance(name, values, Mapping, _EXAMPLE)
    labels = spec.family.labels
    if "coef" in current:
        labels["coef"] = spec.terms(names).names(names)
    checked = {}
    for key, value in values.items():
        if key not in current:
            raise ValueError(f"{name} has {key!r}, which this model lacks. Choose from {list(current)}.")
        title = f"{name}[{key!r}]"
        shape = current[key].shape
        axis = Axis(labels[key]) if key in labels else columns
        array, named = _entries(value, title, labels.get(key, names), axis, shape)
        stands_for_all = array.shape == () and key != "coef"
        if not (named or stands_for_all or array.shape == shape):
            raise ValueError(f"{title} has shape {array.shape}. Pass shape {shape}.")
        _check_range(array, key, spec, f"{title}={value!r}")
        if named:
            source = np.array([named.index(entry) if entry in named else 0 for entry in range(shape[0])])
            is_named = np.isin(np.arange(shape[0]), named)
            array = namespace(array, current[key]).where(is_named, array[source], current[key])
        checked[key] = array + namespace(array).zeros(shape)
    return checked


def check_same_terms(spec: Specification, values: Mapping[str, Array]) -> None:
    """Refuse to set or lift a variance of 0. That changes what a model is made of, which only a fit can do."""
    for name in (p.name for p in spec.family.parameters if p.power > 0 and p.name in values):
        removed = spec.fixed.get(name) == 0
        if not has_tracer(values[name]) and (values[name] == 0) != removed:
            remedy = "Fit again without holding it at 0." if removed else f"Fit with fixed={{{name!r}: 0}}."
            raise ValueError(
                f"parameters[{name!r}]={values[name]} would {'add' if removed else 'remove'} a term. {remedy}"
            )


def _drop_removed(family: Family, values: dict[str, Array]) -> None:
    """Forget the other parameters of each effect whose variance is held at 0, which removes it."""
    for part in family.components[1:]:
        variance, *others = (parameter.name for parameter in part.parameters)
        for name in others if values.get(variance) == 0 else ():
            values.pop(name, None)


def with_fixed(spec: Specification, fixed: Any, nugget: Any, names: Sequence[str], columns: Axis) -> Specification:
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
    spec = spec.with_options(nugget=estimated or "nugget" in fixed)
    free = {name: np.full(size or (), np.nan) for name, size in spec.family.sizes(len(names)).items()}
    values = read_parameters("fixed", fixed, spec, names, columns, free)
    _drop_removed(spec.family, values)
    if values.get("variance") == 0:
        values["theta"] = np.full(len(names), np.inf)
    held = {
        key: tuple(None if np.isnan(entry) else entry for entry in v.tolist()) if v.ndim else float(v)
        for key, v in sorted(values.items())
    }
    return spec.with_options(fixed=tuple(held.items()))


def with_prior_scales(spec: Specification, scales: Any) -> Specification:
    """Check the `prior_scales` argument, and fold it into the options."""
    scales = {} if scales is None else scales
    instance("prior_scales", scales, Mapping, _EXAMPLE)
    if scales and not spec.family.under_priors:
        raise ValueError(f"prior_scales has no effect with method={spec.options.method!r}. Pass method='bayes'.")
    names = [parameter.name for parameter in spec.family.parameters]
    for name, scale in scales.items():
        if name not in names:
            raise ValueError(f"prior_scales has {name!r}, which this model lacks. Choose from {names}.")
        if isinstance(scale, bool) or not isinstance(scale, numbers.Real) or not 1e-6 <= float(scale) <= 1e6:
            raise ValueError(
                f"prior_scales[{name!r}]={scale!r} is not one factor from 1e-6 to 1e6. Pass, say, 10 to expect values "
                "ten times as large; or hold the parameter with fixed=."
            )
    return spec.with_options(prior_scales=sorted(scales.items()))
