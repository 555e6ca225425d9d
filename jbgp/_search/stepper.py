"""One fit's data on the devices, and single searches over it."""

import dataclasses
import functools
from collections.abc import Callable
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
from jbgp._iteration.approximation import Approximation
from jbgp._iteration.iwls import Mode, Problem
from jbgp._iteration.logistic import Logistic
from jbgp._iteration.objective import Objective, WarmStart, evaluate
from jbgp._record.fitted import Fitted, Report
from jbgp._record.layout import Layout
from jbgp._record.options import Options
from jbgp._search.budget import Budget
from jbgp._search.optimiser import Outcome, Pairs, Point, Region, Visit, minimise
from jbgp._solvers.placement import SPLIT, choose_placement

Stop = Callable[[Visit[WarmStart]], bool]


@dataclasses.dataclass(frozen=True)
class Run:
    """A finished search, and the anchors of the solver that it used."""

    outcome: Outcome[WarmStart]
    anchors: Anchors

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
        self.blocks = self.placement.put((training.cells.successes, training.cells.trials, design), SPLIT)
        steps, lags = self.placement.put((training.locations.steps, training.locations.lags), SPLIT)
        self.cells = Locations(self.placement.put(training.sites), steps, lags)
        self.newest: tuple[WarmStart, Approximation] | None = None

    def begin(self, logistic: Logistic) -> WarmStart:
        """Adopt a logistic regression's ridge, and return its fit as a warm start."""
        self.ridge, shape = logistic.ridge, self.training.cells.trials.shape
        size = len(self.layout.held) + self.options.laplace * len(logistic.beta)
        blocks = np.zeros(shape), self.design @ logistic.beta, np.zeros((*shape, size))
        alpha, logit, jacobian = self.placement.put(blocks, SPLIT)
        return WarmStart(Mode(alpha, self.placement.put(logistic.beta)), logit, jacobian)

    def anchors(self, point: Point, rank: int | None) -> tuple[Anchors, float]:
        """The anchors that suit `point`, and the mean variance they leave out."""
        if rank is None:
            return None, 0.0
        values, components = self.layout.scaled_at(point), self.options.family.components
        anchors, missed = zip(*(c.choose_anchors(values, self.training.sites, rank) for c in components), strict=True)
        return self.placement.put(anchors), float(sum(missed))

    def evaluate(self, anchors: Anchors, point: Point, move: Point, warm: WarmStart) -> tuple[Objective, WarmStart]:
        """Only the newest approximation is kept: each takes over the memory of the one before."""
        size = len(self.training.sites if anchors is None else anchors[0])
        if self.newest is not None and self.newest[1].reduction.shape[-1] == size:
            buffer = self.newest[1].reduction
        else:
            self.newest = None
            buffer = self.placement.zeros((len(self.design), size, size))
        successes, trials, design = self.blocks
        arrays = Problem(successes, trials, design, np.float64(self.ridge)), self.cells, anchors, point, move, warm
        objective, warm, approximation = evaluate(
            *arrays, buffer, family=self.options.family, laplace=self.options.laplace, placement=self.placement
        )
        self.newest, self.iterations = (warm, approximation), self.iterations + 1
        self.tick()
        return jax.tree.map(np.asarray, objective), warm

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
            has_objective=self.options.laplace,
            tolerance=tolerance,
            max_iterations=self.options.max_iterations,
            pairs=pairs,
            stop=stop,
        )
        return Run(outcome, anchors)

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
            left_out=0.0 if run.anchors is None else left_out(*fresh((approximation.field, self.training.sites))),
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
