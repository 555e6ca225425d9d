"""Noisy reports of a series whose own responses are hidden. They weigh the particles, and impose nothing on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jbgp._base.types import Array
from jbgp._prediction.engine.loop import Step


class Reports(NamedTuple):
    """One series of reports for each row. Each is of a weighted total of the responses up to its step.

    A particle carries what its responses so far have added to the totals that are `due` now and at the next steps.
    """

    values: Any  # (steps, rows)
    is_seen: Any  # (steps, rows)
    weights: Any  # of a response in the totals that are due 0, 1, 2, ... steps later
    carries_over: Any  # whether a total that was not reported joins the next
    log_density: Callable[[Array, Array], Array]  # of a report, given its total

    def weigh(self, step: Step) -> Step:
        """Add the response that each particle tries to its totals, and weigh it by any report of this step."""
        (value,) = step.shown()
        due = step.particles.due
        is_carried = self.carries_over & (step.number > 0) & ~self.is_seen[step.number - 1]
        carried = jnp.where(is_carried, due[..., 0], 0.0)
        due = jnp.concatenate([due[..., 1:], jnp.zeros_like(due[..., :1])], axis=-1)
        due = due.at[..., 0].add(carried) + value[..., None] * self.weights

        is_seen = (step.number >= 0) & self.is_seen[step.number]
        log_chance = jnp.where(is_seen, self.log_density(self.values[step.number], due[..., 0]), 0.0)
        return step._replace(
            particles=step.particles._replace(due=due),
            chances=jnp.exp(log_chance - log_chance.max(axis=0))[None],
            log_chance=log_chance,
        )
