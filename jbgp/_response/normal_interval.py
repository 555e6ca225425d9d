"""A standard normal that is known to lie in an interval, however narrow that is, or however far out."""

import math

from jbgp._base.precision import namespace, special_functions
from jbgp._base.types import Elementwise

_NARROW = 0.02  # Across an interval that is narrower, the log density changes so little that a series is exact.
_FAR_TAIL = 6.0  # Beyond so many standard deviations, this many terms of a continued fraction are right to 1e-10.
_FRACTION_TERMS = 12


def _log_normal_density(z: Elementwise) -> Elementwise:
    """Give that of a standard normal."""
    return -(z**2 + math.log(2 * math.pi)) / 2


def _below(end: Elementwise) -> tuple[Elementwise, Elementwise, Elementwise, Elementwise]:
    """Describe a standard normal that lies below this `end`.

    The result is the log chance of that, the distances of its mean from 0 and from the end, and its variance. Far in
    the tail the last two are tiny differences of large numbers, so they come from Laplace's continued fraction.
    """
    xp = namespace(end)
    is_far = end < -_FAR_TAIL
    depth = xp.where(is_far, -end, _FAR_TAIL)
    rest = 0.0
    for term in range(_FRACTION_TERMS, 1, -1):
        rest = term / (depth + rest)
    far_gap = 1 / (depth + rest)
    near = xp.where(is_far, 0.0, end)
    logarithm = xp.log(xp.where(is_far, depth + far_gap, special_functions(end).erfc(-near / math.sqrt(2)) / 2))
    distance = xp.where(is_far, depth + far_gap, xp.exp(_log_normal_density(near) - logarithm))
    gap = xp.where(is_far, far_gap, distance + near)
    log_chance = xp.where(is_far, _log_normal_density(depth) - logarithm, logarithm)
    return log_chance, distance, gap, xp.where(is_far, far_gap * (rest - far_gap), 1 - distance * gap)


def interval(near: Elementwise, width: Elementwise) -> tuple[Elementwise, Elementwise, Elementwise]:
    """Give the log probability that a standard normal lies in an interval, and its mean and variance there.

    The interval has this `width`, and reaches down from its upper end, `near`, which is the one nearer to 0. It is the
    tail below that end, less the tail below the other.
    """
    xp = namespace(near, width)
    middle = near - width / 2
    is_narrow = width * (1 + xp.abs(middle)) < 2 * _NARROW
    span = xp.where(is_narrow, 1.0, width)
    log_near, near_distance, near_gap, near_variance = _below(near)
    log_far, _, far_gap, far_variance = _below(near - span)
    apart = span + far_gap - near_gap  # the distance between the two tails' means
    # Far out, the two logarithms are too large to be subtracted.
    far_log_ratio = span * (near - span / 2) - xp.log1p(apart / xp.maximum(near_distance, 1.0))
    log_ratio = xp.where(near < -_FAR_TAIL, far_log_ratio, log_far - log_near)
    share = -xp.expm1(log_ratio)
    odds = xp.exp(log_ratio) / share
    variance = near_variance + odds * (near_variance - far_variance - apart**2 / share)
    flat_variance = width**2 / 12
    flat_log_chance = xp.log(width) + _log_normal_density(middle) + flat_variance * (middle**2 - 1) / 2
    return (
        xp.where(is_narrow, flat_log_chance, log_near + xp.log(share)),
        xp.where(is_narrow, middle * (1 - flat_variance), odds * apart - near_distance),
        xp.where(is_narrow, flat_variance, xp.clip(variance, 0.0, 1.0)),
    )
