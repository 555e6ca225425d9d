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
        """log |I + W_t K|."""

    def solve(self, vectors: SiteColumns) -> SiteColumns:
        """Q_t times vectors."""

    def derivative(self, vectors: SiteColumns) -> tuple[Any, Float[Array, "T n"]]:
        """The gradient of Σ_t (log |I + W_t K| − tr V_t′K V_t) in the covariance's leaves, and diag Q_t."""

    def reduction(self) -> Float[Array, "T r r"]:
        """R_t such that the data lower the variance at features c by c′R_t c."""


class Covariance(Protocol):
    """K, as a pytree."""

    def multiply(self, vectors: SiteColumns) -> SiteColumns:
        """K times vectors."""

    def factor(self, weights: Float[Array, "T n"], placement: Placement) -> Blocks:
        """Factor every block, for positive weights."""

    def project(self, vectors: SiteColumns) -> Float[Array, "T r k"]:
        """Such that features c times the result give the cross-covariance times `vectors`."""

    def root(self, basis: Basis) -> tuple[Float[Array, "n r"], Float[Array, " n"] | None, Basis]:
        """Φ and D with K = ΦΦ′ + diag D, and the whitened basis that extends Φ to new inputs."""
