"""Effective sample sizes and R-hat for many cells, in bounded memory.

They are NumPyro's estimators. Most cells' sums end within a few lags, which are far cheaper than a whole spectrum.
"""

from typing import Any

# NumPyro imports this, and on JAX 0.12 that makes all compiled code stale. Done first, it costs no compilation.
import jax.extend  # noqa: F401
import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.optional import require
from jbgp._base.types import Array

_VALUES_AT_ONCE = 2**16
_FIRST_LAGS = 8
_LARGEST_RHAT = 1.05
_LEAST_ESS = 100


def has_mixed(ess: Float[Array, "*cells"], rhat: Float[Array, "*cells"]) -> bool:
    """Say whether every cell has a small R-hat and enough effective draws."""
    return bool(np.all(rhat <= _LARGEST_RHAT) and np.all(ess >= _LEAST_ESS))


def _variances(
    means: Float[np.ndarray, "cells chains"], squares: Float[np.ndarray, "cells chains"], draws: int
) -> tuple[Float[np.ndarray, " cells"], Float[np.ndarray, " cells"]]:
    """Give the variance within the chains and overall, from each chain's mean and its sum of squares about that."""
    overall = squares.mean(axis=1) / draws
    if means.shape[1] == 1:
        return overall, overall
    return overall * draws / (draws - 1), overall + means.var(axis=1, ddof=1)


def _products(centred: Float[np.ndarray, "cells chains draws"], lags: int) -> Float[np.ndarray, "cells {lags}"]:
    """Give the autocovariances at so many lags, averaged over the chains. Many lags come from a Fourier transform."""
    draws = centred.shape[2]
    if lags <= _FIRST_LAGS:
        sums = np.stack([np.vecdot(centred[..., lag:], centred[..., : draws - lag]) for lag in range(lags)], axis=2)
        return sums.mean(axis=1) / draws
    power = np.abs(np.fft.rfft(centred, 2 * draws)) ** 2
    return np.fft.irfft(power.mean(axis=1))[:, :lags] / draws


def _autocorrelation_time(
    products: Float[np.ndarray, "cells lags"], within: Float[np.ndarray, " cells"], overall: Float[np.ndarray, " cells"]
) -> tuple[Float[np.ndarray, " cells"], Bool[np.ndarray, " cells"]]:
    """Estimate the autocorrelation time by Geyer's initial monotone sequence, and say if that needs more lags."""
    correlation = 1 - (within[:, None] - products) / overall[:, None]
    correlation[:, 0] = 1
    pairs = correlation[:, :-1:2] + correlation[:, 1::2]
    later = np.minimum.accumulate(np.maximum(pairs[:, 1:], 0), axis=1)
    return 2 * (pairs[:, 0] + later.sum(axis=1)) - 1, np.asarray((later > 0).all(axis=1))


def _split_rhat(centred: Float[np.ndarray, "cells chains draws"], means: Float[np.ndarray, "cells chains"]) -> Array:
    """Give R-hat with each half of a chain taken as a chain, so that a trend within one shows."""
    half = centred.shape[2] // 2
    halves = centred[..., :half], centred[..., -half:]
    offsets = np.hstack([part.mean(axis=2) for part in halves])
    squares = np.hstack([np.vecdot(part, part) for part in halves]) - half * offsets**2
    within, overall = _variances(offsets + np.tile(means, 2), np.maximum(squares, 0), half)
    return np.sqrt(overall / within)


def _of_cells(cells: Float[np.ndarray, "cells chains draws"]) -> tuple[Array, Array]:
    """Give each cell's autocorrelation time and R-hat, overwriting its draws.

    A cell that never moves, as when p rounds to 1, counts as independent draws.
    """
    cells -= cells[:, :1, :1].copy()
    spread = np.maximum(cells.max(axis=(1, 2)), -cells.min(axis=(1, 2)))
    draws = cells.shape[2]
    cells /= np.where(spread > 0, spread, 1.0)[:, None, None]  # The squares of a tiny p would underflow.
    means = cells.mean(axis=2)
    cells -= means[..., None]
    within, overall = _variances(means, np.vecdot(cells, cells), draws)
    time, longer = _autocorrelation_time(_products(cells, min(draws, _FIRST_LAGS)), within, overall)
    if longer.any():
        time[longer] = _autocorrelation_time(_products(cells[longer], draws), within[longer], overall[longer])[0]
    return np.where(spread > 0, time, 1.0), np.where(spread > 0, _split_rhat(cells, means), 1.0)


def diagnose(draws: Float[Array, "chains draws *cells"]) -> tuple[Float[Array, "*cells"], Float[Array, "*cells"]]:
    """Give the effective sample size and the split R-hat of every cell."""
    flat = np.asarray(draws).reshape(*draws.shape[:2], -1)
    total = draws.shape[0] * draws.shape[1]
    width = max(1, _VALUES_AT_ONCE // total)
    parts = (flat[..., start : start + width].transpose(2, 0, 1) for start in range(0, flat.shape[2], width))
    with np.errstate(divide="ignore", invalid="ignore"):
        time, rhat = np.hstack([_of_cells(np.array(part, float, order="C")) for part in parts])
        # Antithetic chains can make the estimate negative or huge.
        ceiling = total * np.log10(max(total, 10))
        ess = np.where(time < 0, ceiling, np.minimum(np.nan_to_num(total / time, nan=1.0), ceiling))
    return ess.reshape(draws.shape[2:]), np.where(np.isnan(rhat), np.inf, rhat).reshape(draws.shape[2:])


def as_arviz(draws: dict[str, Any], dims: dict[str, list[str]], owner: str) -> Any:
    """Give ArviZ some named draws, for the method `to_arviz` of this `owner`."""
    arviz = require("arviz", f"{owner}.to_arviz")
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=draws, dims=dims)
    return arviz.from_dict({"posterior": draws}, dims=dims)
