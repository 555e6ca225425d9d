"""What a solver provides.

Every time block has the same prior covariance K (n, n) and its own weights W_t. With
Q_t = (K + W_t⁻¹)⁻¹, fitting, sampling and prediction need nothing but these two interfaces.
"""

from typing import Any, Protocol

from jaxtyping import Float

from jbgp._base.types import Array, SiteColumns
from jbgp._kernels.process import Basis
from jbgp._solvers.placement import Placement


class Blocks(Protocol):
    """The factored blocks."""

    @property
    def log_determinant(self) -> Float[Array, " T"]:
        """The value of log |I + W_t K| for each block."""

    def solve(self, vectors: SiteColumns) -> SiteColumns:
        """Multiply each block's vectors by its Q_t."""

    def derivative(self, vectors: SiteColumns) -> tuple[Any, Float[Array, "T n"]]:
        """Give the gradient of Σ_t (log |I + W_t K| − tr V_t′K V_t) in the covariance's leaves, and diag Q_t."""

    def reduction(self) -> Float[Array, "T r r"]:
        """Give the matrices R_t such that the data lower Z_t's variance at features c by c′R_t c."""


class Covariance(Protocol):
    """The prior covariance K of one block, as a pytree."""

    def multiply(self, vectors: SiteColumns) -> SiteColumns:
        """Multiply each block's vectors by K."""

    def factor(self, weights: Float[Array, "T n"], placement: Placement) -> Blocks:
        """Factor every block, for positive weights."""

    def project(self, vectors: SiteColumns) -> Float[Array, "T r k"]:
        """Take vectors from the sites to the features.

        A new input's features times the result give its covariances with the sites times the vectors.
        """

    def root(self, basis: Basis) -> tuple[Float[Array, "n r"], Float[Array, " n"] | None, Basis]:
        """Give Φ and D with K = ΦΦ′ + diag D, and the whitened basis that extends Φ to new inputs."""
