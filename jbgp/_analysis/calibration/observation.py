"""`jbgp.Observation`: how a field series comes from the simulator's."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpyro.distributions import Distribution

from jbgp._analysis.calibration.families import FAMILIES, FLIPPED, Family, family_of_function
from jbgp._base.arguments import choice, count
from jbgp._base.text import first_wrong
from jbgp._response.interface import Response
from jbgp._response.observed import Responses

SINCE_LAST = "since_last"
_ROUNDING = 0.011  # Shares that were typed to two decimals may miss 1 by so much.


def _check_parameter(name: str, value: Any, most: float) -> None:
    """Refuse a parameter that is neither a positive number up to `most`, nor a prior for one."""
    if isinstance(value, Distribution):
        if value.shape() != () or value.is_discrete:
            raise TypeError(f"{name} has a prior that is discrete or not scalar. Pass a continuous one of one number.")
        return
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "fiu" or not (0 < number <= most and np.isfinite(number)):
        limit = "" if most == np.inf else f" of at most {most:g}"
        raise ValueError(f"{name}={value!r} is not valid. Pass a positive number{limit}, or a NumPyro prior.")


def _read_delay(delay: Any) -> tuple[float, ...]:
    """Check the `delay` argument, and make its shares add up to exactly 1."""
    shares = np.asarray(delay)
    if shares.ndim != 1 or shares.dtype.kind not in "fiu" or not np.all(shares >= 0):
        raise ValueError(
            f"delay={delay!r} is not a list of shares. Pass those that are reported 0, 1, 2, ... steps later; for "
            "a delay of exactly two steps, that is [0, 0, 1]."
        )
    if not abs(shares.sum() - 1) <= _ROUNDING:
        raise ValueError(
            f"delay adds up to {shares.sum():g}, not to 1. Divide it by that, and pass what is reported as share=."
        )
    return tuple((shares / shares.sum()).tolist())


@dataclasses.dataclass(frozen=True)
class Observation:
    """How a field series is observed: each value is a noisy share of the simulator's, perhaps totalled and late.

    `share`, `size` and `sd` are numbers, or NumPyro priors under which `calibrate` estimates them.

    Args:
        noise: `"poisson"`, `"negative_binomial"`, `"binomial"`, `"normal"` or `"lognormal"`; or a function, which
            JAX can trace, from an array of expected values to a NumPyro distribution.
        share: The expected value is this share of the simulator's. For `"binomial"`, it is the chance of seeing
            each case.
        size: The negative binomial's, whose variance is mean + mean² / size. Left out, it is estimated.
        sd: The standard deviation of `"normal"` noise, or of the logarithm of `"lognormal"` noise. Left out, it is
            estimated.
        total: Each value totals so many steps, which end at its own. With `"since_last"`, it totals those since the
            last value that was seen.
        delay: The shares of a step's value that are reported 0, 1, 2, ... steps later.
    """

    noise: str | Callable[[Any], Distribution]
    _: dataclasses.KW_ONLY
    share: float | Distribution = 1.0
    size: float | Distribution | None = None
    sd: float | Distribution | None = None
    total: int | str = 1
    delay: Sequence[float] = (1.0,)

    def __post_init__(self) -> None:
        if isinstance(self.noise, Distribution | type):
            raise TypeError(
                "noise is a distribution or a class. Pass a name, or a function of the expected value, such as "
                "lambda mean: dist.Normal(mean, 2.0)."
            )
        family = family_of(self)
        for name, value in given_parameters(self).items():
            if name not in ("share", *family.default_priors):
                raise ValueError(f"{name} has no effect with noise={self.noise!r}. Leave it out.")
            _check_parameter(name, value, family.largest(name))
        if isinstance(self.total, numbers.Number):
            count("total", self.total)
        elif not isinstance(self.total, str) or self.total != SINCE_LAST:
            raise ValueError(f"total={self.total!r} is not an option. Pass a number of steps, or {SINCE_LAST!r}.")
        object.__setattr__(self, "delay", _read_delay(self.delay))


def family_of(observation: Observation) -> Family:
    """Give the family of an observation's noise."""
    if callable(observation.noise):
        return family_of_function(observation.noise)
    return FAMILIES[choice("noise", observation.noise, tuple(FAMILIES))]


def given_parameters(observation: Observation) -> dict[str, Any]:
    """Give the numbers and the priors that the user gave, by name."""
    optional = {"size": observation.size, "sd": observation.sd}
    return {"share": observation.share} | {name: value for name, value in optional.items() if value is not None}


@dataclasses.dataclass(frozen=True)
class Reporting:
    """An observation in the form that a calibration reads. `weights` and `carries_over` are as in `Reports`."""

    family: Family
    parameters: dict[str, Any]  # each is a number or a prior
    weights: Float[np.ndarray, " later"]
    carries_over: bool = False

    @classmethod
    def of(cls, observation: Observation | None, field: Responses, response: Response) -> "Reporting":
        """Check that these field series could have been observed so, and give a prior to what was left out.

        With no observation, they report single steps in full and on time, with the response's usual noise.
        """
        if observation is None:
            family = {**FAMILIES, "flipped": FLIPPED}[response.domain.usual_noise]
            family = family if field.observed.min() >= family.least else FAMILIES["normal"]
            return cls(family, {"share": 1.0} | family.priors_for(field), np.ones(1))
        family = family_of(observation)
        steps = observation.total if isinstance(observation.total, numbers.Integral) else 1
        is_early = (field.trials > 0) & (np.arange(field.steps) < steps - 1)
        if is_early.any():
            raise ValueError(
                f"Y_field has a value at step {np.argwhere(is_early)[:, -1].min() + 1}, but with total={steps} the "
                f"first can be at step {steps}. Give it a column for each of the model's steps, with each total at "
                "the last step that it covers and NaN between; from_long does that with start= and every=. If the "
                f"first total is of fewer steps, pass total={SINCE_LAST!r}."
            )
        cells = field.totals[:, 0] if field.trials.shape[1] == 1 else field.totals
        is_wrong = ~np.isfinite(cells) | (cells < family.least)
        is_wrong |= family.is_of_counts & (cells != cells.round())
        if is_wrong.any():
            raise ValueError(
                f"Y_field has {first_wrong(cells, is_wrong)}, which noise={observation.noise!r} cannot give. Make it "
                "NaN if it means not observed, or else choose other noise."
            )
        weights = np.convolve(np.ones(int(steps)), observation.delay)
        parameters = family.priors_for(field) | given_parameters(observation)
        return cls(family, parameters, weights, observation.total == SINCE_LAST)
