"""Effective sample sizes and R-hat for many cells, in bounded memory."""

# NumPyro imports this, and on JAX 0.12 that makes every compiled kernel stale. Done first, it costs no compilation.
import jax.extend  # noqa: F401
import numpy as np
from jaxtyping import Float

from jbgp._base.types import Array

_VALUES_AT_ONCE = 2**17
_LARGEST_RHAT = 1.05
_LEAST_ESS = 100


def has_mixed(ess: Float[Array, "*cells"], rhat: Float[Array, "*cells"]) -> bool:
    return bool(np.all(rhat <= _LARGEST_RHAT) and np.all(ess >= _LEAST_ESS))


def diagnose(draws: Float[Array, "chains draws *cells"]) -> tuple[Float[Array, "*cells"], Float[Array, "*cells"]]:
    """NumPyro's effective sample size and split R-hat.

    A cell that never moves, as when p rounds to 1, counts as independent draws.
    """
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    flat = draws.reshape(*draws.shape[:2], -1)
    total = draws.shape[0] * draws.shape[1]
    ess, rhat = np.full(flat.shape[-1], float(total)), np.ones(flat.shape[-1])
    width = max(1, _VALUES_AT_ONCE // total)
    for start in range(0, len(ess), width):
        # Each cell's draws are made contiguous for the Fourier transforms.
        cells = np.ascontiguousarray(flat[..., start : start + width].transpose(2, 0, 1))
        spread = np.ptp(cells, axis=(1, 2))
        if (moving := np.flatnonzero(spread > 0)).size:
            part = (cells[moving] / spread[moving, None, None]).transpose(1, 2, 0)
            with np.errstate(divide="ignore", invalid="ignore"):
                ess[start + moving], rhat[start + moving] = (effective_sample_size(part), split_gelman_rubin(part))
    # Antithetic chains can make the estimate negative or huge.
    ceiling = total * np.log10(max(total, 10))
    ess = np.where(ess < 0, ceiling, np.minimum(np.nan_to_num(ess, nan=1.0), ceiling))
    return ess.reshape(draws.shape[2:]), np.where(np.isnan(rhat), np.inf, rhat).reshape(draws.shape[2:])
