"""Series of 0s and 1s."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.along_steps import from_first, shifted, until_last
from jbgp._base.precision import namespace
from jbgp._base.text import listing
from jbgp._base.types import Array, Elementwise, Flag
from jbgp._response.domains.interface import Domain
from jbgp._response.summaries import Spells

_SEPARATED_ERRORS = 0.1  # A separated fit misclassifies at most this share of the number of rarer outcomes.


def path_statistics(ones: Bool[Array, "*sets series T"], seen: Bool[Array, "series T"]) -> dict[str, Array]:
    """Describe whole series, which right transition rates do not settle. Only the cells that are `seen` count.

    The first 1 and the spells are averaged over the series that have any, so that they hardly depend on the overall
    rate. That is fitted to these same data, and would hide a misfit.
    """
    ones = (ones & seen)[..., seen.any(axis=-1), :]
    has_one = ones.any(axis=-1)
    with_one = np.maximum(has_one.sum(axis=-1), 1)
    first_steps = (1 + ones.argmax(axis=-1)) * has_one
    spells = np.sum(ones & ~shifted(ones, 1, before=False), axis=(-2, -1))
    steps_between = np.sum(from_first(ones) & until_last(ones) & ~ones, axis=(-2, -1))
    return {
        "share with a 1": has_one.mean(axis=-1),
        "mean step of first 1": first_steps.sum(axis=-1) / with_one,
        "mean spells of 1s, if any": spells / with_one,
        "mean steps between spells": steps_between / np.maximum(spells - has_one.sum(axis=-1), 1),
        "sd of total": ones.sum(axis=-1).std(axis=-1),
    }


def _step_statistics(ones: Bool[Array, "*sets series T"], seen: Bool[Array, "series T"]) -> dict[str, Array]:
    """Give the transition rates and run lengths of each set of series. A missing cell ends a run."""

    def ratio(cells: Array, others: Array) -> Array:
        return cells.sum(axis=(-2, -1)) / np.maximum(others.sum(axis=(-2, -1)), 1)

    found = {}
    longest = np.zeros(ones.shape[:-1])
    for value, has_value in ((0, seen & ~ones), (1, seen & ones)):
        follows_value = shifted(has_value, 1, before=False)
        found[f"P(1 | {value})"] = ratio(follows_value & seen & ones, follows_value & seen)
        found[f"mean run of {value}s"] = ratio(has_value, has_value & ~follows_value)
        so_far = np.cumsum(has_value, axis=-1)
        before_this_run = np.maximum.accumulate(so_far * ~has_value, axis=-1)
        longest = np.maximum(longest, (so_far - before_this_run).max(axis=-1))
    return dict(sorted(found.items())) | {"mean longest run": longest.mean(axis=-1)}


@dataclasses.dataclass(frozen=True)
class Bits(Domain):
    """The values 0 and 1, whose mean is a probability."""

    limits: tuple[float, float] = (0.0, 1.0)
    usual_noise: str = "flipped"

    outcomes = (0, 1)
    may_absorb = (0, 1)
    summaries = Spells()
    predicted = "probability"
    averaged = "probability"
    words = "0, 1"

    def accepts(self, values: Float[Array, "*cells"]) -> Bool[Array, "*cells"]:
        return (values == 0) | (values == 1)

    def recoding_advice(self, name: str, distinct: list[Any]) -> str:
        """Tell proportions, two other labels, and counts apart, since each has its own remedy."""
        if any(isinstance(value, float) and not value.is_integer() for value in distinct):
            return "Recode proportions as counts and pass trials=; for real values, use jbgp.fit_emulator"
        if len(distinct) <= 2:
            advice = f"Recode it, for example as {name} == {listing(distinct[-1:])}, keeping missing cells NaN"
            return advice + ("; or if they are counts, pass response='count'" if isinstance(distinct[0], float) else "")
        if isinstance(distinct[0], float):
            return (
                "For counts, use jbgp.fit_emulator, or fit with response='count', 'poisson' or 'negative_binomial'; "
                "for counts of successes pass trials=; for a binary model, threshold them, with NaN for missing"
            )
        return "Recode the two outcomes as 0 and 1, and any code for not observed as NaN"

    def statistics(self, series: Float[Array, "*sets series T"], seen: Bool[Array, "series T"]) -> dict[str, Array]:
        ones = series == 1
        return _step_statistics(ones, seen) | path_statistics(ones, seen)

    def is_separated(self, totals: Elementwise, trials: Elementwise, eta: Elementwise) -> Flag:
        """That is so if the sign of η classifies nearly every response correctly."""
        xp = namespace(totals, trials, eta)
        failures = trials - totals
        misclassified = xp.where(eta > 0, failures, totals).sum()
        return misclassified <= _SEPARATED_ERRORS * xp.minimum(totals.sum(), failures.sum())
