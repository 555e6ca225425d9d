"""Round a number of sites up to one of a few, so that fits of nearly the same size share their compiled kernels."""

import numpy as np
from jaxtyping import Shaped

from jbgp._base.types import Array

_FINEST_STEP = 16
_COARSEST_STEP = 512


def padded_size(count: int) -> int:
    """There are eight sizes to each doubling, and more beyond a few thousand, where compiling is the lesser cost."""
    step = min(max(2 ** count.bit_length() // 16, _FINEST_STEP), _COARSEST_STEP)
    return -(-count // step) * step


def padded_by_copies(sites: Shaped[Array, "n d"]) -> Shaped[np.ndarray, "_ d"]:
    """The padding repeats the last site."""
    return np.asarray(sites)[np.minimum(np.arange(padded_size(len(sites))), len(sites) - 1)]


def padded_by_zeros(by_site: Shaped[Array, "T n *rest"]) -> Shaped[np.ndarray, "T _ *rest"]:
    """The padding has no trials, so it has no effect."""
    count = by_site.shape[1]
    return np.pad(by_site, [(0, 0), (0, padded_size(count) - count)] + [(0, 0)] * (by_site.ndim - 2))
