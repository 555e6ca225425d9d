"""Run one iteration at a time on the devices.

The sites are padded to one of a few sizes, so that fits of nearly the same size share their compiled code. The padding
has no trials, so it changes nothing, and it is removed from whatever comes back to the host.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jbgp._base.padding import padded_by_copies, padded_by_zeros
from jbgp._base.programs import outermost_jit
from jbgp._base.types import Anchors, Array, Values
from jbgp._data.cells import Locations
from jbgp._data.terms import Design
from jbgp._data.training import Training
from jbgp._effects.family import Family
from jbgp._effects.interface import LastingBasis
from jbgp._iteration.approximation import Approximation
from jbgp._iteration.ensemble import Node
from jbgp._iteration.iwls import Mode, Problem
from jbgp._iteration.objective import Objective, WarmStart, evaluate
from jbgp._iteration.variational import Estimate
from jbgp._optimiser.quadratic import Point
from jbgp._record.specification import Specification
from jbgp._solvers.placement import SPLIT, Placement

Fit = TypeVar("Fit", Approximation, Node)


def _padded_series(training: Training, padded_sites: int) -> Any:
    """Give each added site as many series, without data, as a row has. Without a series effect there are none."""
    if training.series is None:
        return None
    _, sites, slots = training.cells.trials.shape
    first_slots = slots * np.arange(sites, padded_sites)
    return np.vstack([training.series, first_slots[:, None] + np.arange(training.series.shape[1])])


def _unpadded(fit: Fit, anchors: Anchors, steps: int, sites: int) -> Fit:
    """Remove the padding's features from each GP that rests on every site. They are 0 but for the jitter."""
    field = fit.field
    effects = []
    is_kept: list[np.ndarray] = []
    for effect, own_anchors in zip(field.effects, anchors[1:], strict=True):
        trimmed = effect.resized(sites) if own_anchors is None and isinstance(effect, LastingBasis) else effect
        effects.append(trimmed)
        is_kept.append(np.arange(effect.rank) < trimmed.rank)
    coefficients = np.ones(len(fit.shared) - field.rank, bool)
    shared = np.flatnonzero(np.concatenate([*is_kept, coefficients]))
    own = slice(sites if anchors[0] is None else None)

    parts = {"weights": fit.weights[:steps, own], "shared": fit.shared[shared]}
    if isinstance(fit, Approximation):
        parts["reduction"] = fit.reduction[:steps, own, own]
        parts["coupling"] = fit.coupling[:steps, own][..., shared]
        parts["root"] = fit.root[np.ix_(shared, shared)]
    copies: dict[str, Any] = {name: np.ascontiguousarray(part) for name, part in parts.items()}
    transient = dataclasses.replace(field.transient, anchors=field.transient.anchors[own])
    field = dataclasses.replace(field, transient=transient, effects=tuple(effects))
    return dataclasses.replace(fit, field=field, **copies)


