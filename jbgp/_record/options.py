"""What a user asks of a fit, checked. `specification.py` adds what the data decide."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jbgp._base.arguments import choice, count, flag, instance
from jbgp._effects.evolving import Evolving
from jbgp._effects.history import HistorySurface
from jbgp._effects.interface import Effect
from jbgp._effects.persistent import Persistent
from jbgp._kernels.correlation import Kernel, PowerExponential
from jbgp._memory.memory import UNKNOWN
from jbgp._response.binary import Binary
from jbgp._response.domains.interface import Domain
from jbgp._response.interface import Response
from jbgp._response.poisson import NegativeBinomial, Poisson
from jbgp._response.real import Real
from jbgp._response.rounded import RoundedNormal

EFFECTS: dict[str, type[Effect]] = {"persistent": Persistent, "evolving": Evolving, "history": HistorySurface}
"""Each effect under the name of its option, which also names its group in a saved file."""
RESPONSES: dict[str, type[Response]] = {
    "binary": Binary,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "count": RoundedNormal,
    "real": Real,
}
"""Each response under the name of its option."""

MOST_STARTS = 10

Held: TypeAlias = tuple[tuple[str, Any], ...]
"""Values of parameters by name, in the user's units, with None for a free entry."""


def chosen_effects(switches: Mapping[str, Any]) -> tuple[str, ...]:
    """List the effects whose options are on, without those that another one replaces."""
    on = [name for name in EFFECTS if flag(name, switches.get(name, False))]
    return tuple(name for name in on if not any(name in EFFECTS[other].replaces for other in on))


def responses_taking(keyword: str) -> list[str]:
    """Name the responses that take this keyword of `fit`."""
    return [name for name, kind in RESPONSES.items() if keyword in kind.keywords]


def _names(names: Any) -> tuple[str, ...]:
    """Read an argument that has one name or several."""
    return (names,) if isinstance(names, str) else tuple(map(str, names))


def _checked_initial(initial: Any, domain: Domain) -> float | str:
    """Check the `initial` argument, which is one value that the response can take, or says that it is unknown."""
    if isinstance(initial, str) and initial == UNKNOWN:
        return UNKNOWN
    value = np.asarray(initial)
    is_one_number = value.ndim == 0 and value.dtype.kind in "biuf"
    if not is_one_number or not domain.accepts(value.astype(float)):
        raise ValueError(
            f"initial={initial!r} is not an option. Pass one value for all series. It takes {domain.words}, or "
            f"{UNKNOWN!r}."
        )
    return domain.floor(float(value))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `fit` that are not data, with their defaults. They are hashable, so that they can be static."""

    response: str = "binary"
    upper: int | None = None
    cumulative: bool = False
    ar_order: int = 0
    interaction_order: int = 0
    mean: str = "linear"
    kernel: Kernel = dataclasses.field(default_factory=PowerExponential)
    orthogonal: bool = False
    method: str = "pql"
    memory: str = "lags"
    initial: float | str = 0
    absorbing: int | None = None
    series_effect: bool = False
    rank: int | None = None
    drop: Sequence[str] = ()
    drivers: Sequence[str] = ()
    starts: int | None = None
    max_iterations: int = 200
    effects: tuple[str, ...] = ()
    nugget: bool = False
    fixed: Held = ()
    prior_scales: Sequence[tuple[str, float]] = ()

    def __post_init__(self) -> None:
        instance("kernel", self.kernel, Kernel, "jbgp.PowerExponential(power=2.0) or jbgp.Matern(nu=2.5)")
        response = RESPONSES[choice("response", self.response, list(RESPONSES))]()
        method = choice("method", self.method, ("pql", "laplace", "bayes", "variational"))
        needs_bound = self.memory == "history" or response.spread_form == "varying"
        checked = {
            "ar_order": count("ar_order", self.ar_order, 0),
            "interaction_order": count("interaction_order", self.interaction_order, 0),
            "mean": choice("mean", self.mean, ("linear", "constant")),
            "orthogonal": flag("orthogonal", self.orthogonal),
            "method": "variational" if method == "pql" and needs_bound else method,
            "memory": choice("memory", self.memory, ("lags", "history")),
            "rank": None if self.rank is None else count("rank", self.rank),
            "starts": None if self.starts is None else choice("starts", self.starts, range(1, MOST_STARTS + 1)),
            "max_iterations": count("max_iterations", self.max_iterations),
            "initial": _checked_initial(self.initial, response.domain),
            "cumulative": flag("cumulative", self.cumulative),
            "drivers": _names(self.drivers),
            "absorbing": choice("absorbing", self.absorbing, (None, *response.domain.may_absorb)),
            "upper": None if self.upper is None else count("upper", self.upper),
            "drop": _names(self.drop),
            "series_effect": flag("series_effect", self.series_effect),
            "prior_scales": tuple((str(name), float(scale)) for name, scale in self.prior_scales),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check_combinations(response)

    def _check_combinations(self, response: Response) -> None:
        """Refuse options that make no sense together."""
        for keyword, meaning in (("upper", "a limit"), ("cumulative", "a form")):
            if getattr(self, keyword) and keyword not in response.keywords:
                raise ValueError(
                    f"{keyword} is {meaning} that response={self.response!r} cannot have. Use "
                    f"response={responses_taking(keyword)[0]!r}."
                )
        if self.cumulative and (self.initial == UNKNOWN or self.absorbing is not None):
            raise ValueError("cumulative series need a known initial value, and have no absorbing one. Leave one out.")
        if response.spread_form == "varying" and self.method != "variational":
            raise ValueError(
                f"method={self.method!r} cannot fit response={self.response!r}, whose spread is estimated from the "
                "variational bound. Use method='variational', or response='negative_binomial'."
            )
        if self.memory == "history" and self.initial == UNKNOWN:
            raise ValueError(
                "memory='history' summarises a series from its start, which initial='unknown' says was not seen. "
                "Use memory='lags' with evolving=True; or pass initial=0 or 1, to count from the first step."
            )

    @property
    def laplace(self) -> bool:
        return self.method == "laplace"

    @property
    def bayes(self) -> bool:
        return self.method == "bayes"

    def bare_response(self) -> Response:
        """Make the response, before the data have given it any scale or spread."""
        limits: dict[str, Any] = {} if self.upper is None else {"upper": self.upper}
        return RESPONSES[self.response](**limits)

    def check_orders(self, steps: int) -> None:
        """Refuse lags that reach further back than series of so many steps do."""
        for name in ("ar_order", "interaction_order"):
            order = getattr(self, name)
            if order >= steps:
                raise ValueError(
                    f"{name}={order} needs more than {order} steps, but Y has T={steps}. "
                    f"Set {name} to at most {steps - 1}, and check that time is Y's last axis."
                )
