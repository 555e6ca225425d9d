"""The two immutable records of a fit: what is being searched, and where the search has got to."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.precision import namespace
from jbgp._base.types import Anchors, Array, Scalar, Values
from jbgp._data.training import Training
from jbgp._effects.dispersion import DISPERSION
from jbgp._effects.family import Family
from jbgp._effects.priors import Priors
from jbgp._iteration.iwls import Problem
from jbgp._iteration.objective import Objective, WarmStart
from jbgp._iteration.regression import SEPARATION_SD, Regression, plain_regression
from jbgp._iteration.spread import regression_with_spread
from jbgp._optimiser.quadratic import Point
from jbgp._optimiser.trust_region import Pairs, Region
from jbgp._record.layout import Layout
from jbgp._record.options import Options
from jbgp._record.specification import Specification
from jbgp._search.budget import Budget
from jbgp._search.constants import FINAL_TOLERANCE, ROUGH_TOLERANCE
from jbgp._search.guesses import Guesses, first_guesses
from jbgp._search.stepper import Stepper


def final_priors(layout: Layout, information: Scalar, off: Bool[Array, " p"]) -> Priors | None:
    """Give the priors under which a fit ends, once it is known which coordinates are `off`; None if it has none.

    `information` is the total weight of a plain regression, which says how much the data outweigh a prior.
    """
    if layout.spec.options.bayes:
        return layout.proper_priors(off)
    return layout.selecting_priors(information, off) if layout.family.needs_priors else None


def search_region(layout: Layout, point: Point, off: Bool[Array, " _"], priors: Priors | None) -> Region:
    """Give the region of a search that keeps the held coordinates and those that are `off`.

    A prior that pulls a strength away from 0 is a barrier there.
    """
    region = Region(*layout.bounds(point, layout.held | off))
    if priors is None:
        return region
    is_pulled = namespace(priors).pad(priors.pull > 0, (0, len(point) - len(off)))
    return dataclasses.replace(region, barrier=is_pulled)


@dataclasses.dataclass(frozen=True)
class Search:
    """One model of one data set, with the plain regression and the guesses that its starts come from."""

    stepper: Stepper
    training: Training  # the stepper's, with any spread that the regression found
    spec: Specification
    regression: Regression
    guesses: Guesses

    @classmethod
    def of(cls, stepper: Stepper, spec: Specification, ridge: float = 0.0, keep_spread: bool = False) -> "Search":
        """Take a first look at the data. If the mean alone separates them, the regression adds a ridge itself."""
        training = stepper.training
        if keep_spread:
            regression = plain_regression(Problem.of(training, ridge, stepper.design))
        else:
            training, regression = regression_with_spread(training, ridge, stepper.design)
        guesses = first_guesses(training, stepper.design, regression, spec.family)
        return cls(stepper, training, spec, regression, guesses)

    def with_ridge(self) -> "Search":
        """Give the same search with a normal prior on the coefficients, which keeps them finite under separation."""
        return Search.of(self.stepper, self.spec, SEPARATION_SD**-2)

    def without_transient(self) -> "Search":
        """Give the search for the same model with Z_t removed."""
        return dataclasses.replace(self, spec=self.spec.without_transient(self.dimension))

    @property
    def dimension(self) -> int:
        return self.training.sites.shape[1]

    @property
    def ridge(self) -> float:
        return float(self.regression.ridge)

    @property
    def options(self) -> Options:
        return self.spec.options

    @property
    def family(self) -> Family:
        return self.spec.family

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout(self.spec, self.training.scaling)

    @functools.cached_property
    def budget(self) -> Budget:
        return Budget.of(self.training, self.spec, self.stepper.placement.mesh)

    @functools.cached_property
    def information(self) -> float:
        """The total weight of the plain regression."""
        return float(self.training.weights(self.stepper.design.predictor(self.regression.beta)).sum())

    @property
    def final_tolerance(self) -> float:
        """No optimum is sought more closely than the bases of the model's effects define it."""
        return max([FINAL_TOLERANCE, *(effect.resolution for effect in self.family.effects)])

    @functools.cached_property
    def first_priors(self) -> Priors | None:
        """The priors under which rival forms of the model are compared.

        A proper prior would keep every term away from 0. So a model that needs priors to be fitted at all chooses its
        terms under weaker ones, even if it will then be averaged.
        """
        if self.family.needs_priors:
            return self.layout.selecting_priors(self.information)
        return final_priors(self.layout, self.information, np.zeros(len(self.layout.held), bool))


@dataclasses.dataclass(frozen=True)
class State:
    """A place in a search, with all that is needed to go on from it."""

    search: Search
    point: Point
    warm: WarmStart  # the mode at or near the point
    anchors: Anchors
    priors: Priors | None
    off: Bool[np.ndarray, " coordinates"]  # those that the search has switched off
    spread: Float[Array, " q"] | None  # as in `Training`

    # The rest is filled in by optimising.
    objective: Objective | None = None
    pairs: Pairs | None = None  # what the optimiser has learnt of the curvature
    tolerance: float = np.inf  # that of the last search from here
    converged: bool = False
    interrupted: bool = False  # stopped on purpose, and not for lack of iterations
    missed: float = 0.0  # the error that the adaptive bases add

    @property
    def values(self) -> Values:
        """The covariance parameters, on scaled inputs."""
        return self.search.layout.scaled_at(self.point)

    @property
    def training(self) -> Training:
        """The data, with the spread that the response has here."""
        return dataclasses.replace(self.search.training, spread=self.spread).with_size(self.values.get(DISPERSION))

    @property
    def value(self) -> float:
        """The objective at the end of the last search."""
        assert self.objective is not None
        return float(self.objective.value)

    @property
    def eta(self) -> Float[np.ndarray, "T n C"]:
        """The linear predictor at the mode, on the host."""
        return self.search.stepper.on_host(self.warm.eta)

    @property
    def eta_variance(self) -> Float[np.ndarray, "T n C"] | None:
        """Its variance, if the fit is variational."""
        return jax.tree.map(self.search.stepper.on_host, self.warm.variance)

    @property
    def working_tolerance(self) -> float:
        """An exact model can go straight to its optimum. Any other is searched roughly until its bases have settled."""
        is_exact = all(anchors is None for anchors in self.anchors) and not self.search.family.adaptive
        return max(self.search.final_tolerance, 0.0 if is_exact else ROUGH_TOLERANCE)

    def changed(self, **changes: object) -> "State":
        """Give a state with another point, anchors, priors or spread, whose objective is not known yet."""
        return dataclasses.replace(self, objective=None, tolerance=np.inf, **changes)  # type: ignore[arg-type]

    def evaluate(self, point: Point, move: Point, warm: WarmStart) -> tuple[Objective, WarmStart]:
        """Run one iteration with this state's anchors and priors, at a point that lies `move` away from `warm`."""
        search = self.search
        search.stepper.use_spread(self.spread)
        objective, warm = search.stepper.evaluate(search.spec, search.ridge, self.anchors, point, move, warm)
        return objective.penalised(self.priors, point), warm
