"""The options of a fit, checked."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jbgp._base.arguments import choice, count, flag, instance
from jbgp._data.categories import Levels
from jbgp._data.counts import best_root, count_range, level_unit
from jbgp._data.covariates import EXPOSURE
from jbgp._data.spread import SpreadBasis, SpreadSurface
from jbgp._data.terms import Terms
from jbgp._effects.dispersion import Dispersion
from jbgp._effects.evolving import Evolving
from jbgp._effects.family import Family
from jbgp._effects.history import CountHistorySurface, CountLagSurface, HistorySurface
from jbgp._effects.interface import Effect
from jbgp._effects.persistent import Persistent
from jbgp._effects.series import SeriesEffect
from jbgp._effects.transient import Transient
from jbgp._kernels.correlation import Kernel
from jbgp._memory.absorbing import Absorbing
from jbgp._memory.counts import CountHistory, CountLags
from jbgp._memory.history import History
from jbgp._memory.interface import UNKNOWN, Memory
from jbgp._memory.lags import Lags
from jbgp._response.binary import Binary
from jbgp._response.counts import Counts
from jbgp._response.interface import Response
from jbgp._response.observed import Responses
from jbgp._response.poisson import NegativeBinomial, Poisson
from jbgp._response.rounded import RoundedNormal

EFFECTS: dict[str, type[Effect]] = {
    "persistent": Persistent,
    "evolving": Evolving,
    "history": HistorySurface,
    "evolving_counts": CountLagSurface,
    "history_counts": CountHistorySurface,
}
"""Each effect under the name of its option, which also names its group in a saved file."""

FOR_COUNTS = "_counts"
"""This ends the name of a surface's form for counts."""

RESPONSES: dict[str, type[Response]] = {
    "binary": Binary,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "count": RoundedNormal,
}
MEMORIES: dict[str, type[Memory]] = {"lags": Lags, "history": History}
"""Each response and each memory, under the name that a saved file records."""

COUNT_MEMORIES: dict[str, type[CountLags]] = {"lags": CountLags, "history": CountHistory}
"""The memories that those names stand for if the response is a count."""

MOST_STARTS = 10


def chosen_effects(switches: Mapping[str, Any]) -> tuple[str, ...]:
    """List the effects whose options are on, without those that another one replaces."""
    on = [name for name in EFFECTS if flag(name, switches.get(name, False))]
    return tuple(name for name in on if not any(name in EFFECTS[other].replaces for other in on))