class Stepper:
    """One data set on the devices. It makes no decision: it only counts iterations and keeps their newest result.

    That result holds a matrix for every step, which is most of a fit's memory. So each iteration overwrites the last.
    """

    def __init__(self, training: Training, design: Design, placement: Placement, tick: Callable[[], Any]) -> None:
        self.training = training
        self.design = design
        self.placement = placement
        self.iterations = 0
        self._tick = tick
        self._newest: tuple[WarmStart, Approximation] | None = None
        self._host_anchors: Anchors = ()
        self._device_anchors: Anchors = ()

        cells = jax.tree.map(padded_by_zeros, training.cells)
        self.locations = Locations(padded_by_copies(training.sites), training.locations.steps, cells.past)
        self.device_locations = Locations(
            inputs=placement.put(self.locations.inputs),
            steps=placement.put(self.locations.steps, SPLIT),
            past=placement.put(self.locations.past, SPLIT),
        )
        self.problem = Problem(
            totals=placement.put(cells.totals, SPLIT),
            trials=placement.put(cells.trials, SPLIT),
            design=placement.put(jax.tree.map(padded_by_zeros, design), SPLIT),
            ridge=placement.put(np.zeros(())),
            series=placement.put(_padded_series(training, len(self.locations.inputs))),
            response=training.memory.response,
        )
        self._spread: Array | None = None

    def use_spread(self, coefficients: Float[Array, " q"] | None) -> None:
        """Give the response this spread from now on. It is sent to the devices only when it changes."""
        if coefficients is self._spread:
            return
        self._spread = coefficients
        cells = self.locations
        steps = np.arange(self.placement.padded(len(cells.steps)))  # A spread of 0 would not do as padding.
        past = np.asarray(cells.past)[np.minimum(steps, len(cells.steps) - 1)]
        response = self.training.terms.response_at(
            {} if coefficients is None else {"spread": coefficients},
            cells.inputs[:, None],
            1.0 * steps[:, None, None],
            past,
        )
        self.problem = dataclasses.replace(self.problem, response=self.placement.put(response, SPLIT))

    def warm_start(self, beta: Float[Array, " m"], coordinates: int, variational: bool) -> WarmStart:
        """Give a start with these coefficients and no latent part, for a point with so many moving coordinates."""
        eta = padded_by_zeros(self.design.predictor(beta))
        zeros = np.zeros_like(eta)
        warm = WarmStart.at(Estimate(Mode(zeros, beta), eta, zeros if variational else None), coordinates)
        mode = Mode(self.placement.put(zeros, SPLIT), self.placement.put(beta))
        return WarmStart(mode, *self.placement.put((warm.eta, warm.variance, warm.jacobian, warm.leverage), SPLIT))

    def on_host(self, by_site: Float[Array, "_ _ *rest"]) -> Float[np.ndarray, "T n *rest"]:
        """Fetch an array over the steps and sites, without its padding."""
        return self.placement.fetch(by_site)[: self.training.responses.steps, : len(self.training.sites)]

    def _on_devices(self, anchors: Anchors) -> Anchors:
        """Send anchors to the devices only when they change, since a search keeps them for many iterations."""
        if anchors is not self._host_anchors:
            self._host_anchors = anchors
            self._device_anchors = self.placement.put(anchors)
        return self._device_anchors

    def _buffer(self, family: Family, anchors: Anchors) -> Any:
        """Give the memory for the next iteration's blocks, which is the last one's if their size is the same."""
        size = 1
        if not family.transient.removed:
            size = len(self.locations.inputs if anchors[0] is None else anchors[0])
        if self._newest is not None and self._newest[1].reduction.shape[-1] == size:
            return self._newest[1].reduction
        self._newest = None
        return self.placement.zeros((self.training.responses.steps, size, size))

    def prepare(
        self, spec: Specification, ridge: float, anchors: Anchors, point: Point, move: Point, warm: WarmStart
    ) -> tuple[Any, Any, dict[str, Any]]:
        """Give the compiled function of one iteration, with its arrays and its settings."""
        family = spec.family
        settings = {"family": family, "laplace": spec.options.laplace, "placement": self.placement}
        ridge, point, move = self.placement.put((np.array(ridge), point, move))
        problem = dataclasses.replace(self.problem, ridge=ridge)
        place = self._on_devices(anchors), point, move
        arrays = problem, self.device_locations, *place, warm, self._buffer(family, anchors)
        return outermost_jit(evaluate, *settings, donated="buffer"), arrays, settings

    def evaluate(
        self, spec: Specification, ridge: float, anchors: Anchors, point: Point, move: Point, warm: WarmStart
    ) -> tuple[Objective, WarmStart]:
        """Run one iteration, and give its objective on the host, without any priors."""
        iteration, arrays, settings = self.prepare(spec, ridge, anchors, point, move, warm)
        objective, warm, approximation = iteration(*arrays, **settings)
        self._newest = warm, approximation
        self.iterations += 1
        self._tick()
        return jax.device_get(objective), warm

    def ended_at(self, warm: WarmStart) -> bool:
        """Say whether the newest iteration is the one that gave `warm`."""
        return self._newest is not None and self._newest[0] is warm

    @property
    def newest(self) -> Approximation:
        """The newest iteration's approximation, padded and on the devices."""
        assert self._newest is not None
        return self._newest[1]

    def newest_approximation(self, anchors: Anchors) -> Approximation:
        """Fetch that approximation whole."""
        return _unpadded(
            self.placement.fetch(self.newest), anchors, self.training.responses.steps, len(self.training.sites)
        )

    def newest_node(self, anchors: Anchors, values: Values) -> Node:
        """Fetch a copy of the small parts of it that an average keeps. Its blocks stay on the devices."""
        small = {name: getattr(self.newest, name) for name in ("field", "weights", "shared", "root")}
        node = Node.of(values, dataclasses.replace(self.newest, **self.placement.fetch(small)))
        return jax.tree.map(np.array, _unpadded(node, anchors, self.training.responses.steps, len(self.training.sites)))
