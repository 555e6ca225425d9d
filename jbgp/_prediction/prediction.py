"""What filtering gives: a mixture of normals for η, and the distribution of the mean response that follows from it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jbgp._base.arguments import probability
from jbgp._base.arithmetic import smooth_root
from jbgp._base.precision import has_tracer, namespace, run, special_functions
from jbgp._base.pytree import pytree, static
from jbgp._base.table import to_frame
from jbgp._base.text import first_wrong
from jbgp._base.types import Array, Data
from jbgp._data.containers import unpack_pair
from jbgp._prediction.chunks import map_rows
from jbgp._response.binary import Binary
from jbgp._response.interface import Response
from jbgp._response.quantiles import QUANTILE_DRAWS, quantiles_of_mean, quantiles_of_value


def _describes_values(response: Response) -> bool:
    """Say whether a prediction is of this response itself. If it has two outcomes, it is of their probability."""
    return not response.domain.outcomes


@pytree
class Mixture:
    """A normal for η in each past and each scenario, with its weight.

    Where the scenarios are a grid, `blur` is the variance that closes the gaps between its nodes.
    """

    weight: Float[Array, " *#cells #pasts #draws"]
    mean: Float[Array, "*cells pasts draws"]
    variance: Float[Array, "*cells #pasts #draws"]
    response: Response  # with any spread that it has beside each normal
    blur: Float[Array, "*cells #pasts 1"] | None = None

    def blurred(self) -> "Mixture":
        """Give the mixture to take quantiles from, in which no variance is below the `blur`."""
        if self.blur is None:
            return self
        return Mixture(self.weight, self.mean, jnp.maximum(self.variance, self.blur), self.response)

    def quantiles(self, levels: Float[Array, " q"]) -> Float[Array, "rows steps q"]:
        """Give these quantiles in each cell: of the probability, or of the count."""
        _, steps, pasts, draws = self.mean.shape
        return map_rows(
            _quantiles, levels, self, 4 * steps * (pasts * draws + QUANTILE_DRAWS * _describes_values(self.response))
        )

    def log_chances(self, counts: Float[Array, "rows steps"]) -> Float[Array, "rows steps"]:
        """Give the log probability of these counts."""
        return run(_log_chances, self, counts)

    def of_row(self, row: int) -> "Mixture":
        """Keep one row, with its axis."""
        return jax.tree.map(lambda leaf: leaf[row : row + 1], self)


def stabilised(values: Float[Array, "*cells"], limits: tuple[float, float]) -> Float[Array, "*cells"]:
    """Take a mean that has one of its `limits` to its root, and one with both to an angle. Errors are evener there."""
    lowest, highest = limits
    if lowest == -np.inf:
        return values
    if highest == np.inf:
        return smooth_root(values)
    return jnp.arctan2(smooth_root(values), smooth_root(highest - values))


@pytree
class Band:
    """A normal distribution for a curve, on the scale that `stabilised` gives."""

    mean: Float[Array, "rows steps"]
    variance: Float[Array, "rows steps"]
    limits: tuple[float, float] = static()
    quantity: str = static()  # its name

    def quantiles(self, levels: Float[Array, " q"]) -> Float[Array, "rows steps q"]:
        """Give these quantiles of the curve in each cell."""
        xp = namespace(self, levels)
        deviation = xp.sqrt(self.variance + xp.finfo(self.variance.dtype).tiny)
        at = self.mean[..., None] + deviation[..., None] * special_functions(levels).ndtri(levels)
        lowest, highest = self.limits
        if lowest == -np.inf:
            return at
        return xp.maximum(at, 0.0) ** 2 if highest == np.inf else highest * xp.sin(xp.clip(at, 0.0, np.pi / 2)) ** 2

    def of_row(self, row: int) -> "Band":
        """Keep one row, with its axis."""
        return jax.tree.map(lambda leaf: leaf[row : row + 1], self)


@pytree
class Deferred:
    """A mixture too large to keep or to fetch. `build(source, rows)` makes it again on the device, in chunks."""

    rows: Any
    source: Any = static()
    build: Callable[[Any, Any], Mixture] = static()
    numbers_per_row: int = static()
    response: Response = static()  # without any spread

    def quantiles(self, levels: Float[Array, " q"]) -> Float[Array, "rows steps q"]:
        """Give what `Mixture.quantiles` would, without ever holding the whole mixture."""
        return map_rows(
            _deferred_quantiles, (self.source, levels), self.rows, 2 * self.numbers_per_row, build=self.build
        )

    def log_chances(self, counts: Float[Array, "rows steps"]) -> Float[Array, "rows steps"]:
        """Give what `Mixture.log_chances` would, in the same way."""
        return map_rows(_deferred_log_chances, self.source, (self.rows, counts), self.numbers_per_row, build=self.build)

    def of_row(self, row: int) -> Mixture:
        """Build the mixture of one row."""
        return run(self.build, self.source, jax.tree.map(lambda leaf: leaf[row : row + 1], self.rows))


@functools.partial(jax.jit, static_argnames="build")
def _deferred_quantiles(
    common: tuple[Any, Float[Array, " q"]], rows: Any, build: Callable[[Any, Any], Mixture]
) -> Float[Array, "rows steps q"]:
    """Build the mixture of some rows and take its quantiles, in one compiled call."""
    source, levels = common
    return _quantiles(levels, build(source, rows))


@functools.partial(jax.jit, static_argnames="build")
def _deferred_log_chances(
    source: Any, rows: tuple[Any, Float[Array, "rows steps"]], build: Callable[[Any, Any], Mixture]
) -> Float[Array, "rows steps"]:
    """Build the mixture of some rows and score their counts, in one compiled call."""
    own, counts = rows
    return _log_chances(build(source, own), counts)


@jax.jit
def _log_chances(mixture: Mixture, counts: Float[Array, "rows steps"]) -> Float[Array, "rows steps"]:
    """Sum each count's probability over the pasts and scenarios of its cell."""
    logs = mixture.response.evidence(counts[..., None, None], mixture.mean, mixture.variance).log_chance
    return jax.nn.logsumexp(logs + jnp.log(jnp.maximum(mixture.weight, jnp.finfo(logs.dtype).tiny)), axis=(-2, -1))


