"""One fit's data on the devices, and single searches over it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.devices import outermost_jit
from jbgp._base.padding import padded_by_zeros
from jbgp._base.precision import to_numpy
from jbgp._base.types import Anchors, Array, PerCell
from jbgp._data.cells import Locations
from jbgp._data.training import Training
from jbgp._iteration.approximation import Approximation
from jbgp._iteration.ensemble import Node
from jbgp._iteration.iwls import Mode, Problem
from jbgp._iteration.logistic import Logistic
from jbgp._iteration.objective import Objective, WarmStart, evaluate
from jbgp._record.fitted import Fitted, Report
from jbgp._record.layout import Layout
from jbgp._record.options import Options
from jbgp._search.anchoring import Anchoring
from jbgp._search.budget import Budget
from jbgp._search.minimise import Outcome, Visit, minimise
from jbgp._search.optimiser import Pairs, Region
from jbgp._search.own_rank import with_frames
from jbgp._search.padded import padded_data, unpadded
from jbgp._search.quadratic import Point
from jbgp._solvers.placement import SPLIT, Placement

Stop = Callable[[Visit[WarmStart]], bool]


@dataclasses.dataclass(frozen=True)
class Attempt:
    """A finished search, the anchors that it used, and what an effect that picks its own rank missed by them."""

    outcome: Outcome[WarmStart]
    anchors: Anchors
    held: Bool[np.ndarray, " _"]  # switched off by the search
    missed: float = 0.0

    @property
    def point(self) -> Point:
        return self.outcome.visit.point

    @property
    def objective(self) -> Objective:
        return self.outcome.visit.local

    @property
    def warm(self) -> WarmStart:
        return self.outcome.visit.state


class Stepper:
    def __init__(
        self,
        training: Training,
        design: Float[Array, "T n C m"],
        options: Options,
        placement: Placement,
        tick: Callable[[], Any],
    ) -> None:
        self.training, self.design, self.placement, self.tick = training, design, placement, tick
        problem, self.locations = padded_data(training, design)
        blocks = placement.put((problem.successes, problem.trials, problem.design), SPLIT)
        self.problem = Problem(*blocks, *placement.put((np.zeros(()), problem.series)))
        steps, lags = placement.put((self.locations.steps, self.locations.lags), SPLIT)
        self.cells = Locations(placement.put(self.locations.inputs), steps, lags)
        self.iterations, self.ridge = 0, 0.0
        self.information = 0.0  # Σ p(1 − p) in a logistic regression
        self.use_options(options)

    def use_options(self, options: Options) -> None:
        """Fit another model to the same data."""
        self.options, self.family, self.layout = options, options.family, Layout(options, self.training.scaling)
        self.budget = Budget.of(self.training, options, self.placement.mesh)
        self.anchoring = Anchoring(self.family, self.training.sites, self.budget)
        self.newest: tuple[WarmStart, Approximation] | None = None
        self.placed: tuple[Anchors, Anchors] = (), ()
        self.priors = self.layout.proper_priors()

    def begin(self, logistic: Logistic, logit: PerCell | None = None) -> WarmStart:
        """Adopt a logistic regression's ridge, and return its fit as a warm start, with better logits if known."""
        self.ridge, logit = float(logistic.ridge), self.design @ logistic.beta if logit is None else logit
        self.problem = dataclasses.replace(self.problem, ridge=self.placement.put(np.array(self.ridge)))
        self.information = float(self.training.cells.weights(logit).sum())
        if self.family.self_ranked:
            self.priors = self.layout.selecting_priors(self.information)
        size = len(self.layout.held) + self.options.laplace * len(logistic.beta)
        size -= self.family.idle(self.training.sites.shape[1])
        warm = WarmStart.at(Mode(np.zeros_like(logit := padded_by_zeros(logit)), logistic.beta), logit, size)
        alpha, *rest = self.placement.put((warm.mode.alpha, warm.logit, warm.jacobian, warm.leverage), SPLIT)
        return WarmStart(Mode(alpha, self.placement.put(logistic.beta)), *rest)

    def on_host(self, by_site: Float[Array, "_ _ *rest"]) -> Float[np.ndarray, "T n *rest"]:
        """Without the padding."""
        return self.placement.fetch(by_site)[: len(self.design), : len(self.training.sites)]

    def with_frames(
        self, anchors: Anchors, point: Point, warm: WarmStart, sizes: Sequence[int]
    ) -> tuple[Anchors, float]:
        """The anchors, with those of the effects that pick their own rank; and what those miss."""
        weights = padded_by_zeros(self.training.cells.weights(self.on_host(warm.logit)))
        values = self.layout.scaled_at(point)
        return with_frames(anchors, self.family, values, self.locations, weights, self.budget, sizes)

    def _buffer(self, anchors: Anchors) -> jax.Array:
        """Only the newest approximation is kept: each takes over the memory of the one before."""
        size = len(self.cells.inputs if anchors[0] is None else anchors[0]) if self.budget.each_step == "gp" else 1
        if self.newest is not None and self.newest[1].reduction.shape[-1] == size:
            return self.newest[1].reduction  # type: ignore[return-value]
        self.newest = None
        return self.placement.zeros((len(self.design), size, size))

    def call(self, anchors: Anchors, point: Point, move: Point, warm: WarmStart) -> tuple[Any, Any, dict[str, Any]]:
        """The kernel of one iteration, its arrays and its settings."""
        if self.placed[0] is not anchors:
            self.placed = anchors, self.placement.put(anchors)
        settings = {"family": self.family, "laplace": self.options.laplace, "placement": self.placement}
        arrays = self.problem, self.cells, self.placed[1], *self.placement.put((point, move)), warm
        return outermost_jit(evaluate, *settings, donated="buffer"), (*arrays, self._buffer(anchors)), settings

    def evaluate(self, anchors: Anchors, point: Point, move: Point, warm: WarmStart) -> tuple[Objective, WarmStart]:
        kernel, arrays, settings = self.call(anchors, point, move, warm)
        objective, warm, approximation = kernel(*arrays, **settings)
        self.newest, self.iterations = (warm, approximation), self.iterations + 1
        self.tick()
        return jax.device_get(objective).penalised(self.priors if self.family.under_priors else None, point), warm

    def search(
        self,
        start: Visit[WarmStart],
        anchors: Anchors,
        tolerance: float,
        *,
        pairs: Pairs | None = None,
        stop: Stop | None = None,
        also_held: Bool[np.ndarray, " _"] | bool = False,
    ) -> Attempt:
        held = self.layout.held | also_held
        outcome = minimise(
            functools.partial(self.evaluate, anchors),
            start,
            Region(*self.layout.bounds(start.point, held)),
            has_objective=self.options.has_objective,
            tolerance=tolerance,
            max_iterations=self.options.max_iterations,
            pairs=pairs,
            stop=stop,
        )
        return Attempt(outcome, anchors, held & ~self.layout.held)

    def newest_node(self, anchors: Anchors, point: Point) -> Node:
        """Of the last evaluation, which was at `point`. Its blocks stay on the devices."""
        assert self.newest is not None
        fit = self.newest[1]
        small = self.placement.fetch({name: getattr(fit, name) for name in ("field", "weights", "shared", "root")})
        node = Node.of(self.layout.scaled_at(point), dataclasses.replace(fit, **small))
        return unpadded(node, anchors, len(self.design), len(self.training.sites))

    def revisit(self, attempt: Attempt) -> tuple[WarmStart, Approximation]:
        """The attempt's end, on the devices."""
        if self.newest is None or self.newest[0] is not attempt.warm:
            self.evaluate(attempt.anchors, attempt.point, np.zeros_like(attempt.point), attempt.warm)
        assert self.newest is not None
        return self.newest

    def collect(self, attempt: Attempt) -> Fitted:
        """The end of a fit, on the host."""
        warm, approximation = self.revisit(attempt)
        report = Report(
            converged=attempt.outcome.converged,
            iterations=self.iterations,
            log_likelihood=attempt.objective.log_likelihood,
            information=self.layout.log_information(attempt.point, attempt.objective.information),
            ridge=self.ridge,
            left_out=sum(self.anchoring.left_out(self.layout.scaled_at(attempt.point), attempt.anchors).values()),
            missed=attempt.missed,
            held=self.layout.held,
        )
        shape = len(self.design), len(self.training.sites)
        fitted = Fitted(
            training=self.training,
            parameters=self.layout.parameters(attempt.point),
            approximation=unpadded(self.placement.fetch(approximation), attempt.anchors, *shape).with_float32_forms(),
            alpha=self.on_host(warm.mode.alpha).sum(axis=2),
            logit=self.on_host(warm.logit).copy(),
            report=report,
            options=self.options,
        )
        return to_numpy(fitted)
