"""What a response provides. Fitting, sampling and prediction know nothing else of it.

To add one, subclass `Response` in a file of its own, and list it in `RESPONSES` in `_record/options.py`. Its five
abstract methods define it, and the rest follows from them by differentiation and quadrature. A response overrides a
derived method where it has a closed form, as `binary.py` does.

Throughout, η is the linear predictor, and μ is the mean of a response given η. Arguments broadcast.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.arithmetic import gauss_hermite, smooth_root
from jbgp._base.precision import namespace, run
from jbgp._base.types import Array, Elementwise, Flag, Key, Scalar
from jbgp._response.normal_mixture import Parts, mixture_quantile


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


class Tally(NamedTuple):
    """The responses of each cell, as some `values` along a new first axis and the `counts` of each."""

    values: Float[Array, " outcomes *#cells"]
    counts: Float[Array, " outcomes *cells"]

    def log_score(self, chances: Float[Array, " outcomes *_"]) -> Float[Array, "..."]:
        """Give the log probability of each cell's responses, if the values have these predictive chances."""
        return jnp.sum(self.counts * jnp.log(jnp.maximum(chances, jnp.finfo(chances.dtype).tiny)), axis=0)


def _derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Differentiate a function that treats each entry of its argument alone."""
    return lambda eta: jax.jvp(function, (eta,), (jnp.ones_like(eta),))[1]


def _derivatives(
    totals: Elementwise, trials: Elementwise, eta: Elementwise, response: "Response"
) -> tuple[Elementwise, Elementwise, Elementwise]:
    """Give the first three derivatives of the log density in η."""
    first = _derivative(functools.partial(response.log_density, totals, trials))
    second = _derivative(first)
    third = _derivative(second)
    eta = jnp.asarray(eta)
    return first(eta), second(eta), third(eta)


@dataclasses.dataclass(frozen=True)
class Response(abc.ABC):
    """The distribution of a response given η. Its log density must be concave in η, and its mean must rise with η.

    `log_density`, `mean` and `link` are called on NumPy arrays as well as under a trace, so they use `namespace`.

    A response may have a second parameter, its `spread`, which broadcasts with η. That is its one leaf as a pytree. A
    memory holds the response without it, and `Terms.response_at` gives the response of particular cells.
    """

    spread: Any = dataclasses.field(default=None, kw_only=True)

    is_count: ClassVar[bool] = False  # whether it is one of the `Counts`
    may_absorb: ClassVar[tuple[int, ...]] = ()  # the values that a model can take for states of no return
    quadrature_nodes: ClassVar[int] = 48
    outcome_count: ClassVar[int | None] = None  # k, if a response is always one of 0, 1, ..., k − 1

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls, lambda own: ([own.spread], own.with_spread(None)), lambda bare, leaves: bare.with_spread(*leaves)
        )

    @property
    @abc.abstractmethod
    def possible_values(self) -> str:
        """The values that it can take, in words, for an error message."""

    @property
    def mean_range(self) -> tuple[float, float]:
        """The limits of μ."""
        return -np.inf, np.inf

    @abc.abstractmethod
    def accepts(self, values: Float[Array, "*cells"]) -> Bool[Array, "*cells"]:
        """Mark the values that a response can take."""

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
    def draw(self, key: Key, eta: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
        """Draw one response for each η."""

    @property
    def is_binary(self) -> bool:
        """Whether it has two outcomes. Only then can a cell pool several responses, since their sum determines them."""
        return self.outcome_count == 2

    def recoding_advice(self, name: str, distinct: list[Any]) -> str:
        """Say what to do about the argument `name`, not all of whose `distinct` values are accepted."""
        return "Recode it, with NaN for missing"

    def with_spread(self, spread: Any) -> Self:
        """Give the same response with this spread."""
        return dataclasses.replace(self, spread=spread)

    def with_last_axis(self) -> Self:
        """Give the response for an η that has one more axis at its end."""
        return jax.tree.map(lambda spread: spread[..., None], self)

    def _quadrature(
        self, mean: Elementwise, variance: Elementwise
    ) -> tuple[Float[Array, "*_ nodes"], Float[Array, " nodes"]]:
        """Give the Gauss–Hermite nodes of a normal η along a new last axis, and their weights."""
        nodes, weights = gauss_hermite(self.quadrature_nodes)
        return mean[..., None] + smooth_root(variance)[..., None] * nodes, weights

    # Fitting and sampling read the following.

    def first_eta(self, totals: Elementwise) -> Elementwise:
        """Give an η for each cell at which it is safe to linearise the likelihood, before anything is known."""
        return namespace(totals).zeros_like(totals)

    def score_and_weight(
        self, totals: Elementwise, trials: Elementwise, eta: Elementwise
    ) -> tuple[Elementwise, Elementwise]:
        """Give the first derivative of the log density in η, and minus the second, which is the IWLS weight."""
        first, second, _ = run(_derivatives, totals, trials, eta, self)
        return first, -second

    def expected_log_density(
        self, totals: Elementwise, trials: Elementwise, mean: Elementwise, variance: Elementwise
    ) -> Elementwise:
        """Give the mean of the log density over a normal η. It is called under a trace."""
        eta, weights = self._quadrature(mean, variance)
        return self.with_last_axis().log_density(totals[..., None], trials[..., None], eta) @ weights

    def expected_score_and_weight(
        self, totals: Elementwise, trials: Elementwise, mean: Elementwise, variance: Elementwise
    ) -> tuple[Elementwise, Elementwise]:
        """Give the means of the score and the weight over a normal η. It is called under a trace."""
        eta, weights = self._quadrature(mean, variance)
        score, weight = self.with_last_axis().score_and_weight(totals[..., None], trials[..., None], eta)
        return score @ weights, weight @ weights

    def weight_slope(self, totals: Elementwise, trials: Elementwise, eta: Elementwise) -> Elementwise:
        """Give the derivative of the IWLS weight in η."""
        return -run(_derivatives, totals, trials, eta, self)[2]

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

    def is_separated(self, totals: Elementwise, trials: Elementwise, eta: Elementwise) -> Flag:
        """Say whether η predicts the responses so well that making it larger would always fit them better."""
        return np.False_

    # Prediction reads the following, always under a trace.

    def moments(self, mean: Elementwise, variance: Elementwise) -> Moments:
        """Give the moments for a normal η."""
        eta, weights = self._quadrature(mean, variance)
        mu = self.mean(eta)
        slope = _derivative(self.mean)(eta)
        _, information = self.score_and_weight(mu, jnp.ones(()), eta)
        noise = slope**2 / jnp.maximum(information, jnp.finfo(eta.dtype).tiny)
        expected = mu @ weights
        return Moments(expected, (mu - expected[..., None]) ** 2 @ weights, slope @ weights, noise @ weights)

    def chance(self, value: Elementwise, mean: Elementwise, variance: Elementwise | None) -> Elementwise:
        """Give the probability that one response has this value, for a normal η. With no variance, η is known."""
        if variance is None:
            return jnp.exp(self.log_density(value, jnp.ones(()), mean))
        eta, weights = self._quadrature(mean, variance)
        return self.chance(value[..., None], eta, None) @ weights

    def quantiles(
        self, levels: Float[Array, " q"], weight: Parts, mean: Parts, variance: Parts
    ) -> Float[Array, "*cells q"]:
        """Give quantiles of μ, where η is a mixture of normals along the last axis. The levels go one at a time."""
        lowest, highest = self.mean_range

        def at(level: Scalar) -> Float[Array, "*cells"]:
            inside = self.mean(mixture_quantile(level, weight, mean, variance))
            return jnp.where(level <= 0, lowest, jnp.where(level >= 1, highest, inside))

        return jnp.moveaxis(jax.lax.map(at, levels), 0, -1)

    def outcomes(self, axes: int) -> Float[Array, " outcomes *ones"]:
        """List every value that a response can take, ahead of so many axes of length 1. They must be finitely many."""
        assert self.outcome_count is not None
        return jnp.arange(self.outcome_count, dtype=float).reshape(-1, *[1] * axes)

    def tally(self, totals: Float[Array, "*cells"], trials: Float[Array, "*cells"]) -> Tally:
        """Count each cell's responses by value. The values are the `outcomes` if those can be listed."""
        if self.outcome_count is None:
            return Tally(totals[None], trials[None])
        values = self.outcomes(totals.ndim)
        if self.is_binary:
            return Tally(values, jnp.stack([trials - totals, totals]))
        return Tally(values, trials * (totals == values))

    def link_of_chances(self, chances: Float[Array, " outcomes *cells"]) -> Float[Array, "*cells"]:
        """Give the η whose μ is the mean of a response that has these chances of the `outcomes`."""
        chances = chances + jnp.finfo(chances.dtype).eps
        return self.link(jnp.sum(self.outcomes(chances.ndim - 1) * chances, axis=0) / chances.sum(axis=0))