@jax.jit
def _quantiles(levels: Float[Array, " q"], mixture: Mixture) -> Float[Array, "rows steps q"]:
    """Take quantiles over all the pasts and scenarios of each cell."""
    parts = mixture.response, mixture.weight, mixture.mean, mixture.variance
    shape = jnp.broadcast_shapes(*(part.shape for part in jax.tree.leaves(parts)))
    response, *flat = jax.tree.map(lambda part: jnp.broadcast_to(part, shape).reshape(*shape[:-2], -1), parts)
    inside = (quantiles_of_value if _describes_values(response) else quantiles_of_mean)(response, levels, *flat)
    lowest, highest = response.domain.limits
    return jnp.where(levels <= 0, lowest, jnp.where(levels >= 1, highest, inside))


@pytree
class Prediction:
    """What `predict` and `predict_curve` return: a distribution at each new input and step.

    For a binary model it is that of the probability p. Otherwise `predict` gives that of the response itself,
    and `predict_curve` that of the curve.

    Attributes:
        mean: Its mean, (n_new, steps). That of p is also the probability that y is 1.
        variance: Its variance, (n_new, steps).
    """

    mean: Float[Array, "*cells"]
    variance: Float[Array, "*cells"]
    _mixture: Mixture | Deferred | Band

    def quantile(self, q: ArrayLike) -> Float[Array, "..."]:
        """Give the `q` quantile, with shape (n_new, steps). Several levels add a leading axis."""
        xp = namespace(self, q)
        levels = xp.asarray(probability("q", q, closed=True))
        found = self._mixture.quantiles(levels.reshape(-1))
        return namespace(found).moveaxis(found, -1, 0).reshape(levels.shape + self.mean.shape)

    def interval(self, level: float = 0.95) -> tuple[Float[Array, "*cells"], Float[Array, "*cells"]]:
        """Give the lower and upper ends of the central interval that has the probability `level`."""
        tail = (1 - probability("level", level)) / 2
        lower, upper = self.quantile(namespace(tail).stack([tail, 1 - tail]))
        return lower, upper

    def to_frame(self, level: float = 0.95, backend: str = "pandas") -> Any:
        """Make a `"pandas"` or `"polars"` frame of `row`, `step`, `mean`, `variance`, `lower` and `upper`."""
        names = ("row", "step", "mean", "variance", "lower", "upper")
        columns = (*np.indices(self.mean.shape), self.mean, self.variance, *self.interval(level))
        return to_frame({name: np.ravel(values) for name, values in zip(names, columns, strict=True)}, backend)

    def __repr__(self) -> str:
        return f"<jbgp.Prediction: mean and variance of shape {self.mean.shape}>"


