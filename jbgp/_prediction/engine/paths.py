"""Draw one whole path of every output, given what was observed of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int

from jbgp._base.along_steps import until_last
from jbgp._base.types import Array, Key
from jbgp._memory.memory import Memory
from jbgp._prediction.engine.at_random import Bootstrap, RandomBranching, flat, systematic, taken
from jbgp._prediction.engine.averages import log_evidence
from jbgp._prediction.engine.branching import Branching
from jbgp._prediction.engine.dynamics import Dynamics
from jbgp._prediction.engine.loop import Step, Turn, run_paths
from jbgp._prediction.engine.reports import Reports
from jbgp._response.observed import Responses

_PARTICLES = 64  # So many candidates compete for the responses of a gap, unless they can be listed.
_INTERCEPTS = 16  # So many normals together stand for an intercept that two outcomes leave far from normal.


def _branches(memory: Memory, gaps: bool, learn: bool) -> bool:
    """Say whether a path has an unseen part whose states can be listed. With an intercept to learn, they cannot."""
    return bool(memory.response.domain.outcomes) and (gaps or memory.stationary) and not (learn or memory.context)


def particle_count(memory: Memory, steps: int, gaps: bool, learn: bool) -> int:
    """Count the particles behind each path. More than one is needed only if its history informs an unseen part."""
    if _branches(memory, gaps, learn):
        return Branching(memory, steps, paths=0, weighs=True).particles
    if gaps:
        return _PARTICLES
    return _INTERCEPTS if learn and memory.response.domain.outcomes else 1


def _lineage(tries: list[Any], ancestors: list[Any], last: Int[Array, "1 draws rows"], particles: int) -> list[Any]:
    """Follow one of the last particles back through the tries that it came from, in every turn of every step."""

    def back(particle: Array, entry: tuple[list[Any], list[Any]]) -> tuple[Array, list[Any]]:
        found = []
        for in_turn, chosen in reversed(list(zip(*entry, strict=True))):
            place = particle if chosen is None else jnp.take_along_axis(chosen, particle, axis=0).astype(particle.dtype)
            found.append(taken(in_turn, place))
            particle = place % particles
        return particle, found[::-1]

    return lax.scan(back, last, (tries, ancestors), reverse=True)[1]


class Given(NamedTuple):
    """One output's model, and what is known of its series."""

    dynamics: Dynamics
    history: Responses  # to keep; its length is that of the paths
    weighs: bool  # whether it has responses whose `log_chances` are wanted
    reports: Reports | None = None  # if it has any, it has no history
    shift: Any = None  # as in `Turn`


class Drawn(NamedTuple):
    """One series at each input on each surface, as (steps, draws, rows). What nobody reads is not computed."""

    means: Any  # of each response, given those before it
    values: Any
    log_chances: Any  # (steps, rows), of what was observed, given all before it; the chances' product is unbiased
    totals: Any  # of the values, as each step's report would have them; None without reports
    ahead: Any  # a draw of each total, or else of each value, that knows only what was seen before it


def _read(step: Step) -> Any:
    """Keep what a path would need of each try, and the log chance of what was observed."""
    _, _, alive, belief, due, _ = step.particles
    eta = step.eta - (0.0 if belief is None else belief.mean)
    parts = step.values, eta, step.response, alive, step.shown() if due is None else due[..., 0]
    tries = flat(jax.tree.map(lambda part: jnp.broadcast_to(part, (len(step.values), *eta.shape)), parts))
    return tries, None if step.log_chance is None else log_evidence(step)


def _drawn(given: Given, path: Any, intercept: Any, log_chances: Any, ahead: Array) -> Drawn:
    """Complete one output's path, from the tries that it took."""
    history = given.history
    absorbing = given.dynamics.memory.absorbing
    values, eta, response, alive, totals = jax.tree.map(lambda part: part[:, 0], path)
    # A mean may be a sum of many terms, so the steps go in turn.
    means = lax.map(lambda at_step: at_step[0].mean(at_step[1]), (response, eta + intercept))
    observed, trials = (part.transpose(2, 1, 0) for part in (history.totals, history.trials))
    if absorbing is not None:
        lives_on = until_last((history.trials > 0) & (history.totals != absorbing)).transpose(2, 1, 0)
        values = jnp.where(lives_on & (values == absorbing), 1.0 - absorbing, values)
        means, values = (jnp.where(lives_on | (alive > 0), part, absorbing) for part in (means, values))
    return Drawn(means, jnp.where(trials > 0, observed, values), log_chances, given.reports and totals, ahead)


def random_paths(
    key: Key, outputs: Sequence[Given], gaps: bool, learn: bool, particles: int | None = None
) -> list[Drawn]:
    """Draw one series of each output at each input on each surface, given what was observed of them.

    Args:
        key: The source of the noise.
        outputs: In the order in which they are drawn.
        gaps: Whether an observed response may follow a missing one, which it must then inform.
        learn: Whether the history informs the series' intercepts, which only a lone output can have.
        particles: How many stand for unseen states that cannot be listed, if not the usual number.
    """
    first = outputs[0].dynamics
    steps = outputs[0].history.steps
    rule_key, score_key, last_key, *later_keys = jax.random.split(key, 2 + len(outputs))
    has_intercepts = first.emulator.field.series_variance is not None
    score = jax.random.normal(score_key, first.shape) if has_intercepts else jnp.zeros(first.shape)
    turns = []
    rule: RandomBranching | Bootstrap
    for (dynamics, history, weighs, reports, shift), own_key in zip(outputs, (rule_key, *later_keys), strict=True):
        if _branches(dynamics.memory, gaps, learn) and reports is None:
            rule = RandomBranching(dynamics.memory, steps, own_key, score)
        else:
            count = particles or particle_count(dynamics.memory, steps, gaps, learn)
            rule = Bootstrap(dynamics.memory, count, weighs, own_key, score, reports)
        turns.append(Turn(dynamics, rule, history, _read, shift))

    readings, ancestors, (last, *_) = run_paths(turns)
    paths, log_chances = map(list, zip(*readings, strict=True))
    any_particle = jax.random.randint(jax.random.fold_in(last_key, 1), (), 0, rule.particles)
    ahead = [tries[-1][:, any_particle] for tries in paths]
    if rule.particles > 1:
        chosen = systematic(last_key, last.weight, 1)
        paths = _lineage(paths, ancestors, chosen, rule.particles)
        last = taken(last, chosen)
    intercept = 0.0 if last.belief is None else last.belief.mean + jnp.sqrt(last.belief.variance) * score
    return [
        _drawn(given, path, intercept, *rest)
        for given, path, *rest in zip(outputs, paths, log_chances, ahead, strict=True)
    ]
