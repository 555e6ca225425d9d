"""What a response provides. Fitting, sampling and prediction know nothing else of it.

To add one, subclass `Response` in a file of its own, and list it in `RESPONSES` in `_record/options.py`. Its `domain`
and its four abstract methods define it, and the rest follows from them by differentiation and quadrature. A response
overrides a derived method where it has a closed form, as `binary.py` does.

Throughout, η is the linear predictor, and μ is the mean of a response given η. Arguments broadcast.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jbgp._base.arithmetic import gauss_hermite, smooth_root
from jbgp._base.control import repeat_while
from jbgp._base.precision import namespace, run
from jbgp._base.types import Array, Elementwise, Flag
from jbgp._response.domains.interface import Domain
from jbgp._response.observed import Responses

Uniforms: TypeAlias = Float[Array, "*_ noise"]

_NODES = 12  # of the quadrature over a normal η, in which a log density is usually close to quadratic
_TILTED_NODES = 24
_MOST_NEWTON_STEPS = 100


class Moments(NamedTuple):
    """What is expected of a response when its η is normal."""

    mean: Elementwise  # E[μ]
    variance: Elementwise  # Var[μ]
    slope: Elementwise  # E[dμ/dη]
    noise: Elementwise  # E[Var(y | η)]

    @property
    def weight(self) -> Elementwise:
        """The precision with which one response measures its η."""
        return self.slope * (self.slope / jnp.maximum(self.noise, jnp.finfo(self.noise.dtype).tiny))


class Evidence(NamedTuple):
    """What one response says about a normal η. The moments are those of η's standard score, given the response."""

    log_chance: Elementwise
    mean: Elementwise
    variance: Elementwise


def derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Differentiate a function that treats each entry of its argument alone."""
    return lambda eta: jax.jvp(function, (eta,), (jnp.ones_like(eta),))[1]


def _score_and_weight(
    totals: Elementwise, trials: Elementwise, eta: Elementwise, response: "Response"
) -> tuple[Elementwise, Elementwise]:
    """Differentiate the log density twice."""
    score = derivative(functools.partial(response.log_density, totals, trials))
    return score(jnp.asarray(eta)), -derivative(score)(jnp.asarray(eta))


def quadrature(mean: Elementwise, variance: Elementwise) -> tuple[Float[Array, "*_ nodes"], Float[Array, " nodes"]]:
    """Give the Gauss–Hermite nodes of a normal η along a new last axis, and their weights."""
    nodes, weights = gauss_hermite(_NODES)
    return mean[..., None] + smooth_root(variance)[..., None] * nodes, weights


def _likeliest_score(response: "Response", value: Elementwise, mean: Elementwise, variance: Elementwise) -> Any:
    """Give the mode of a normal η's standard score given one response, by Newton's method, and the curvature there."""
    deviation = smooth_root(variance)
    one = jnp.ones(())

    def newton_step(z: Array) -> tuple[Array, Array]:
        score, weight = response.score_and_weight(value, one, mean + deviation * z)
        curvature = 1 + variance * weight
        return (deviation * score - z) / curvature, curvature

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, z, _ = state
        change, curvature = lax.stop_gradient(newton_step(z))
        is_far = jnp.any(change**2 * curvature > 1e-4)
        return count + 1, z + jnp.clip(change, -longest, longest), is_far

    def is_going(state: tuple[Any, ...]) -> Flag:
        return state[2] & (state[0] < _MOST_NEWTON_STEPS)

    longest = lax.stop_gradient(1 / deviation)  # Over a change of 1 in η the curvature is stable.
    own = response.first_eta(value)
    precision = response.score_and_weight(value, one, own)[1]
    start = lax.stop_gradient((own - mean) * deviation * precision / (1 + variance * precision))
    _, z, _ = repeat_while(is_going, improve, (0, start, jnp.array(True)), start)
    mode = z + newton_step(z)[0]  # This last step carries the derivative.
    return mode, newton_step(mode)[1]


@dataclasses.dataclass(frozen=True)
class Response(abc.ABC):
    """The distribution of a response given η. Its log density must be concave in η, and its mean must rise with η.

    `log_density`, `mean`, `link` and `level` are called on NumPy arrays as well as under a trace, so they use
    `namespace`.

    A response may have a second parameter, its `spread`, which broadcasts with η. That and any others that it has
    `by_cell` are its leaves as a pytree. A memory holds the response without them, and `Terms.response_at` gives the
    response of particular cells.

    If its series are cumulative, its `direction` is 1 or −1, and what it models is the *amount* by which each moves
    that way. Otherwise the amount is the response itself.
    """

    spread: Any = dataclasses.field(default=None, kw_only=True)
    base: Any = dataclasses.field(default=None, kw_only=True)  # the last response, if the series are cumulative
    direction: int = dataclasses.field(default=0, kw_only=True)
    hurdle: bool = dataclasses.field(default=False, kw_only=True)  # whether a 0 has a chance of its own, apart from η

    by_cell: ClassVar[tuple[str, ...]] = ("spread",)
    spread_form: ClassVar[str | None] = None  # "constant" or "varying", if it has a spread
    keywords: ClassVar[tuple[str, ...]] = ()  # those of `fit` that only some responses take

    def __init_subclass__(cls) -> None:
        def with_leaves(own: Response, leaves: Iterable[Any]) -> Response:
            return dataclasses.replace(own, **dict(zip(cls.by_cell, leaves, strict=True)))

        def flatten(own: Response) -> tuple[list[Any], Response]:
            return [getattr(own, name) for name in cls.by_cell], with_leaves(own, [None] * len(cls.by_cell))

        jax.tree_util.register_pytree_node(cls, flatten, with_leaves)

    @property
    @abc.abstractmethod
    def domain(self) -> Domain:
        """The values that it can take."""

    @abc.abstractmethod
    def log_density(self, totals: Elementwise, trials: Elementwise, eta: Elementwise) -> Elementwise:
        """Give the log probability of each cell's responses. It must be 0 for a cell with no trials."""

    @abc.abstractmethod
    def mean(self, eta: Elementwise) -> Elementwise:
        """Give μ. This is the inverse of the link."""

    @abc.abstractmethod
    def link(self, mean: Elementwise) -> Elementwise:
        """Give the η at which μ has this value."""

    @abc.abstractmethod
    def from_noise(self, eta: Elementwise, uniforms: Uniforms, smooth: bool) -> Elementwise:
        """Turn independent uniform numbers into a response. Random ones give a draw, and even ones give quantiles.

        A `smooth` response passes gradually from each whole number to the next, and has nearly the same distribution.
        """

    @property
    def noise_size(self) -> int:
        """How many uniform numbers decide one response."""
        return 1

    @property
    def least_amount(self) -> float:
        return 0.0 if self.direction else self.domain.limits[0]

    def level(self, value: Elementwise) -> Elementwise:
        """Put an amount on the scale of η. This is how a model sees those in a series' past."""
        return value

    def within_limits_of(self, responses: Responses) -> Self:
        """Give the response with any limits that it takes from the training data."""
        return self

    def scaled_to(self, amounts: Responses) -> Self:
        """Give the response with any scale that it takes from the training data's amounts."""
        return self

    def __str__(self) -> str:
        """Describe it for the summary of a fit. The default needs no mention."""
        return ""

    def with_spread(self, spread: Any) -> Self:
        """Give the same response with this spread."""
        return dataclasses.replace(self, spread=spread)

    def with_noise(self, sums: Mapping[str, Elementwise]) -> Self:
        """Give the same response with these sums of the features in `spread.py`. The spread's is its logarithm."""
        return dataclasses.replace(self, **{**sums, "spread": namespace(sums).exp(sums["spread"])})

    def with_last_axis(self) -> Self:
        """Give the response for an η that has one more axis at its end."""
        return jax.tree.map(lambda spread: spread[..., None], self)

    # Fitting and sampling read the following.

    def first_eta(self, totals: Elementwise) -> Elementwise:
        """Give an η for each cell at which it is safe to linearise the likelihood, before anything is known."""
        return self.link(totals + 0.5)

    def score_and_weight(
        self, totals: Elementwise, trials: Elementwise, eta: Elementwise
    ) -> tuple[Elementwise, Elementwise]:
        """Give the first derivative of the log density in η, and minus the second, which is the IWLS weight."""
        return run(_score_and_weight, totals, trials, eta, self)

    def expected_log_density(
        self, totals: Elementwise, trials: Elementwise, mean: Elementwise, variance: Elementwise
    ) -> Elementwise:
        """Give the mean of the log density over a normal η. It is called under a trace."""
        eta, weights = quadrature(mean, variance)
        return self.with_last_axis().log_density(totals[..., None], trials[..., None], eta) @ weights

    def expected_score_and_weight(
        self, totals: Elementwise, trials: Elementwise, mean: Elementwise, variance: Elementwise
    ) -> tuple[Elementwise, Elementwise]:
        """Give the means of the score and the weight over a normal η. It is called under a trace."""
        eta, weights = quadrature(mean, variance)
        score, weight = self.with_last_axis().score_and_weight(totals[..., None], trials[..., None], eta)
        return score @ weights, weight @ weights

    def total_log_density(
        self,
        totals: Float[Array, "rows n"],
        trials: Float[Array, "rows n"],
        eta: Float[Array, "rows n"],
        pooled: bool,
    ) -> Float[Array, " rows"]:
        """Sum the log density along each row. Unless the cells are `pooled`, none has more than one trial."""
        return self.log_density(totals, trials, eta) @ jnp.ones(eta.shape[1])

    def attenuation(self, variance: Elementwise) -> Elementwise:
        """Give the factor by which uncertainty of this variance about η flattens the mean's curve, if it does."""
        return namespace(variance).ones_like(variance)

    # Prediction reads the following, always under a trace.

    def moments(self, mean: Elementwise, variance: Elementwise) -> Moments:
        """Give the moments for a normal η."""
        eta, weights = quadrature(mean, variance)
        response = self.with_last_axis()
        mu = response.mean(eta)
        slope = derivative(response.mean)(eta)
        _, information = response.score_and_weight(mu, jnp.ones(()), eta)
        noise = slope**2 / jnp.maximum(information, jnp.finfo(eta.dtype).tiny)
        expected = mu @ weights
        return Moments(expected, (mu - expected[..., None]) ** 2 @ weights, slope @ weights, noise @ weights)

    def chance(self, value: Elementwise, mean: Elementwise, variance: Elementwise | None) -> Elementwise:
        """Give the probability that one response has this value, for a normal η. With no variance, η is known."""
        if variance is None:
            return jnp.exp(self.log_density(value, jnp.ones(()), mean))
        return jnp.exp(self.evidence(value, mean, variance).log_chance)

    def log_score(
        self, totals: Elementwise, trials: Elementwise, mean: Elementwise, variance: Elementwise
    ) -> Elementwise:
        """Give the log probability of each cell's responses, if each has its own draw of a normal η."""
        return jnp.where(trials > 0, self.evidence(totals, mean, variance).log_chance, 0.0)

    def evidence(self, value: Elementwise, mean: Elementwise, variance: Elementwise) -> Evidence:
        """Weigh one response that has this value against a normal η.

        The quadrature is centred on the likeliest η, since a precise response allows only a few.
        """
        centre, curvature = _likeliest_score(self, value, mean, variance)
        width = lax.rsqrt(curvature)
        nodes, weights = gauss_hermite(_TILTED_NODES)
        at = centre[..., None] + width[..., None] * nodes
        eta = mean[..., None] + smooth_root(variance)[..., None] * at
        fit = self.with_last_axis().log_density(value[..., None], jnp.ones(()), eta)
        logs = fit + (nodes**2 - at**2) / 2 + np.log(weights)
        shares = jax.nn.softmax(logs)
        shift = shares @ nodes
        return Evidence(
            log_chance=jnp.log(width) + jax.nn.logsumexp(logs, axis=-1),
            mean=centre + width * shift,
            variance=width**2 * (shares @ nodes**2 - shift**2),
        )