def distribution_of(prediction: Prediction) -> Mixture | Deferred | Band:
    """Give what a prediction takes its quantiles from."""
    return prediction._mixture


def values_of(prediction: Prediction) -> Mixture | Deferred | None:
    """Give the distribution of the responses that a prediction is of, or None if it is of a probability or a curve."""
    mixture = distribution_of(prediction)
    return mixture if not isinstance(mixture, Band) and _describes_values(mixture.response) else None


def quantity_of(prediction: Prediction) -> str:
    """Name what a prediction is of."""
    mixture = distribution_of(prediction)
    return mixture.quantity if isinstance(mixture, Band) else mixture.response.domain.predicted


def prediction_of(mixture: Mixture) -> Prediction:
    """Combine the components' moments by the law of total variance, as in the paper's Theorem 4.4."""
    moments = mixture.response.moments(mixture.mean, mixture.variance)
    weight = jnp.broadcast_to(mixture.weight, moments.mean.shape)
    mean = jnp.einsum("...sj,...sj->...", weight, moments.mean)
    within = moments.variance + moments.noise if _describes_values(mixture.response) else moments.variance
    variance = jnp.einsum("...sj,...sj->...", weight, within + (moments.mean - mean[..., None, None]) ** 2)
    _, highest = mixture.response.domain.limits  # The weights can add up to just over 1.
    return Prediction(jnp.minimum(mean, highest), variance, mixture.blurred())


@jax.jit
def _logit_normal(mean: Float[Array, "*cells"], variance: Float[Array, "*cells"]) -> Prediction:
    """Treat each cell as a mixture of one normal."""
    flat = [part.reshape(-1, 1, 1, 1) for part in (mean, variance)]
    found = prediction_of(Mixture(jnp.ones_like(flat[0]), flat[0], flat[1], Binary()))
    return Prediction(found.mean.reshape(mean.shape), found.variance.reshape(mean.shape), distribution_of(found))


def logit_normal(mean: Data, variance: Data) -> Prediction:
    """Give the distribution of p when its logit is normal with this `mean` and `variance`, which broadcast.

    The result's mean and variance are the paper's κ and τ, right to 1e-8.
    """
    tables = unpack_pair(mean, variance, ("mean", "variance"))
    mean = tables[0].floats("mean")
    variance = tables[1].floats("variance")
    for name, values, least in (("mean", mean, -np.inf), ("variance", variance, 0.0)):
        is_wrong = False if has_tracer(values) else ~np.isfinite(values) | (values < least)
        if np.any(is_wrong):
            raise ValueError(
                f"{name} holds {first_wrong(values, is_wrong)}, but mean and variance must be finite, and variance at "
                "least 0. Check for NaN and signs."
            )
    return run(_logit_normal, *namespace(mean, variance).broadcast_arrays(mean, variance))
