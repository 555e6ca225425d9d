"""Round a number of sites up to one of a few, so that fits of nearly the same size share their compiled code."""

import numpy as np
from jaxtyping import Int, Shaped

from jbgp._base.types import Array

_FINEST_STEP = 16
_COARSEST_STEP = 512


def padded_size(count: int) -> int:
    """Round up. There are eight sizes to each doubling, and more beyond a few thousand, where compiling costs less."""
    step = min(max(2 ** count.bit_length() // 16, _FINEST_STEP), _COARSEST_STEP)
    return -(-count // step) * step


def padded_places(count: int) -> Int[np.ndarray, " _"]:
    """List so many places, and repeat the last up to such a size."""
    return np.minimum(np.arange(padded_size(count)), count - 1)


def padded_by_copies(sites: Shaped[Array, "n d"]) -> Shaped[np.ndarray, "_ d"]:
    """Pad the sites to such a size by repeating the last one."""
    return np.asarray(sites)[padded_places(len(sites))]


def padded_by_zeros(by_site: Shaped[Array, "T n *rest"]) -> Shaped[np.ndarray, "T _ *rest"]:
    """Pad an array over the sites with zeros. Those sites then have no trials, so they have no effect."""
    count = by_site.shape[1]
    return np.pad(by_site, [(0, 0), (0, padded_size(count) - count)] + [(0, 0)] * (by_site.ndim - 2))
