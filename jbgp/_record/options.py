"""The options of a fit, checked."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jbgp._base.precision import has_tracer, namespace
from jbgp._base.types import Array
from jbgp._data.arguments import choice, count, flag, instance
from jbgp._data.containers import unpack
from jbgp._data.inputs import in_input_order
from jbgp._data.labels import Axis
from jbgp._data.past import UNKNOWN, Past
from jbgp._data.terms import Terms
from jbgp._effects.evolving import Evolving
from jbgp._effects.family import Family
from jbgp._effects.interface import Effect
from jbgp._effects.persistent import Persistent
from jbgp._effects.transient import Transient
from jbgp._kernels.correlation import Kernel

EFFECTS: dict[str, type[Effect]] = {"persistent": Persistent, "evolving": Evolving}
"""Each effect under the name of its option, which also names its group in a saved file."""

MOST_STARTS = 10


def chosen_effects(switches: Mapping[str, Any]) -> tuple[str, ...]:
    """The effects whose options are on, less those that another replaces."""
    on = [name for name in EFFECTS if flag(name, switches.get(name, False))]
    return tuple(name for name in on if not any(name in EFFECTS[other].replaces for other in on))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Hashable, so that it can sit in a model's static part. `fixed` is in the user's units."""

    ar_order: int
    interaction_order: int
    mean: str
    kernel: Kernel
    orthogonal: bool
    effects: tuple[str, ...]
    method: str
    rank: int | None
    starts: int | None
    max_iterations: int
    nugget: bool = False
    initial: int | str = 0
    absorbing: int | None = None
    steps: int = 0  # of the series that were fitted
    drop: Sequence[str] = ()
    fixed: tuple[tuple[str, Any], ...] = ()

    def __post_init__(self) -> None:
        instance("kernel", self.kernel, Kernel, "jbgp.PowerExponential(power=2.0) or jbgp.Matern(nu=2.5)")
        checked = {
            "ar_order": count("ar_order", self.ar_order, 0),
            "interaction_order": count("interaction_order", self.interaction_order, 0),
            "mean": choice("mean", self.mean, ("linear", "constant")),
            "orthogonal": flag("orthogonal", self.orthogonal),
            "method": choice("method", self.method, ("pql", "laplace")),
            "rank": None if self.rank is None else count("rank", self.rank),
            "starts": None if self.starts is None else choice("starts", self.starts, range(1, MOST_STARTS + 1)),
            "max_iterations": count("max_iterations", self.max_iterations),
            "initial": choice("initial", self.initial, (0, 1, UNKNOWN)),
            "absorbing": choice("absorbing", self.absorbing, (None, 0, 1)),
            "steps": count("steps", self.steps, 0),
            "drop": (self.drop,) if isinstance(self.drop, str) else tuple(map(str, self.drop)),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def family(self) -> Family:
        orthogonal_to = self.mean if self.orthogonal else None
        effects = tuple(EFFECTS[name](self.kernel, orthogonal_to, self.steps, self.order) for name in self.effects)
        return Family(Transient(self.kernel, orthogonal_to, self.nugget), effects, self.effects)

    @property
    def order(self) -> int:
        """How many lags can act on the logit. Until a series is absorbed its past is constant, so then none can."""
        return max(self.ar_order, self.interaction_order) if self.absorbing is None else 0

    @property
    def laplace(self) -> bool:
        return self.method == "laplace"

    def for_series(self, shape: tuple[int, ...]) -> "Options":
        """Check against responses of shape (n, replicates, T), and record their length."""
        for name in ("ar_order", "interaction_order"):
            if (order := getattr(self, name)) >= shape[-1]:
                raise ValueError(
                    f"{name}={order} needs more than {order} steps, but Y has T={shape[-1]}. "
                    f"Set {name} to at most {shape[-1] - 1}, and check that time is Y's last axis."
                )
        for effect in self.family.effects:
            effect.check_steps(shape[-1])
        return dataclasses.replace(self, steps=shape[-1])

    def terms(self, input_names: Sequence[str]) -> Terms:
        ar_order, interaction_order = min(self.ar_order, self.order), min(self.interaction_order, self.order)
        full = Terms.full(len(input_names), ar_order, interaction_order, self.mean == "linear")
        names = full.names(input_names)
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"X has a column whose name makes two terms called {repeated[0]!r}. Rename it.")
        for name in self.drop:
            choice("drop", name, names)
        kept = tuple(pair for pair, name in zip(full.pairs, names, strict=True) if name not in self.drop)
        if not kept:
            raise ValueError("drop removes every term of the mean. Keep at least the intercept.")
        lags = {lag for _, lag in kept} | set(range(1 + self.order * self.family.self_ranked))
        lags = lags - {0} if self.absorbing is None else {1}
        return Terms(kept, Past(tuple(sorted(lags)), self.initial, self.absorbing))


def read_parameters(
    name: str,
    values: Any,
    sizes: Mapping[str, int | None],
    names: Sequence[str],
    columns: Axis,
    labels: Mapping[str, Sequence[str]],
) -> dict[str, Float[Array, "..."]]:
    """Check a mapping of parameter values. One number stands for every input's θ, and labelled ones are matched.

    `labels` are those of the parameters whose entries are not the inputs.
    """
    instance(name, values, Mapping, "a dict such as {'variance': 2.0}")
    checked = {}
    for key, value in values.items():
        if key not in sizes:
            raise ValueError(f"{name} has {key!r}, which this model lacks. Choose from {list(sizes)}.")
        shape, xp = () if sizes[key] is None else (sizes[key],), namespace(value)
        entries = (labels[key], Axis(labels[key])) if key in labels else (names, columns)
        table = in_input_order(unpack(value, f"{name}[{key!r}]"), *entries, f"{name}[{key!r}]")
        try:
            array = xp.array(table.cells, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(f"{name}[{key!r}]={value!r} is not numeric. Pass numbers.") from None
        if array.shape != shape and (array.shape != () or key == "coef"):
            raise ValueError(f"{name}[{key!r}] has shape {array.shape}. Pass shape {shape}.")
        if not has_tracer(array) and not np.all(np.isfinite(array) & ((array > 0) | (key == "coef"))):
            kind = "finite" if key == "coef" else "positive, finite"
            raise ValueError(f"{name}[{key!r}]={value!r} is out of range. Pass {kind} values.")
        checked[key] = array + xp.zeros(shape)
    return checked


def with_fixed(options: Options, fixed: Any, nugget: Any, names: Sequence[str], columns: Axis) -> Options:
    """Fold the `fixed` and `nugget` arguments into the options. A nugget of 0 is no nugget."""
    instance("fixed", fixed := {} if fixed is None else fixed, Mapping, "a dict such as {'variance': 2.0}")
    fixed = dict(fixed)
    nugget = fixed.pop("nugget", nugget)
    estimated = nugget is True or (isinstance(nugget, str) and nugget == "estimate")
    if not estimated and nugget is not None:
        if isinstance(nugget, str) or np.ndim(nugget) or not 0 <= nugget < np.inf:
            raise ValueError(f"nugget={nugget!r} is not an option. Pass a variance >= 0, or 'estimate'.")
        if nugget > 0:
            fixed["nugget"] = nugget
    options = dataclasses.replace(options, nugget=estimated or "nugget" in fixed)
    values = read_parameters("fixed", fixed, options.family.sizes(len(names)), names, columns, options.family.labels)
    held = ((key, tuple(v.tolist()) if v.ndim else float(v)) for key, v in sorted(values.items()))
    return dataclasses.replace(options, fixed=tuple(held))
