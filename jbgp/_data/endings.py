"""How series end: on a value that they never leave, or by no longer being written."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import betainc

from jbgp._base.along_steps import after_first
from jbgp._base.precision import has_tracer
from jbgp._base.types import Array
from jbgp._base.warnings import NOTICE_LEVEL
from jbgp._memory.absorbing import returns_from
from jbgp._response.interface import Response
from jbgp._response.observed import Responses

_LEAST_ENDINGS = 5
_LEAST_SERIES = 3
_LEAST_STAYS = 20
_LEAST_AT_LIMIT = 20
_LEAST_MOVES = 20


def has_missing_cells(responses: Responses) -> bool:
    """Only single responses whose values are known, and of which some are missing, can be tested."""
    return not has_tracer(responses) and bool(responses.trials.min() == 0 and responses.trials.max() == 1)


def binomial_tail(count: float, trials: float, chance: float) -> float:
    """Give the binomial distribution function, which is also a cautious one for trials of unequal chances."""
    return float(betainc(trials - count, count + 1, 1 - chance)) if count < trials else 1.0


def _usual_share(responses: Responses, has_trait: Bool[Array, "rows replicates T"]) -> Float[Array, " T"]:
    """Give the share of each step's responses that have some trait."""
    return has_trait.sum(axis=(0, 1)) / np.maximum(responses.trials.sum(axis=(0, 1)), 1)


def excess_of_trait(
    responses: Responses, marked: Bool[Array, "rows replicates T"], has_trait: Bool[Array, "rows replicates T"]
) -> tuple[float, float, float]:
    """Test whether the marked responses have a trait more often than all responses at the same steps do.

    The result is the p-value, and the two shares. Replicates often go missing together, so those of one row and step
    count as one response. The responses of one row are alike, so they count for less the more alike they are.
    """
    counts = marked.sum(axis=1)
    rows, steps = np.nonzero(counts)
    found = np.sum(has_trait & marked, axis=1)[rows, steps] / counts[rows, steps]
    usual = _usual_share(responses, has_trait)[steps]
    design_effect = np.sum(np.bincount(rows, found - usual) ** 2) / max(np.sum((found - usual) ** 2), 1e-12)
    size = len(rows) / max(design_effect, 1.0)
    share = float(found.mean())
    chance = float(usual.mean())
    return binomial_tail(size * (1 - share), size, 1 - chance), share, chance


def _series_reaching(responses: Responses, value: int) -> int:
    """Count the series in which both this value and another were observed."""
    there = responses.has_value(value)
    return int(np.sum(there.any(axis=2) & np.any(responses.trials > there, axis=2)))


def chances_to_leave(responses: Responses, value: int) -> int:
    """Count the responses that have this value, beyond the first of each series."""
    there = responses.has_value(value)
    return int(there.sum() - there.any(axis=2).sum())


def stays_at(responses: Responses, value: int) -> bool:
    """Say whether no series leaves this value, although they have many chances to."""
    return chances_to_leave(responses, value) >= _LEAST_STAYS and not returns_from(responses, value).any()


def early_endings(responses: Responses) -> Bool[np.ndarray, "rows replicates T"]:
    """Mark the last response of each series that ends before the longest one does."""
    observed = responses.trials > 0
    last = observed & ~after_first(observed[..., ::-1])[..., ::-1]
    return last & (np.arange(responses.steps) < np.flatnonzero(observed.any(axis=(0, 1))).max(initial=0))


def final_value(responses: Responses, response: Response) -> int | None:
    """Give the value that series reach, end on and never leave, as in a table that stops at each event; or None."""
    last_cells = early_endings(responses)
    for value in reversed(response.domain.may_absorb):
        endings = int(np.sum(last_cells & responses.has_value(value)))
        is_common = min(endings, _series_reaching(responses, value)) >= _LEAST_ENDINGS
        if is_common and not returns_from(responses, value).any():
            return value
    return None


def absorbing_value(responses: Responses, response: Response) -> int | None:
    """Give a value that several series reach, and that none leaves although they have many chances to; or None."""
    # Among only two values, a series that never switches may simply have its other one to come.
    has_many_values = len(np.unique(responses.totals[responses.trials > 0])) > 2
    for value in response.domain.may_absorb:
        is_reached = _series_reaching(responses, value) >= _LEAST_ENDINGS
        is_reached |= has_many_values and int(responses.has_value(value).any(axis=2).sum()) >= _LEAST_SERIES
        if is_reached and stays_at(responses, value):
            return value
    return final_value(responses, response)


def absorbing_advice(name: str, value: int) -> str:
    """Say what to do about series that end on their `final_value`."""
    return (
        f"Series in {name} end when they reach {value}, and none leaves it. If that is a state of no return, fit with "
        f"absorbing={value}. Without that, a curve describes series that carry on, and not the "
        "share that has ended."
    )


def cumulative_direction(responses: Responses) -> int:
    """Give 1 if the series often rise and never fall, −1 for the reverse, and otherwise 0."""
    signs = np.sign(responses.changes)
    return int(np.sign(signs.sum())) if abs(signs.sum()) == np.count_nonzero(signs) >= _LEAST_MOVES else 0


def turns_back(responses: Responses, direction: int) -> bool:
    """Say whether any series moves against this direction."""
    return bool(direction) and not has_tracer(responses) and bool(np.any(direction * responses.changes < 0))


def check_direction(responses: Responses, direction: int, name: str) -> None:
    """Refuse cumulative series of the argument `name` that turn back."""
    if turns_back(responses, direction):
        raise ValueError(
            f"{name} {'falls' if direction > 0 else 'rises'} somewhere, counting from any initial value, which the "
            "model's cumulative series never do. Correct it, or fit with cumulative=False."
        )


def piled_up_limit(responses: Responses) -> int | None:
    """Give the largest value if several series often sit at it, more often than just below it; and otherwise None."""
    largest = int(responses.totals.max())
    is_largest = responses.has_value(largest)
    is_common = is_largest.any(axis=2).sum() >= _LEAST_SERIES and is_largest.sum() >= _LEAST_AT_LIMIT
    return largest if largest and is_common and is_largest.sum() > responses.has_value(largest - 1).sum() else None


def with_final_values(responses: Responses) -> Responses:
    """Fill in the rest of runs that stopped because their state was final, where the data leave no doubt of that.

    That is so if every run that ends early does so on 0, or on the greatest value, or on either, and chance
    cannot explain it. A run that stops at extinction or at saturation then keeps that value.
    """
    if not has_missing_cells(responses):
        return responses
    endings = early_endings(responses)
    if not endings.any():
        return responses
    is_zero = responses.has_value(0)
    is_greatest = responses.has_value(int(responses.totals.max()))
    for is_final in (is_zero, is_greatest, is_zero | is_greatest):
        p_value, share, _ = excess_of_trait(responses, endings, is_final)
        if share == 1 and p_value < NOTICE_LEVEL / 3:
            has_ended = after_first(endings)
            last = np.sum(responses.totals * endings, axis=2, keepdims=True)
            return Responses(
                np.where(has_ended, last, responses.totals), responses.trials + has_ended, responses.others
            )
    return responses
