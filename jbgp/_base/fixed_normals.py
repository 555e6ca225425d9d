"""Standard normal numbers that never change. They are made on the host, so a program holds them as constants.

A compiled generator would be a large part of a program, and would make the same numbers again at every call.
"""

import zlib

import numpy as np
from jaxtyping import Float, UInt32
from scipy.special import ndtri

_BITS = 23  # float32 holds so many exactly, so both precisions get the same nodes.
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA


def _threefry(key: UInt32[np.ndarray, "2"], counters: UInt32[np.ndarray, " n"]) -> UInt32[np.ndarray, "2 n"]:
    """Encrypt each pair (0, counter) by Threefry-2x32 (Salmon et al., 2011), which is JAX's generator."""
    keys = np.append(key, key[0] ^ key[1] ^ np.uint32(_PARITY))
    left = np.full_like(counters, keys[0])
    right = counters + keys[1]
    for injection in range(1, 6):
        for rotation in _ROTATIONS[(injection - 1) % 2]:
            left += right
            right = left ^ ((right << rotation) | (right >> (32 - rotation)))
        left += keys[injection % 3]
        right += keys[(injection + 1) % 3]
        right += injection
    return np.stack([left, right])


def fixed_normals(purpose: str, batch: int, count: int) -> Float[np.ndarray, " {count}"]:
    """Give so many normals. Those of each purpose and batch are independent, and a larger count extends a smaller."""
    seed = np.array([0, zlib.crc32(purpose.encode()) >> 1], np.uint32)
    key = _threefry(seed, np.array([batch], np.uint32))[:, 0]
    left, right = _threefry(key, np.arange(count, dtype=np.uint32))
    return ndtri((((left ^ right) >> (32 - _BITS)) + 0.5) / 2**_BITS)
