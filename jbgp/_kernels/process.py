"""A Gaussian process on scaled inputs, and finite sets of features for it."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.arithmetic import squared_norm
from jbgp._base.padding import padded_by_copies
from jbgp._base.precision import namespace, run
from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array, Count, Flag, Scalar, Sites
from jbgp._kernels.correlation import Kernel, correlation, correlation_less_one
from jbgp._kernels.orthogonal import mean_features, quadrature_size

_FEW_NUMBERS = 2**20  # NumPy works through so many before JAX could compile anything.


@pytree
class Process:
    """A Gaussian process with a mean of 0.

    `orthogonal_to` names any mean that is projected out: "constant" or "linear".
    """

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
        """Give the features of the part that is projected out."""
        return mean_features(self.kernel, inputs, self.theta, self.orthogonal_to == "linear", self.levels)

    def covariance(self, left: Float[Array, "a d"], right: Float[Array, "b d"]) -> Float[Array, "a b"]:
        """Give the covariances between two sets of points."""
        matrix = correlation(self.kernel, left, right, self.theta, self.levels)
        if self.orthogonal_to is not None:
            removed = self._removed(left)
            matrix -= removed @ (removed if right is left else self._removed(right)).T
        return self.variance * matrix

    def less_one(self, left: Float[Array, "a d"], right: Float[Array, "b d"]) -> Float[Array, "a b"]:
        """Give the correlations less 1, before any orthogonal part is removed."""
        return correlation_less_one(self.kernel, left, right, self.theta, self.levels)

    def diagonal(self, inputs: Sites) -> Float[Array, " n"]:
        """Give the variance at each point."""
        if self.orthogonal_to is None:
            return namespace(self, inputs).full(len(inputs), self.variance)
        return self.variance * (1 - squared_norm(self._removed(inputs)))


@pytree
class Leftover:
    """The part of a process that its whitened `features` leave out, at some inputs."""

    process: Process
    inputs: Float[Array, "n d"]
    features: Float[Array, "n r"]
    variance: Float[Array, " n"]

    def column(self, index: Count) -> Float[Array, " n"]:
        """Give one column of its covariance, without forming the others."""
        whole = self.process.covariance(self.inputs, self.inputs[index][None])[:, 0]
        return whole - self.features @ self.features[index]

    def covariance(self) -> Float[Array, "n n"]:
        """Give its whole covariance matrix."""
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
        """Give δ at these inputs, and the part of their prior variance that `left` does not already hold."""
        process = basis.process
        covariances = process.covariance(inputs, basis.anchors)
        variance = process.diagonal(inputs)
        if process.orthogonal_to is not None:
            return covariances, variance
        here = process.less_one(inputs, basis.anchors)
        at_centre = process.less_one(0 * basis.anchors[:1], basis.anchors)
        change = process.variance * (here - at_centre)
        return jnp.where(self.centred, change, covariances), jnp.where(self.centred, 0, variance)


@pytree
class Basis:
    """A finite set of features for a process: its covariances with the `anchors`, times any `projection`.

    Anchors are also known as inducing points.
    """

    process: Process
    anchors: Float[Array, "r d"]
    projection: Float[Array, "r r"] | None
    rotated: Rotated | None = None  # of the projection

    def features(self, inputs: Sites) -> Float[Array, "n r"]:
        """Give the features at these inputs. In float32 they come from the rotated form."""
        rotated = self.rotated
        if rotated is not None and inputs.dtype == jnp.float32:
            return (rotated.at_centre + rotated.split(self, inputs)[0] @ rotated.matrix) @ rotated.axes.T
        covariance = self.process.covariance(inputs, self.anchors)
        return covariance if self.projection is None else covariance @ self.projection

    def leftover(self, inputs: Sites) -> Leftover:
        """Give what the features leave out at these inputs."""
        features = self.features(inputs)
        rotated = self.rotated
        if rotated is not None and inputs.dtype == jnp.float32:
            change, prior = rotated.split(self, inputs)
            change = change @ rotated.matrix
            variance = prior + rotated.left - 2 * change @ rotated.at_centre - squared_norm(change)
        else:
            variance = self.process.diagonal(inputs) - squared_norm(features)
        return Leftover(self.process, inputs, features, jnp.maximum(variance, 0.0))


def covariance_of_sums(
    covariance: Float[Array, "rows rows"], loading: Float[Array, "rows copies q"], groups: Float[Array, "g rows"]
) -> Float[Array, "g q g q"]:
    """Give the covariance of q weighted sums over each group of rows.

    The sums are of independent copies of a GP, which has this `covariance` between the rows. `loading` holds the
    weights.
    """
    by_row = covariance[:, None, :, None] * jnp.tensordot(loading, loading, (1, 1))
    return jnp.tensordot(jnp.tensordot(groups, by_row, 1), groups, (2, 1)).swapaxes(2, 3)


def jitter(process: Process, size: int, level: float = 1e-9) -> Scalar:
    """Give what to add to the diagonal of a covariance matrix of this size, so that it has a Cholesky factor."""
    return process.variance * max(level, 8 * size * float(jnp.finfo(process.theta.dtype).eps))


def covariance_on_host(process: Process, left: Float[Array, "a d"], right: Float[Array, "b d"]) -> Float[Array, "a b"]:
    """Give `process.covariance` for concrete arrays, and compile it only if NumPy cannot do it quickly."""
    if process.orthogonal_to is None and left.size * len(right) <= _FEW_NUMBERS:
        return process.covariance(left, right)
    with jax.ensure_compile_time_eval():  # A model may be loaded inside a user's jit.
        padded = (rows if len(rows) == 1 else padded_by_copies(rows) for rows in (left, right))
        return run(Process.covariance, process, *padded)[: len(left), : len(right)]


def diagonal_on_host(process: Process, inputs: Sites) -> Float[Array, " n"]:
    """Give `process.diagonal` for concrete arrays. Only an orthogonal process needs it compiled."""
    if process.orthogonal_to is None:
        return process.diagonal(inputs)
    return run(Process.diagonal, process, padded_by_copies(inputs))[: len(inputs)]
