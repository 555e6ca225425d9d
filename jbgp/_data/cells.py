"""Collapse series to counts per step, distinct input and lag pattern."""

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jbgp._base.precision import has_tracer, namespace
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Inputs, PerCell
from jbgp._data.absorption import steps_at_risk
from jbgp._data.past import Past
from jbgp._data.responses import Responses


@pytree
class Cells:
    """Counts and their lags. In a fit the axes are the steps, the sites and the slots; a site is a distinct input."""

    successes: Float[Array, "a b C"]
    trials: Float[Array, "a b C"]
    lags: Float[Array, "#a #b C L"]

    def weights(self, logit: Float[Array, "a b C"]) -> Float[Array, "a b C"]:
        """The IWLS weights at these logits."""
        return self.trials * (1 - namespace(self, logit).tanh(logit / 2) ** 2) / 4


@pytree
class Locations:
    """Where cells lie: their scaled inputs, their steps counted from 0, and their pasts."""

    inputs: Float[Array, "n d"]
    steps: Float[Array, " T"]
    lags: Float[Array, "#T #n C L"]


def lag_patterns(order: int) -> Float[np.ndarray, "patterns {order}"]:
    """All 2**order pasts. Bit r of a pattern's index is lag r + 1."""
    return (np.arange(2**order)[:, None] >> np.arange(order) & 1).astype(float)


def which_pattern(lags: Float[Array, "*cells L"]) -> Bool[Array, "*cells patterns"]:
    """True where a past is that one of the `lag_patterns`."""
    return (lags[..., None, :] == lag_patterns(lags.shape[-1])).all(axis=-1)


def shifted(series: Shaped[Array, "*series T"], lag: int, before: float = 0.0) -> Shaped[Array, "*series T"]:
    """The series `lag` steps ago, along the last axis."""
    padding = [(0, 0)] * (series.ndim - 1) + [(lag, 0)]
    return namespace(series).pad(series, padding, constant_values=before)[..., : series.shape[-1]]


def lagged(series: Float[Array, "*series T"], order: int, before: float = 0.0) -> Float[Array, "*series T {order}"]:
    """The last `order` responses at each step."""
    xp = namespace(series)
    if order == 0:
        return xp.zeros((*series.shape, 0))
    return xp.stack([shifted(series, lag, before) for lag in range(1, order + 1)], axis=-1)


def find_sites(inputs: Inputs) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " rows"]]:
    """The first row of each distinct input, in sorted order, and the site of every row."""
    _, first, site = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
    return first, site.reshape(-1)


def place_in_site(site: Int[Array, " rows"]) -> Int[Array, " rows"]:
    """How many earlier rows have each row's site."""
    xp = namespace(site)
    return xp.argsort(xp.argsort(site, stable=True)) - xp.searchsorted(xp.sort(site), site)


def with_known_lags(responses: Responses, past: Past) -> Responses:
    """Keep the responses whose lags were all observed, and whose series has not been absorbed."""
    successes = responses.successes
    trials = responses.trials
    open_ended = responses.trials > 0
    if past.absorbing is not None:
        open_ended &= responses.successes != past.absorbing
    for lag in past.lags:
        known = shifted(open_ended, lag, before=not past.skipped)
        successes = successes * known
        trials = trials * known
    return Responses(successes, trials)


def usable(responses: Responses, past: Past) -> Responses:
    """Give the successes and trials that enter a fit. An absorbing value proves more of them than were observed."""
    if past.absorbing is None:
        return with_known_lags(responses, past)
    return steps_at_risk(responses, past.absorbing, first_step_counts=not past.skipped)


def build_cells(
    responses: Responses, past: Past, site: Int[Array, " rows"] | None = None, apart: bool = False
) -> Cells:
    """The counts of the usable responses. Without `site`, every row is its own site.

    A slot is a lag pattern; or a series, if those are kept `apart` or a site has fewer of them than there are
    patterns. The shapes do not depend on the responses' values.
    """
    order = past.order
    before = past.before
    used = usable(responses, past)
    successes = used.successes
    trials = used.trials
    series = responses.successes
    if past.absorbing is not None:  # Every step at risk has the same past, whether or not that was observed.
        series = namespace(responses).where(responses.trials > 0, series, before)
    if has_tracer(responses):
        lags = lagged(series, order, before)
        return Cells(successes.transpose(2, 0, 1), trials.transpose(2, 0, 1), lags.transpose(2, 0, 1, 3))

    rows, replicates, steps = trials.shape
    site = np.arange(rows) if site is None else site
    rows_per_site = np.bincount(site)
    series_per_site = int(rows_per_site.max()) * replicates
    by_pattern = 2**order <= series_per_site and not apart
    shape = (steps, len(rows_per_site), 2**order if by_pattern else series_per_site)
    index = (np.arange(steps) * shape[1] + site[:, None, None]) * shape[2] + np.zeros((replicates, 1), int)
    if by_pattern:
        for lag in range(1, order + 1):
            index += shifted(series.astype(int), lag, before) << (lag - 1)
        lags = np.broadcast_to(lag_patterns(order), (*shape, order)).copy()
    else:
        index += (place_in_site(site)[:, None] * replicates + np.arange(replicates))[..., None]
        lags = np.zeros((*shape, order))
        lags.reshape(int(np.prod(shape)), order)[index] = lagged(series, order, before)

    def total(counts: Float[Array, "rows replicates T"]) -> PerCell:
        return np.bincount(index.ravel(), counts.ravel(), int(np.prod(shape))).reshape(shape)

    return Cells(total(successes), total(trials), lags)
