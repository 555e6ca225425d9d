"""The optimiser, driven inside one compiled loop."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Bool, Float

from jbgp._base.control import either, repeat_while
from jbgp._base.pytree import pytree, static
from jbgp._base.types import Anchors, Array, Count, Flag, Scalar
from jbgp._data.cells import Locations
from jbgp._data.terms import Scaling
from jbgp._effects.priors import Priors
from jbgp._iteration.iwls import Mode, Problem
from jbgp._iteration.objective import Objective, WarmStart, iterate
from jbgp._record.layout import Layout
from jbgp._record.options import Options
from jbgp._search.optimiser import Region, SearchState, trust_region
from jbgp._search.pruning import parameter_cost, switches
from jbgp._search.quadratic import Point
from jbgp._search.strategy import TOLERANCE
from jbgp._solvers.placement import Placement

# A converged search goes on for a few iterations, so that its result is a smooth function of the data.
_TOLERANCES = {"float64": (TOLERANCE, 1e-16), "float32": (1e-4, 1e-5)}
_MOST_FURTHER = 10
_CLEAR_GAIN = 3.0  # in log-likelihood, beyond what a part's parameters cost


@pytree
class Task:
    """All that the estimates depend on."""

    problem: Problem
    cells: Locations
    anchors: Anchors
    information: Scalar  # Σ p(1 − p) in a logistic regression
    options: Options = static()
    given: Float[Array, " _"] | None = None  # the covariance's coordinates, if they are data and not to be estimated

    @property
    def layout(self) -> Layout:
        """On scaled inputs."""
        ones = np.ones(self.cells.inputs.shape[1])
        return Layout(self.options, Scaling(0 * ones, ones))

    def priors(self, off: Bool[Array, " p"]) -> Priors | None:
        """Those under which a fit ends, with these coordinates switched off."""
        if self.options.bayes:
            return self.layout.proper_priors(off)
        return self.layout.selecting_priors(self.information, off) if self.options.family.under_priors else None

    def evaluate(
        self, point: Point, move: Point, warm: WarmStart, off: Bool[Array, " _"]
    ) -> tuple[Objective, WarmStart]:
        arrays, options = (self.problem, self.cells, self.anchors, point, move, warm), self.options
        objective, warm, _ = _iterate(*arrays, family=options.family, laplace=options.laplace, placement=Placement())
        return objective.penalised(self.priors(off), point), warm

    def warm_start(self, mode: Mode, logit: Float[Array, "T n C"], point: Point) -> WarmStart:
        return WarmStart.at(mode, logit, len(point) - self.options.family.idle(self.cells.inputs.shape[1]))

    def region(self, point: Point, off: Bool[Array, " _"]) -> Region:
        return Region(*self.layout.bounds(point, self.layout.held | off))


_iterate = jax.jit(iterate, static_argnames=("family", "laplace", "placement"))


@pytree
class Found:
    point: Point
    objective: Objective
    warm: WarmStart
    off: Bool[Array, " _"]  # the coordinates that stay switched off
    converged: Flag
    iterations: Count


@pytree
class _Loop:
    point: Point
    origin: tuple[Point, WarmStart]  # from which `point` is a move
    best: WarmStart
    state: SearchState
    found: Found
    gain: Scalar  # of `found`, once it has converged
    further: Count


def _descend(task: Task, start: Found) -> Found:
    """As `minimise`."""
    region, (tolerance, finest) = task.region(start.point, start.off), _TOLERANCES[start.point.dtype.name]
    optimiser = trust_region(region, has_objective=task.options.has_objective, tolerance=tolerance)

    def step(loop: _Loop) -> _Loop:
        objective, warm = task.evaluate(loop.point, loop.point - loop.origin[0], loop.origin[1], start.off)
        extras = {"value": objective.value, "information": objective.information, "drift": objective.drift}
        change, state = optimiser.update(objective.gradient, loop.state, loop.point, **extras)
        verdict, old = state.verdict, loop.found
        best, closer = either(verdict.improved, warm, loop.best), verdict.converged & (verdict.gain < loop.gain)
        new = Found(loop.point, objective, warm, start.off, verdict.converged, old.iterations)
        found = either(closer | (verdict.improved & ~old.converged), new, old)
        return _Loop(
            point=region.snap(optax.apply_updates(loop.point, change)),
            origin=either(verdict.settling, (loop.point, warm), (state.best.point, best)),
            best=best,
            state=state,
            found=dataclasses.replace(found, iterations=old.iterations + 1),
            gain=jnp.where(closer, verdict.gain, loop.gain),
            further=jnp.add(loop.further, old.converged),
        )

    def going(loop: _Loop) -> Flag:
        state = loop.state
        alive = (state.iteration == 0) | state.verdict.finite | jnp.isfinite(state.best.value)
        unfinished = (loop.gain > finest) & (loop.further < _MOST_FURTHER)
        return alive & unfinished & (state.iteration < task.options.max_iterations)

    point, found = region.snap(start.point), dataclasses.replace(start, converged=jnp.array(False))
    first = _Loop(
        point, (point, start.warm), start.warm, optimiser.init(point), found, jnp.array(jnp.inf), jnp.array(0)
    )
    return repeat_while(going, step, first, task).found


def _still_off(task: Task, point: Point, objective: Objective | None) -> Bool[Array, " _"]:
    """The coordinates of the parts that are switched off, but for those that a score test clearly calls for."""
    layout, cost = task.layout, parameter_cost(task.options)
    off = jnp.zeros(count := len(layout.held), bool)
    for switch in switches(layout):
        stays = switch.is_off(layout, point)
        if objective is not None:
            gains = jnp.minimum(objective.gradient, 0) ** 2 / (2 * jnp.diagonal(objective.information) + 1e-2)
            stays &= jnp.sum(gains[:count] * switch.lowered) < cost * switch.held.sum() + _CLEAR_GAIN
        off |= stays & switch.held & ~layout.held
    return off


@jax.jit
def search(task: Task, point: Point, warm: WarmStart) -> Found:
    """What is switched off at `point` stays off, unless the data call for it; then the search goes on with it."""
    off = _still_off(task, point, None)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: task.evaluate(point, point, warm, off)[0]))

    def one_round(state: tuple[Found, jax.Array]) -> tuple[Found, jax.Array]:
        found = _descend(task, state[0])
        off = found.off & _still_off(task, found.point, found.objective)
        return dataclasses.replace(found, off=off), jnp.any(off != found.off)

    first = Found(point, blank, warm, off, jnp.array(False), jnp.array(0))
    return repeat_while(lambda state: state[1], one_round, (first, jnp.array(True)), task)[0]
