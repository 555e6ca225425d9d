"""Start a chain from given values of p or of the coefficients."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jbgp._base.types import Array, Count
from jbgp._response.interface import Response
from jbgp._sampling.gibbs import Chain
from jbgp._sampling.hamiltonian import Point
from jbgp._sampling.readout import Readout
from jbgp._sampling.target import Target

_MISMATCH = 0.03  # on the scale of η
_MARGIN = 1e-6  # p is kept this far inside its range, where the link is finite.
_NEWTON_STEPS = 3


def _eta_of(p: Float[Array, "rows T"], response: Response) -> Float[Array, "rows T"]:
    """Give the η of these means."""
    lowest, highest = response.domain.limits
    return response.link(jnp.clip(p, lowest + _MARGIN, highest - _MARGIN))


def start_near(
    chain: Chain, target: Target, readout: Readout, p: Float[Array, "rows T"] | None, beta: Float[Array, " m"] | None
) -> Chain:
    """Move a chain to these scaled coefficients, and as near to `p` as is plausible.

    A smooth GP cannot take arbitrary values. So its coordinates x minimise |x|² + |η(x) − η(p)|² / s² for a small s, by
    the Gauss–Newton method.
    """
    blocks = chain.blocks.position
    free = chain.shared
    held = chain.shared[:0]
    if beta is not None:
        count = len(beta)
        # The root is upper triangular, so its last coordinates alone move the coefficients.
        held = jax.scipy.linalg.solve_triangular(target.shared_root[-count:, -count:], beta - target.shared[-count:])
        free = free[:-count]
    if p is not None:
        start, unravel = ravel_pytree((blocks, free))

        def misfit(x: Float[jax.Array, " size"]) -> Float[Array, "rows T"]:
            position, shared = unravel(x)
            drawn = readout.draw(target, position, jnp.concatenate([shared, held]), chain.series)[0]
            return (_eta_of(drawn, target.problem.response) - _eta_of(p, target.problem.response)) / _MISMATCH

        def improve(_: Count, x: Float[jax.Array, " size"]) -> Float[jax.Array, " size"]:
            residual, forward = jax.linearize(misfit, x)
            backward = jax.vjp(misfit, x)[1]
            gradient = x + backward(residual)[0]
            return x - jax.scipy.sparse.linalg.cg(lambda v: v + backward(forward(v))[0], gradient, maxiter=100)[0]

        blocks, free = unravel(lax.fori_loop(0, _NEWTON_STEPS, improve, jnp.zeros_like(start)))
    return chain._replace(blocks=Point.at(blocks), shared=jnp.concatenate([free, held]))
