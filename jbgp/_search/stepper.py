"""One fit's data on the devices, and single searches over it."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float

from jbgp._base.precision import fresh, to_numpy
from jbgp._base.types import Anchors, Array
from jbgp._data.cells import Locations
from jbgp._data.training import Training
from jbgp._effects.field import left_out
from jbgp._effects.frame import Frame
from jbgp._effects.interface import SelfRanked
from jbgp._effects.priors import Priors, proper_priors, selecting_priors
from jbgp._iteration.approximation import Approximation
from jbgp._iteration.ensemble import Node
from jbgp._iteration.iwls import Mode, Problem
from jbgp._iteration.logistic import Logistic
from jbgp._iteration.objective import Objective, WarmStart, evaluate
from jbgp._record.fitted import Fitted, Report
from jbgp._record.layout import Layout
from jbgp._record.options import Options
from jbgp._search.budget import Budget
from jbgp._search.optimiser import Outcome, Pairs, Point, Region, Visit, minimise
from jbgp._search.own_rank import with_frames
from jbgp._solvers.placement import SPLIT, choose_placement

Stop = Callable[[Visit[WarmStart]], bool]


@dataclasses.dataclass(frozen=True)
class Run:
    """A finished search, the anchors that it used, and what an effect that picks its own rank missed by them."""

    outcome: Outcome[WarmStart]
    anchors: Anchors
    held: Bool[np.ndarray, " _"]  # switched off by the search
    missed: float = 0.0

    @property
    def own_rank(self) -> int:
        return max((len(at.index) for at in self.anchors if isinstance(at, Frame)), default=0)

    @property
    def point(self) -> Point:
        return self.outcome.visit.point

    @property
    def objective(self) -> Objective:
        return self.outcome.visit.local


class Stepper:
    def __init__(
        self,
        training: Training,
        design: Float[Array, "T n C m"],
        options: Options,
        mesh: Mesh | None,
        tick: Callable[[], Any],
    ) -> None:
        self.training, self.design, self.options, self.tick = training, design, options, tick
        self.layout, self.iterations, self.ridge = Layout(options, training.scaling), 0, 0.0
        self.placement = choose_placement(mesh, len(design), Budget.of(training, options).block_bytes())
        self.budget = Budget.of(training, options, self.placement.mesh)
        self.blocks = self.placement.put((training.cells.successes, training.cells.trials, design), SPLIT)
        steps, lags = self.placement.put((training.locations.steps, training.locations.lags), SPLIT)
        self.cells = Locations(self.placement.put(training.sites), steps, lags)
        self.series = self.placement.put(training.series)
        self.information = 0.0  # Σ p(1 − p) in a logistic regression
        self.use_proper_priors()
        self.newest: tuple[WarmStart, Approximation] | None = None

    def begin(self, logistic: Logistic) -> WarmStart:
        """Adopt a logistic regression's ridge, and return its fit as a warm start."""
        self.ridge, shape = logistic.ridge, self.training.cells.trials.shape
        size = len(self.layout.held) + self.options.laplace * len(logistic.beta)
        size -= self.options.family.idle(self.training.sites.shape[1])
        blocks = np.zeros(shape), self.design @ logistic.beta, np.zeros((*shape, size))
        self.information = float(self.training.cells.weights(blocks[1]).sum())
        if self.options.family.self_ranked:
            self.use_selecting_priors()
        alpha, logit, jacobian = self.placement.put(blocks, SPLIT)
        return WarmStart(Mode(alpha, self.placement.put(logistic.beta)), logit, jacobian)

    def use_proper_priors(self, switched_off: Bool[np.ndarray, " _"] | bool = False) -> None:
        free, dimension = ~(self.layout.held | switched_off), self.training.sites.shape[1]
        self.priors: Priors = proper_priors(self.layout.entries, dict(self.options.prior_scales), free, dimension)

    def use_selecting_priors(self, switched_off: Collection[str] = ()) -> None:
        scales, free = dict(self.options.prior_scales), ~self.layout.held
        self.priors = selecting_priors(self.layout.entries, scales, free, switched_off, self.information)

    def anchors(self, point: Point, rank: int | None) -> tuple[Anchors, float]:
        """Those that suit `point` at Z_t's rank, and the mean variance they leave out. Other effects get None."""
        values, sites = self.layout.scaled_at(point), self.training.sites
        found = [
            (None, 0.0) if rank is None or isinstance(part, SelfRanked) else part.choose_anchors(values, sites, rank)
            for part in self.options.family.anchored
        ]
        return self.placement.put(tuple(at for at, _ in found)), float(sum(missed for _, missed in found))

    def with_frames(
        self, anchors: Anchors, point: Point, warm: WarmStart, sizes: Sequence[int]
    ) -> tuple[Anchors, float]:
        """The anchors, with those of the effects that pick their own rank; and what those miss."""
        weights = self.training.cells.weights(self.placement.fetch(warm.logit)[: len(self.design)])
        family, values = self.options.family, self.layout.scaled_at(point)
        anchors, missed = with_frames(anchors, family, values, self.training, weights, self.budget, sizes)
        return self.placement.put(self.placement.fetch(anchors)), missed

    def evaluate(self, anchors: Anchors, point: Point, move: Point, warm: WarmStart) -> tuple[Objective, WarmStart]:
        """Only the newest approximation is kept: each takes over the memory of the one before."""
        size = self.budget.block_size(None if anchors[0] is None else len(anchors[0]))
        if self.newest is not None and self.newest[1].reduction.shape[-1] == size:
            buffer = self.newest[1].reduction
        else:
            self.newest = None
            buffer = self.placement.zeros((len(self.design), size, size))
        successes, trials, design = self.blocks
        problem = Problem(successes, trials, design, np.float64(self.ridge), self.series)
        arrays = problem, self.cells, anchors, point, move, warm
        objective, warm, approximation = evaluate(
            *arrays, buffer, family=self.options.family, laplace=self.options.laplace, placement=self.placement
        )
        self.newest, self.iterations = (warm, approximation), self.iterations + 1
        self.tick()
        objective = jax.tree.map(np.asarray, objective)
        return self._penalised(objective, point) if self.options.family.under_priors else objective, warm

    def _penalised(self, objective: Objective, point: Point) -> Objective:
        count = len(self.layout.held)
        value, slope, curvature = (np.pad(part, (0, len(point) - count)) for part in self.priors.penalty(point[:count]))
        return dataclasses.replace(
            objective,
            value=np.asarray(objective.value + value.sum()),
            gradient=objective.gradient + slope,
            information=objective.information + np.diag(curvature),
        )

    def search(
        self,
        point: Point,
        warm: WarmStart,
        anchors: Anchors,
        tolerance: float,
        *,
        pairs: Pairs = (),
        stop: Stop | None = None,
        also_held: Bool[np.ndarray, " _"] | bool = False,
    ) -> Run:
        held = self.layout.held | also_held
        lower, upper = (np.where(held, point[: len(held)], limit) for limit in self.layout.limits)
        coefficients = np.ones(len(point) - len(held))
        region = Region(
            lower=np.concatenate([lower, -np.inf * coefficients]),
            upper=np.concatenate([upper, np.inf * coefficients]),
            stride=np.concatenate([np.ones(len(held)), 2 * coefficients]),
        )
        outcome = minimise(
            functools.partial(self.evaluate, anchors),
            point,
            warm,
            region,
            has_objective=self.options.laplace or self.options.family.under_priors,
            tolerance=tolerance,
            max_iterations=self.options.max_iterations,
            pairs=pairs,
            stop=stop,
        )
        return Run(outcome, anchors, held & ~self.layout.held)

    def newest_node(self, point: Point) -> Node:
        """Of the last evaluation, which was at `point`. Its blocks stay on the devices."""
        assert self.newest is not None
        node = self.placement.fetch(Node.of(self.layout.scaled_at(point), self.newest[1]))
        return dataclasses.replace(node, weights=node.weights[: len(self.design)])

    def collect(self, run: Run) -> Fitted:
        """The end of a fit, on the host."""
        warm, steps = run.outcome.visit.state, len(self.design)
        if self.newest is None or self.newest[0] is not warm:
            self.evaluate(run.anchors, run.point, np.zeros_like(run.point), warm)
        warm, approximation = self.placement.fetch(self.newest)
        blocks = {name: getattr(approximation, name)[:steps] for name in ("weights", "reduction", "coupling")}
        report = Report(
            converged=run.outcome.converged,
            iterations=self.iterations,
            log_likelihood=run.objective.log_likelihood,
            information=self.layout.log_information(run.point, run.objective.information),
            ridge=self.ridge,
            left_out=0.0 if run.anchors[0] is None else left_out(*fresh((approximation.field, self.training.sites))),
            missed=run.missed,
            held=self.layout.held,
        )
        fitted = Fitted(
            training=self.training,
            parameters=self.layout.parameters(run.point),
            approximation=dataclasses.replace(approximation, **blocks).with_float32_forms(),
            alpha=warm.mode.alpha[:steps].sum(axis=2),
            logit=warm.logit[:steps],
            report=report,
            options=self.options,
        )
        return to_numpy(fitted)
