"""The rules for random paths, and how to draw one whole path given a history."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from jbgp._base.along_steps import until_last
from jbgp._base.arithmetic import even_normals
from jbgp._base.subsets import even_points
from jbgp._base.types import Array, Count, Key
from jbgp._memory.memory import Memory
from jbgp._memory.states import every_past, long_run_weights
from jbgp._prediction.engine.averages import log_evidence
from jbgp._prediction.engine.branching import Branching
from jbgp._prediction.engine.dynamics import Dynamics
from jbgp._prediction.engine.loop import Particles, Step, Turn, run_paths
from jbgp._prediction.engine.reports import Reports
from jbgp._prediction.engine.sampling import Sampling
from jbgp._prediction.intercepts import Belief
from jbgp._response.observed import Responses

_PARTICLES = 64  # So many candidates compete for the responses of a gap, unless they can be listed.
_INTERCEPTS = 16  # So many normals together stand for an intercept that two outcomes leave far from normal.
_OWN_SHARE = 0.25  # of an intercept's variance, which each such normal keeps


def _flat(tries: Any) -> Any:
    """Lay the tries of all the particles along one axis."""
    return jax.tree.map(lambda part: part.reshape(part.shape[0] * part.shape[1], *part.shape[2:]), tries)


def _taken(tree: Any, places: Int[Array, "kept draws rows"]) -> Any:
    """Take the particles at these places from every leaf."""

    def of_leaf(leaf: Array) -> Array:
        return jnp.take_along_axis(leaf, places.reshape(places.shape + (1,) * (leaf.ndim - 3)), axis=0)

    return jax.tree.map(of_leaf, tree)


def _systematic(key: Key, weight: Float[Array, "particles draws rows"], count: int) -> Int[Array, "{count} draws rows"]:
    """Choose so many particles, each about as often as its weight says. Equal weights keep every one in its place."""
    levels = (jnp.arange(count)[:, None, None] + jax.random.uniform(key, weight.shape[1:])) / count
    find = functools.partial(jnp.searchsorted, side="right", method="scan_unrolled")
    return jax.vmap(jax.vmap(find, 1, 1), 2, 2)(jnp.cumsum(weight, axis=0)[:-1], levels)


class Bootstrap(Sampling):
    """Random noise, and systematic resampling. Every particle of a path has the same `score` for its intercept."""

    smooth = False

    def __init__(
        self, memory: Memory, particles: int, weighs: bool, key: Key, score: Array, reports: Reports | None
    ) -> None:
        super().__init__(memory, particles, weighs)
        self.reports = reports
        self.noise_key, self.choice_key = jax.random.split(key)
        self.score = score

    def first(self, dynamics: Dynamics) -> Particles:
        """Several particles share out the prior of an intercept, so that together they can learn any shape."""
        particles = super().first(dynamics)
        if self.reports is not None:
            particles = particles._replace(due=jnp.zeros((*particles.weight.shape, len(self.reports.weights))))
        if particles.belief is None or self.particles == 1:
            return particles
        variance = particles.belief.variance
        centres = jnp.sqrt((1 - _OWN_SHARE) * variance) * even_normals(self.particles)[:, None, None]
        return particles._replace(belief=Belief(centres, _OWN_SHARE * variance))

    def noise(self, number: Count) -> tuple[Array, Array]:
        """A path's particles share one random shift of a lattice, so the copies of any one of them spread evenly.

        No uniform number is 0, whose normal score is infinite.
        """
        key = jax.random.fold_in(self.noise_key, number)
        eps = jnp.finfo(float).eps
        shift = jax.random.uniform(key, (1, *self.score.shape, self.noise_size), minval=eps)
        lattice = even_points(self.particles, 1 + self.noise_size)[:, None, None, 1:]
        return self.score, jnp.clip((shift + (lattice - lattice[0]) % 1) % 1, eps, 1 - eps)

    def reported(self, step: Step) -> Step:
        return step if self.reports is None else self.reports.weigh(step)

    def regroup(self, number: Count, tries: Particles, is_seen: Bool[Array, " rows"]) -> tuple[Particles, Any]:
        tries = _flat(tries)
        if self.particles == 1 or not (self.weighs or self.reports):
            return tries, None
        ancestors = _systematic(jax.random.fold_in(self.choice_key, number), tries.weight, self.particles)
        return _taken(tries, ancestors)._replace(weight=jnp.full_like(tries.weight, 1 / self.particles)), ancestors


class RandomBranching(Branching):
    """Each group keeps one of its tries, chosen by their weights. If a group is one state, that loses nothing."""

    def __init__(self, memory: Memory, steps: int, key: Key, score: Array) -> None:
        """Any intercept of a path has this standard `score` from the start, so no history informs it."""
        super().__init__(memory, steps, paths=0, weighs=True)
        self.key = key
        self.score = score

    def first(self, dynamics: Dynamics) -> Particles:
        """An unknown start is the long-run distribution of steps that are like the first, but for their own Z_t."""
        state, weight, alive, belief, *_ = super().first(dynamics)
        if belief is not None:
            belief = Belief(jnp.sqrt(belief.variance) * self.score, belief.mean)
        if self.memory.stationary:
            state = jnp.broadcast_to(every_past(self.memory.order)[0].swapaxes(0, 1)[:, None], state.shape)
            field = dynamics.emulator.field
            eta = dynamics.lasting(0, state)
            variance = field.transient.process.diagonal(dynamics.points.inputs) + field.nugget
            normal = (eta, variance) if belief is None else (eta + belief.mean, variance + belief.variance)
            chances = self.memory.response.chance(jnp.arange(2.0)[:, None, None, None], *normal)
            weight = long_run_weights(chances.swapaxes(1, 2)).swapaxes(0, 1)
        return Particles(jnp.broadcast_to(state, (*weight.shape, state.shape[-1])), weight, alive, belief)

    def propose(self, step: Step) -> tuple[Array, Array]:
        values, chances = super().propose(step)
        alive = step.particles.alive
        return values, alive * chances + (1 - alive) * (values == (self.memory.absorbing or 0))

    def regroup(self, number: Count, tries: Particles, is_seen: Bool[Array, " rows"]) -> tuple[Particles, Any]:
        tries = _flat(tries)
        group = self.successors(number).ravel()
        noise = jax.random.gumbel(jax.random.fold_in(self.key, number), tries.weight.shape)
        scores = jnp.log(lax.stop_gradient(tries.weight)) + noise
        is_best = scores == jax.ops.segment_max(scores, group, self.particles)[group]
        places = is_best * jnp.arange(len(group))[:, None, None]
        ancestors = jnp.maximum(jax.ops.segment_max(places, group, self.particles), 0)
        weight = jax.ops.segment_sum(tries.weight, group, self.particles)
        return _taken(tries, ancestors)._replace(weight=weight), ancestors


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
            found.append(_taken(in_turn, place))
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
    tries = _flat(jax.tree.map(lambda part: jnp.broadcast_to(part, (len(step.values), *eta.shape)), parts))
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
        chosen = _systematic(last_key, last.weight, 1)
        paths = _lineage(paths, ancestors, chosen, rule.particles)
        last = _taken(last, chosen)
    intercept = 0.0 if last.belief is None else last.belief.mean + jnp.sqrt(last.belief.variance) * score
    return [
        _drawn(given, path, intercept, *rest)
        for given, path, *rest in zip(outputs, paths, log_chances, ahead, strict=True)
    ]
