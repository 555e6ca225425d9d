"""A Gaussian process on scaled inputs, and finite sets of features for it."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.padding import padded_by_copies
from jbgp._base.precision import namespace, run
from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array, Count, Flag, Scalar, Sites
from jbgp._kernels.correlation import Kernel, correlation, correlation_less_one
from jbgp._kernels.orthogonal import mean_features, quadrature_size

_SMALL = 2**20


@pytree
class Process:
    """`orthogonal_to` is None, or the kind of mean that is projected out: "constant" or "linear"."""

    variance: Scalar
    theta: Float[Array, " d"]
    kernel: Kernel = static()
    orthogonal_to: str | None = static()
    levels: tuple[int, ...] = static(default=())  # as in `correlation.differences`

    @property
    def scratch(self) -> int:
        """How many numbers evaluating it holds for each input, beyond the covariances."""
        return quadrature_size(self.kernel, len(self.theta)) if self.orthogonal_to else 0

    def _removed(self, inputs: Sites) -> Float[Array, "n _"]:
        return mean_features(self.kernel, inputs, self.theta, self.orthogonal_to == "linear", self.levels)

    def covariance(self, left: Float[Array, "a d"], right: Float[Array, "b d"]) -> Float[Array, "a b"]:
        matrix = correlation(self.kernel, left, right, self.theta, self.levels)
        if self.orthogonal_to is not None:
            removed = self._removed(left)
            matrix -= removed @ (removed if right is left else self._removed(right)).T
        return self.variance * matrix

    def less_one(self, left: Float[Array, "a d"], right: Float[Array, "b d"]) -> Float[Array, "a b"]:
        """The correlation less 1, before any orthogonal part is removed."""
        return correlation_less_one(self.kernel, left, right, self.theta, self.levels)

    def diagonal(self, inputs: Sites) -> Float[Array, " n"]:
        if self.orthogonal_to is None:
            return namespace(self, inputs).full(len(inputs), self.variance)
        return self.variance * (1 - squared_norm(self._removed(inputs)))


@pytree
class Leftover:
    """What whitened features leave out of a process, at some inputs."""

    process: Process
    inputs: Float[Array, "n d"]
    features: Float[Array, "n r"]
    variance: Float[Array, " n"]

    def column(self, index: Count) -> Float[Array, " n"]:
        whole = self.process.covariance(self.inputs, self.inputs[index][None])[:, 0]
        return whole - self.features @ self.features[index]

    def covariance(self) -> Float[Array, "n n"]:
        return self.process.covariance(self.inputs, self.inputs) - self.features @ self.features.T


@pytree
class Rotated:
    """A matrix in the form that float32 can use. See `single_precision.py`.

    It acts along orthogonal `axes`, on δ: the covariances with the anchors, less those of the box's centre if
    `centred`. `at_centre` is its product with what was taken off, and `left` the variance that this leaves.
    """

    axes: Float[Array, "r r"]
    matrix: Float[Array, "*blocks r r"]
    centred: Flag
    at_centre: Float[Array, "*blocks r"]
    left: Float[Array, "*blocks"]

    def split(self, basis: "Basis", inputs: Sites) -> tuple[Float[Array, "n r"], Float[Array, " n"]]:
        """δ, and the prior variance that `left` does not already hold."""
        process = basis.process
        anchors = basis.anchors
        whole = process.covariance(inputs, anchors), process.diagonal(inputs)
        if process.orthogonal_to is not None:
            return whole
        here, centre = (process.less_one(x, anchors) for x in (inputs, 0 * anchors[:1]))
        return jnp.where(self.centred, process.variance * (here - centre), whole[0]), jnp.where(
            self.centred, 0, whole[1]
        )


@pytree
class Basis:
    """Features k(x, anchors) @ projection. With no projection they are the covariances themselves."""

    process: Process
    anchors: Float[Array, "r d"]
    projection: Float[Array, "r r"] | None
    rotated: Rotated | None = None  # of the projection

    def features(self, inputs: Sites) -> Float[Array, "n r"]:
        rotated = self.rotated
        if rotated is not None and inputs.dtype == jnp.float32:
            return (rotated.at_centre + rotated.split(self, inputs)[0] @ rotated.matrix) @ rotated.axes.T
        covariance = self.process.covariance(inputs, self.anchors)
        return covariance if self.projection is None else covariance @ self.projection

    def leftover(self, inputs: Sites) -> Leftover:
        features = self.features(inputs)
        rotated = self.rotated
        if rotated is not None and inputs.dtype == jnp.float32:
            change, prior = rotated.split(self, inputs)
            change = change @ rotated.matrix
            variance = prior + rotated.left - 2 * change @ rotated.at_centre - squared_norm(change)
        else:
            variance = self.process.diagonal(inputs) - squared_norm(features)
        return Leftover(self.process, inputs, features, jnp.maximum(variance, 0.0))


def squared_norm(rows: Float[Array, "*rows i"]) -> Float[Array, "*rows"]:
    return jnp.einsum("...i,...i->...", rows, rows)


def covariance_of_sums(
    covariance: Float[Array, "rows rows"], loading: Float[Array, "rows copies q"], groups: Float[Array, "g rows"]
) -> Float[Array, "g q g q"]:
    """Each of q sums over each group of rows weights independent copies of a GP by `loading`."""
    by_row = covariance[:, None, :, None] * jnp.tensordot(loading, loading, (1, 1))
    return jnp.tensordot(jnp.tensordot(groups, by_row, 1), groups, (2, 1)).swapaxes(2, 3)


def smooth_root(variance: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
    """A square root whose derivative is finite at 0, and below it by rounding."""
    return jnp.sqrt(jnp.maximum(variance, jnp.finfo(variance.dtype).eps ** 2))


def jitter(process: Process, size: int, level: float = 1e-9) -> Scalar:
    """What to add to the diagonal of a bare covariance matrix so that it has a Cholesky factor."""
    return process.variance * max(level, 8 * size * float(jnp.finfo(process.theta.dtype).eps))


def covariance_on_host(process: Process, left: Float[Array, "a d"], right: Float[Array, "b d"]) -> Float[Array, "a b"]:
    """For concrete arrays. NumPy finishes a small one long before a kernel could be compiled."""
    if process.orthogonal_to is None and left.size * len(right) <= _SMALL:
        return process.covariance(left, right)
    with jax.ensure_compile_time_eval():  # A model may be loaded inside a user's jit.
        padded = (rows if len(rows) == 1 else padded_by_copies(rows) for rows in (left, right))
        return run(Process.covariance, process, *padded)[: len(left), : len(right)]


def diagonal_on_host(process: Process, inputs: Sites) -> Float[Array, " n"]:
    if process.orthogonal_to is None:
        return process.diagonal(inputs)
    return run(Process.diagonal, process, padded_by_copies(inputs))[: len(inputs)]