def _checked_initial(initial: Any, are_counts: bool) -> int | str:
    """Check the `initial` argument, which for counts may be any of them."""
    if are_counts and not isinstance(initial, str):
        return count("initial", initial, 0)
    return choice("initial", initial, (0, 1, UNKNOWN))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The choices that define a model. They are hashable, so that they can be the static part of its pytree.

    `fixed` is in the user's units, with None for a free entry.
    """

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
    response: str = "binary"
    memory: str = "lags"
    nugget: bool = False
    initial: int | str = 0
    absorbing: int | None = None
    steps: int = 0  # of the series that were fitted
    drop: Sequence[str] = ()
    fixed: tuple[tuple[str, Any], ...] = ()
    removed: Sequence[str] = ()  # the variances, held at 0, of effects that were asked for
    series_effect: bool = False
    covariates: Sequence[str] = ()
    levels: Levels = ()
    prior_scales: Sequence[tuple[str, float]] = ()
    preset: bool = False  # whether `fit_emulator` chose them
    restrained: str | None = None  # a variance in `fixed` that the fit itself held, because it overfitted
    upper: int | None = None
    count_range: Sequence[float] = (0.0, 1.0)  # round limits of the counts that were first fitted
    root: int = 2  # as in `RoundedNormal`
    unit: float = 1.0  # as in `RoundedNormal`

    def __post_init__(self) -> None:
        instance("kernel", self.kernel, Kernel, "jbgp.PowerExponential(power=2.0) or jbgp.Matern(nu=2.5)")
        are_counts = RESPONSES[choice("response", self.response, list(RESPONSES))].is_count
        checked = {
            "ar_order": count("ar_order", self.ar_order, 0),
            "interaction_order": count("interaction_order", self.interaction_order, 0),
            "mean": choice("mean", self.mean, ("linear", "constant")),
            "orthogonal": flag("orthogonal", self.orthogonal),
            "method": choice("method", self.method, ("pql", "laplace", "bayes", "variational")),
            "memory": choice("memory", self.memory, list(COUNT_MEMORIES if are_counts else MEMORIES)),
            "rank": None if self.rank is None else count("rank", self.rank),
            "starts": None if self.starts is None else choice("starts", self.starts, range(1, MOST_STARTS + 1)),
            "max_iterations": count("max_iterations", self.max_iterations),
            "initial": _checked_initial(self.initial, are_counts),
            "absorbing": choice("absorbing", self.absorbing, (None, *RESPONSES[self.response].may_absorb)),
            "upper": None if self.upper is None else count("upper", self.upper),
            "count_range": tuple(map(float, self.count_range)),
            "root": count("root", self.root),
            "steps": count("steps", self.steps, 0),
            "drop": (self.drop,) if isinstance(self.drop, str) else tuple(map(str, self.drop)),
            "removed": tuple(map(str, self.removed)),
            "series_effect": flag("series_effect", self.series_effect),
            "preset": flag("preset", self.preset),
            "restrained": choice("restrained", self.restrained, (None, *dict(self.fixed))),
            "covariates": tuple(map(str, self.covariates)),
            "levels": tuple(tuple(map(str, own)) for own in self.levels),
            "prior_scales": tuple((str(name), float(scale)) for name, scale in self.prior_scales),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check_combinations()

    def _check_combinations(self) -> None:
        """Refuse options that make no sense together."""
        if self.upper is not None and self.response != "count":
            raise ValueError(f"upper is a limit that response={self.response!r} cannot have. Use response='count'.")
        if EXPOSURE in self.covariates and not issubclass(RESPONSES[self.response], Poisson):
            raise ValueError(
                f"exposure needs a log link, which response={self.response!r} lacks. Use response='negative_binomial' "
                "or 'poisson', or pass it in covariates=."
            )
        if self.response == "count" and self.method != "variational":
            raise ValueError(
                f"method={self.method!r} cannot fit response='count', whose spread is estimated from the variational "
                "bound. Use method='variational', or response='negative_binomial'."
            )
        if self.memory == "history" and self.initial == UNKNOWN:
            raise ValueError(
                "memory='history' summarises a series from its start, which initial='unknown' says was not seen. "
                "Use memory='lags' with evolving=True; or pass initial=0 or 1, to count from the first step."
            )

    @property
    def family(self) -> Family:
        """The components of the latent sum."""
        orthogonal_to = self.mean if self.orthogonal else None
        levels = tuple(map(len, self.levels))
        past_names = () if self.past_is_constant else self.whole_memory.names
        effects = tuple(
            EFFECTS[name](self.kernel, orthogonal_to, self.steps, past_names, self._past_span, levels=levels)
            for name in self.effects
        )
        is_removed = ("variance", 0) in self.fixed
        transient = Transient(self.kernel, orthogonal_to, self.nugget, is_removed, levels=levels)
        family = Family(transient, effects, self.effects, SeriesEffect() if self.series_effect else None)
        under_priors = family.needs_priors or self.bayes
        return dataclasses.replace(
            family,
            under_priors=under_priors,
            variational=self.method == "variational",
            dispersion=Dispersion() if self.response == "negative_binomial" else None,
        )

    @property
    def bare_response(self) -> Response:
        """The response, without any spread."""
        if self.response == "count":
            return RoundedNormal(self.root, self.unit, self.upper)
        return RESPONSES[self.response]()

    @property
    def past_is_constant(self) -> bool:
        """Whether a series has the same past until it is absorbed, as a binary one does."""
        return self.absorbing is not None and not self.bare_response.is_count

    @property
    def _past_span(self) -> float:
        """About how far a feature of the past ranges."""
        response = self.bare_response
        return float(np.ptp(response.level(np.array(self.count_range)))) if isinstance(response, Counts) else 1.0

    @property
    def _spread(self) -> SpreadBasis | None:
        """The features of the response's spread, if it has one."""
        response = self.bare_response
        if isinstance(response, RoundedNormal):
            return SpreadSurface(response, self.steps, tuple(self.count_range))
        return SpreadBasis() if isinstance(response, NegativeBinomial) else None

    @property
    def whole_memory(self) -> Memory:
        """The memory that was asked for, before `terms` narrows it to what the model reads."""
        response = self.bare_response
        if isinstance(response, Counts):
            usual = sum(self.count_range) // 2 if self.initial == UNKNOWN else 0.0
            order = self.order if self.absorbing is None else max(self.order, 1)
            return COUNT_MEMORIES[self.memory](response, order, self.initial, self.absorbing, usual=usual)
        if self.absorbing is not None:
            return Absorbing(response, initial=self.initial, absorbing=self.absorbing)
        return MEMORIES[self.memory](response, self.order, self.initial)

    @property
    def order(self) -> int:
        """How many features of the past the mean may read."""
        return 0 if self.past_is_constant else max(self.ar_order, self.interaction_order)

    @property
    def laplace(self) -> bool:
        return self.method == "laplace"

    @property
    def bayes(self) -> bool:
        return self.method == "bayes"

    def holding(self, values: Mapping[str, Any]) -> "Options":
        """Give the options that also hold these parameters, whose values have the form of those in `fixed`."""
        return dataclasses.replace(self, fixed=tuple(sorted({**dict(self.fixed), **values}.items())))

    def without_transient(self, dimension: int) -> "Options":
        """Give the options of the same model with Z_t removed, as `fixed={"variance": 0}` does."""
        return self.holding({"variance": 0.0, "theta": (np.inf,) * dimension})

    @property
    def has_objective(self) -> bool:
        """Whether the search minimises a function. PQL's gradient is that of none."""
        return self.method != "pql" or self.family.under_priors

    def check_orders(self, steps: int) -> None:
        """Refuse lags that reach further back than series of so many steps do."""
        for name in ("ar_order", "interaction_order"):
            order = getattr(self, name)
            if order >= steps:
                raise ValueError(
                    f"{name}={order} needs more than {order} steps, but Y has T={steps}. "
                    f"Set {name} to at most {steps - 1}, and check that time is Y's last axis."
                )

    def for_series(self, shape: tuple[int, ...]) -> "Options":
        """Check the options against responses of shape (n, replicates, T), and record their length."""
        self.check_orders(shape[-1])
        for effect in self.family.effects:
            effect.check_steps(shape[-1])
        if self.series_effect and shape[-1] == 1:
            raise ValueError(
                "series_effect=True needs at least 2 steps, but Y has T=1. For counts, use nugget='estimate' instead."
            )
        return dataclasses.replace(self, steps=shape[-1])

    def for_counts(self, responses: Responses) -> "Options":
        """Record the scale of these responses, if they are counts."""
        options = dataclasses.replace(self, count_range=count_range(responses)) if self.bare_response.is_count else self
        if self.response != "count":
            return options
        root = best_root(responses)
        return dataclasses.replace(options, root=root, unit=level_unit(responses, root))

    def terms(self, input_names: Sequence[str]) -> Terms:
        """List the terms of the mean, less those that were dropped, with a memory that holds just what is read."""
        memory = self.whole_memory
        full = Terms.full(
            dimension=len(input_names),
            ar_order=min(self.ar_order, self.order),
            interaction_order=min(self.interaction_order, self.order),
            linear=self.mean == "linear",
            memory=memory,
            levels=self.levels,
            covariates=self.covariates,
        )
        names = full.names(input_names)
        repeated = [name for name in names if names.count(name) > 1]
        if repeated:
            source = "covariates has a key" if repeated[0] in self.covariates else "X has a column"
            raise ValueError(f"{source} whose name makes two terms called {repeated[0]!r}. Rename it.")
        groups = full.groups(input_names)
        dropped = [name for group in self.drop for name in groups[choice("drop", group, list(groups))]]
        kept = tuple(pair for pair, name in zip(full.pairs, names, strict=True) if name not in dropped)
        if not kept:
            raise ValueError("drop removes every term of the mean. Keep at least the intercept.")
        read = {feature for _, feature in kept if feature}
        if any(effect.reads_past for effect in self.family.effects):
            read = set(range(1, memory.size + 1))
        return dataclasses.replace(
            full, pairs=kept, memory=memory.narrowed(read), series_effect=self.series_effect, spread=self._spread
        )
