"""The response for a simulator's real values: noise on a scale that the data choose, whatever their units."""

import dataclasses
import math
from typing import Self

import numpy as np

from jbgp._base.arithmetic import normal_grid
from jbgp._base.precision import namespace
from jbgp._base.types import Array, Elementwise
from jbgp._response.domains.reals import Reals
from jbgp._response.levels import Levelled
from jbgp._response.observed import Responses

_SCALES = ("identity", "root", "logarithm", "logit")
_LIMITS = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)
_DECADES = 1e-12  # An amount that is a smaller share of the largest is as good as 0.
_CLEARANCE = 1e-3  # If no run reaches a limit, paths keep from it by this share of the runs' least distance.
_LEAST_SPREAD = 1e-3  # in levels. A deterministic simulator would otherwise give its cells endless weight.
_GRAIN = 1e-6  # of levels. A density is the chance of so narrow an interval, over its width.
_NODES = 33
_LEAST_ZEROS = 20
_LARGEST_LOGARITHM = 40.0  # past the runs' centre, which keeps an amount finite


@dataclasses.dataclass(frozen=True)
class Real(Levelled):
    """A value's level is one of the `_SCALES` of it plus a `shift`, less a `centre`, and in multiples of `unit`."""

    scale: str = "identity"
    bounds: int = 0  # how many limits the values have, of 0 and then 1
    touches: bool = False  # whether an amount can lie on a limit, and not only near it
    shift: float = 0.0
    centre: float = 0.0
    unit: float = 1.0

    keywords = ("cumulative",)

    @property
    def domain(self) -> Reals:
        grain = float(np.diff(self.amount_at(np.array([0.0, _LEAST_SPREAD])))[0])
        return Reals(_LIMITS[self.bounds], grain, "lognormal" if self.scale == "logarithm" else "normal")

    def __str__(self) -> str:
        limits = ("", ", from 0 up", ", from 0 to 1")[self.bounds]
        of_y = "y" if self.scale == "identity" else f"the {self.scale} of y"
        return f"a normal for {of_y} in units of {self.unit:g}{self._traits()}{limits}"

    def within_limits_of(self, responses: Responses) -> Self:
        """A limit counts only if the values come nearer to it than they range. Otherwise their offset would matter."""
        values = responses.observed
        if not values.size or not 0 <= values.min() <= np.ptp(values):
            return self
        return dataclasses.replace(self, bounds=2 if 0 <= 1 - values.max() <= np.ptp(values) else 1)

    def scaled_to(self, amounts: Responses) -> Self:
        values = amounts.observed
        if not values.any():
            return self
        best = self
        if self.least_amount == 0:
            is_fraction = self.bounds == 2 and not self.direction
            distances = np.minimum(values, 1 - values) if is_fraction else values
            nearest = max(distances[distances > 0].min(initial=float(values.max())), _DECADES * values.max())
            touches = bool(distances.min() == 0)
            best = dataclasses.replace(self, touches=touches, shift=float(nearest * (0.5 if touches else _CLEARANCE)))
            scales = _SCALES if is_fraction else _SCALES[:-1]
            best = best._likeliest([dataclasses.replace(best, scale=scale) for scale in scales], amounts)
        centre = float(np.median(best.level(values)))
        return dataclasses.replace(
            best, centre=centre, unit=best._usual_unit(amounts), hurdle=best._has_hurdle(amounts)
        )

    def _has_hurdle(self, amounts: Responses) -> bool:
        """Any 0s at a limit are one, since the scale suits the other values. Elsewhere they must clearly pile up."""
        values = amounts.observed
        zeros = np.sum(values == 0)
        if self.least_amount == 0:
            return bool(zeros)
        _, repeats = np.unique(values[values != 0], return_counts=True)
        return bool(zeros >= max(_LEAST_ZEROS, 2 * repeats.max(initial=0)))

    def _within_scale(self, amount: Elementwise) -> Elementwise:
        """Give the amount plus the shift, where the scale is defined."""
        return namespace(amount).clip(amount, 0.0, 1.0 if self.scale == "logit" else None) + self.shift

    def _to_top(self, amount: Elementwise) -> Elementwise:
        """Give a fraction's distance from 1, plus the shift."""
        return self._within_scale(1 - amount)

    def level(self, value: Elementwise) -> Elementwise:
        xp = namespace(value)
        match self.scale:
            case "identity":
                scaled = value
            case "root":
                scaled = xp.sqrt(self._within_scale(value))
            case "logarithm":
                scaled = xp.log(self._within_scale(value))
            case _:
                scaled = xp.log(self._within_scale(value) / self._to_top(value))
        return (scaled - self.centre) / self.unit

    def amount_at(self, level: Elementwise) -> Elementwise:
        xp = namespace(level)
        scaled = self.centre + self.unit * level
        match self.scale:
            case "identity":
                return scaled
            case "root":
                return xp.maximum(scaled, 0.0) ** 2 - self.shift
            case "logarithm":
                return xp.exp(xp.minimum(scaled, self.centre + _LARGEST_LOGARITHM)) - self.shift
            case _:
                return (1 + 2 * self.shift) * xp.exp(-xp.logaddexp(0.0, -scaled)) - self.shift

    def log_slope(self, amount: Elementwise) -> Elementwise:
        xp = namespace(amount)
        match self.scale:
            case "identity":
                slope = xp.ones_like(amount)
            case "root":
                slope = 0.5 / xp.sqrt(self._within_scale(amount))
            case "logarithm":
                slope = 1 / self._within_scale(amount)
            case _:
                slope = 1 / self._within_scale(amount) + 1 / self._to_top(amount)
        return xp.log(slope) - math.log(self.unit)

    def first_eta(self, totals: Elementwise) -> Elementwise:
        return self.link(totals)

    def last_features(self, level: Elementwise, span: tuple[float, ...]) -> tuple[Elementwise, Elementwise]:
        lowest, highest, of_zero = self.level(np.array([*span, 0.0])).tolist()
        is_zero = namespace(level).maximum(1 - abs(level - of_zero), 0.0)
        return (level - lowest) / (highest - lowest), is_zero * (self.touches or self.hurdle)

    @property
    def _deviation(self) -> Elementwise:
        return self.spread + _LEAST_SPREAD

    def _levels_of(self, amount: Elementwise) -> tuple[Elementwise, Elementwise, Array]:
        return self.level(amount), np.array(_GRAIN), amount <= self.least_amount

    def _log_density_factor(self, amount: Elementwise) -> Elementwise:
        return self.log_slope(amount) - math.log(_GRAIN)

    def _rounded(self, amount: Elementwise, smooth: bool) -> Elementwise:
        clearance = 0.0 if self.touches or self.direction else self.shift
        return namespace(self, amount).clip(amount, self.least_amount + clearance, self._room - clearance)

    def _amount_moments(self, eta: Elementwise, deviation: Elementwise) -> tuple[Elementwise, Elementwise]:
        own = self.with_last_axis()
        scores, weights = normal_grid(_NODES)
        amounts = own._rounded(self.amount_at(own._level_at(scores, eta[..., None], deviation[..., None])), True)
        mean = amounts @ weights
        return mean, (amounts - mean[..., None]) ** 2 @ weights
