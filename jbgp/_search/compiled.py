"""The search as one compiled loop, with the derivative that its optimum implies.

It has the iteration, the optimiser and the switches of `fit`. It cannot change a rank, so it keeps its bases.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Bool, Float

from jbgp._base.batching import looped_on_cpu
from jbgp._base.control import either, repeat_while
from jbgp._base.precision import numerics
from jbgp._base.pytree import pytree, static
from jbgp._base.types import Anchors, Array, Count, Flag, Scalar
from jbgp._data.cells import Locations
from jbgp._data.scaling import Scaling
from jbgp._effects.priors import Priors
from jbgp._iteration.iwls import Mode, Problem
from jbgp._iteration.objective import Objective, WarmStart, iterate
from jbgp._iteration.variational import Estimate, with_derivatives
from jbgp._optimiser.quadratic import Point
from jbgp._optimiser.trust_region import Region, SearchState, trust_region
from jbgp._record.layout import Layout
from jbgp._record.specification import Specification
from jbgp._search.constants import COMPILED_TOLERANCES, FLAT_CURVATURE, MOST_FURTHER_ITERATIONS
from jbgp._search.state import final_priors, search_region
from jbgp._search.switches import still_off
from jbgp._solvers.factors import general_inverse
from jbgp._solvers.placement import Placement

_iterate = jax.jit(iterate, static_argnames=("family", "laplace", "placement", "is_settled"))


@pytree
class Task:
    """All that the estimates depend on."""

    problem: Problem
    cells: Locations
    anchors: Anchors
    information: Scalar  # the total weight of a plain regression
    spec: Specification = static()
    given: Float[Array, " _"] | None = None  # the covariance's coordinates, if they are data and not to be estimated

    @property
    def layout(self) -> Layout:
        """The layout of the parameters on scaled inputs, which is all that the search needs."""
        ones = np.ones(self.cells.inputs.shape[1])
        return Layout(self.spec, Scaling(0 * ones, ones))

    def priors(self, off: Bool[Array, " p"]) -> Priors | None:
        return final_priors(self.layout, self.information, off)

    def evaluate(
        self, point: Point, move: Point, warm: WarmStart, off: Bool[Array, " _"], is_settled: bool = False
    ) -> tuple[Objective, WarmStart]:
        """Run one iteration at a point that lies `move` away from `warm`."""
        arrays = self.problem, self.cells, self.anchors, point, move, warm
        settings = {"family": self.spec.family, "laplace": self.spec.options.laplace, "placement": Placement()}
        objective, warm, _ = _iterate(*arrays, **settings, is_settled=is_settled)
        return objective.penalised(self.priors(off), point), warm

    def warm_start(self, start: Estimate, point: Point) -> WarmStart:
        return WarmStart.at(start, len(point) - self.spec.family.idle(self.cells.inputs.shape[1]))

    def region(self, point: Point, off: Bool[Array, " _"]) -> Region:
        return search_region(self.layout, point, off, self.priors(off))


@pytree
class Found:
    """The best point of a compiled search so far."""

    point: Point
    objective: Objective
    warm: WarmStart
    off: Bool[Array, " _"]  # the coordinates that stay switched off
    converged: Flag
    iterations: Count


@pytree
class _Loop:
    """What one iteration of `_descend` hands to the next."""

    point: Point  # to evaluate next
    origin: tuple[Point, WarmStart]  # the earlier evaluation that it starts from
    best_warm: WarmStart  # at the optimiser's best point
    optimiser_state: SearchState
    found: Found
    gain: Scalar  # how far `found` is from the optimum, once it has converged
    further: Count  # the iterations since then


def _descend(task: Task, start: Found) -> Found:
    """Drive the optimiser as `minimise` does on the host, and then go on for a few iterations.

    A search that stopped at its tolerance would jump as the data moved. Going on makes its result smooth enough for
    finite differences to agree with its derivative.
    """
    region = task.region(start.point, start.off)
    tolerance, finest = COMPILED_TOLERANCES[start.point.dtype.name]
    optimiser = trust_region(region, has_objective=task.spec.has_objective, tolerance=tolerance)

    def step(loop: _Loop) -> _Loop:
        origin_point, origin_warm = loop.origin
        objective, warm = task.evaluate(loop.point, loop.point - origin_point, origin_warm, start.off)
        extras = {"value": objective.value, "information": objective.information, "drift": objective.drift}
        change, state = optimiser.update(objective.gradient, loop.optimiser_state, loop.point, **extras)
        verdict = state.verdict

        # Until it has converged the result is the best point, and from then on the one nearest the optimum.
        is_nearer = verdict.converged & (verdict.gain < loop.gain)
        replaces = is_nearer | (verdict.improved & ~loop.found.converged)
        here = Found(loop.point, objective, warm, start.off, verdict.converged, loop.found.iterations)
        found = either(replaces, here, loop.found)
        best_warm = either(verdict.improved, warm, loop.best_warm)
        return _Loop(
            point=region.snap(optax.apply_updates(loop.point, change)),
            origin=either(verdict.settling, (loop.point, warm), (state.best.point, best_warm)),
            best_warm=best_warm,
            optimiser_state=state,
            found=dataclasses.replace(found, iterations=loop.found.iterations + 1),
            gain=jnp.where(is_nearer, verdict.gain, loop.gain),
            further=jnp.add(loop.further, loop.found.converged),
        )

    def going(loop: _Loop) -> Flag:
        state = loop.optimiser_state
        has_finite_point = (state.iteration == 0) | state.verdict.finite | jnp.isfinite(state.best.value)
        is_unfinished = (loop.gain > finest) & (loop.further < MOST_FURTHER_ITERATIONS)
        return has_finite_point & is_unfinished & (state.iteration < task.spec.options.max_iterations)

    point = region.snap(start.point)
    first = _Loop(
        point=point,
        origin=(point, start.warm),
        best_warm=start.warm,
        optimiser_state=optimiser.init(point),
        found=dataclasses.replace(start, converged=jnp.array(False)),
        gain=jnp.array(jnp.inf),
        further=jnp.array(0),
    )
    return repeat_while(going, step, first, task).found


@jax.jit
def _search(task: Task, point: Point, warm: WarmStart) -> Found:
    """Optimise, switch on what the data call for, and repeat until nothing changes."""
    off = still_off(task.layout, point, None)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: task.evaluate(point, point, warm, off)[0]))

    def one_round(state: tuple[Found, jax.Array]) -> tuple[Found, jax.Array]:
        found = _descend(task, state[0])
        off = found.off & still_off(task.layout, found.point, found.objective)
        return dataclasses.replace(found, off=off), jnp.any(off != found.off)

    first = Found(point, blank, warm, off, jnp.array(False), jnp.array(0))
    found, _ = repeat_while(lambda state: state[1], one_round, (first, jnp.array(True)), task)
    return found


@jax.custom_jvp
def optimum(task: Task, point: Point, warm: WarmStart) -> Found:
    """Search from a point. Only the result's point and its objective's information have derivatives.

    On a CPU a batch is searched in turn, so that no data set waits for the slowest.
    """
    return looped_on_cpu(_search)(task, point, warm)


def _at_the_mode(task: Task, point: Point, found: Found) -> Objective:
    """Give the objective near `found`, with the mode following the data and the point."""
    spec = task.spec
    if task.given is not None:
        point = jnp.concatenate([task.given, point[len(task.given) :]])
    values = task.layout.scaled_at(point)
    field = spec.family.field(values, task.cells.inputs, task.anchors)
    prior = field.prior(task.cells, with_omitted=spec.family.variational)
    start = found.warm
    if spec.options.laplace:
        start = dataclasses.replace(start, mode=Mode(start.mode.alpha, point[len(found.off) :]))
    estimate = with_derivatives(task.problem.given(values), prior, start, spec.options.laplace)
    warm = task.warm_start(estimate, point)
    objective, _ = task.evaluate(point, jnp.zeros_like(point), warm, found.off, is_settled=True)
    return objective


def _no_change(leaf: jax.Array) -> Any:
    """Give a tangent of 0. That of an integer or a flag has a type of its own."""
    return jnp.zeros_like(leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else np.zeros(leaf.shape, jax.dtypes.float0)


@optimum.defjvp
@numerics()
def _change_of_optimum(given: tuple[Task, Point, WarmStart], changes: tuple[Any, ...]) -> Any:
    """Equation 22: dψ = −(∂g/∂ψ)⁻¹ ∂g/∂data · d data, where g is the gradient in the coordinates off their bounds."""
    task = given[0]
    found = optimum(*given)
    frozen = lax.stop_gradient(found)
    region = task.region(frozen.point, frozen.off)
    free = (region.lower < frozen.point) & (frozen.point < region.upper)
    identity = jnp.eye(len(found.point))

    def along(direction: Point) -> Objective:
        return jax.jvp(lambda point: _at_the_mode(task, point, frozen), (found.point,), (direction,))[1]

    by_point = lax.map(along, identity * free)
    _, by_data = jax.jvp(lambda task: _at_the_mode(task, found.point, frozen), (task,), changes[:1])
    curvature = jnp.where(free & free[:, None], by_point.gradient.T + FLAT_CURVATURE * identity, identity)
    move = -general_inverse(curvature) @ jnp.where(free, by_data.gradient, 0.0)
    information = by_data.information + jnp.tensordot(move, by_point.information, 1)
    change = jax.tree.map(_no_change, found)
    objective = dataclasses.replace(change.objective, information=information)
    return found, dataclasses.replace(change, point=move, objective=objective)
