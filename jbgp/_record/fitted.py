"""The state of a fitted model. `Model` is its public face."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jbgp._base.arithmetic import nonsingular
from jbgp._base.devices import cached
from jbgp._base.precision import has_tracer, namespace, numerics
from jbgp._base.pytree import pytree, static
from jbgp._base.subsets import without
from jbgp._base.types import Anchors, Array, Count, Flag, PerCell, Scalar
from jbgp._data.training import Training
from jbgp._effects.dispersion import DISPERSION
from jbgp._effects.family import Family
from jbgp._effects.interface import LastingBasis
from jbgp._iteration.approximation import Approximation
from jbgp._iteration.ensemble import Ensemble
from jbgp._iteration.mode import Solution
from jbgp._record.layout import Layout
from jbgp._record.options import Options
from jbgp._record.specification import Specification

RANK_TOLERANCE = 0.005
"""The most prior variance, on the scale of η and averaged over the sites, that a rank may leave out."""

MISSED_TOLERANCE = 1.0
"""The most that an adaptive effect may lose by its rank: as much as one needless coefficient costs."""


@pytree
class Report:
    """How a fit ended."""

    converged: Flag
    iterations: Count
    log_likelihood: Scalar
    information: Float[Array, "p p"]  # of the logs of the covariance parameters
    ridge: Scalar  # the prior precision of each scaled coefficient; positive only under separation
    left_out: Scalar  # the mean prior variance that the rank leaves out
    missed: Scalar  # what an adaptive effect loses by its rank; see `Candidates.missed`
    held: Bool[Array, " p"]  # which covariance parameters were not estimated


@pytree
class Fitted:
    """All that a fit leaves.

    `parameters` and the coefficients' properties are in the user's units; the rest is scaled.
    """

    training: Training
    parameters: dict[str, Float[Array, "..."]]
    approximation: Approximation
    alpha: Float[Array, "T n"]  # summed over the slots
    eta: Float[Array, "T n C"]
    report: Report
    spec: Specification = static()
    ensemble: Ensemble | None = None  # of a Bayes model, whose other parts are the fit at the posterior's mode
    eta_variance: Float[Array, "T n C"] | None = None  # of a variational model, whose `eta` is the mean
    companions: tuple[Any, ...] = ()  # the fits of the simulator's other outputs, which have none of their own

    @classmethod
    def of(
        cls,
        training: Training,
        spec: Specification,
        parameters: dict[str, Float[Array, "..."]],
        solution: Solution,
        *,
        information: Float[Array, "p p"],
        held: Bool[Array, " p"],
        ridge: Scalar,
        missed: Scalar,
        ensemble: Ensemble | None,
    ) -> "Fitted":
        """Build the result of `fit`, `refit` or `condition` from the mode at its parameters."""
        report = Report(
            converged=solution.converged,
            iterations=solution.iterations,
            log_likelihood=solution.log_likelihood,
            information=information,
            ridge=ridge,
            left_out=solution.left_out,
            missed=missed,
            held=held,
        )
        mode = solution.approximation, solution.alpha, solution.eta
        training = training.with_size(Layout(spec, training.scaling).scaled(parameters).get(DISPERSION))
        return cls(training, parameters, *mode, report, spec, ensemble, solution.eta_variance)

    def with_float32_forms(self) -> "Fitted":
        """Add the second forms of the matrices that let a user's float32 trace read the model."""
        ensemble = None if self.ensemble is None else self.ensemble.with_float32_forms()
        return dataclasses.replace(self, approximation=self.approximation.with_float32_forms(), ensemble=ensemble)

    @classmethod
    def together(cls, fits: Sequence["Fitted"], place: int = 0) -> "Fitted":
        """Give the fit of the output at this place, with those of the others as its companions."""
        if len(fits) == 1:
            return fits[0]
        alone = [dataclasses.replace(fit, companions=()) for fit in fits]
        return dataclasses.replace(alone[place], companions=without(alone, place))

    @property
    def every_output(self) -> list["Fitted"]:
        """The fit of each output in order, with its companions. Concrete ones are always the same objects."""

        def build() -> list[Fitted]:
            fits = self.training.memory.in_order(self, self.companions)
            return [Fitted.together(fits, place) for place in range(len(fits))]

        if not self.companions:
            return [self]
        return build() if has_tracer(self) else cached(self, "outputs", build)

    @property
    def options(self) -> Options:
        return self.spec.options

    @property
    def family(self) -> Family:
        return self.spec.family

    @property
    def layout(self) -> Layout:
        return Layout(self.spec, self.training.scaling)

    @property
    def steps(self) -> int:
        return self.training.responses.steps

    @property
    def anchors(self) -> Anchors:
        return self.approximation.field.anchors(len(self.training.sites))

    @property
    def ranks(self) -> tuple[int | None, int | None]:
        """The rank of Z_t, and the largest of the lasting effects'. Each is None where it is exact."""
        field = self.approximation.field
        transient, *others = self.anchors
        lasting = (at for effect, at in zip(field.effects, others, strict=True) if isinstance(effect, LastingBasis))
        largest = max((len(at) for at in lasting if at is not None), default=None)
        return None if transient is None else len(transient), largest

    @property
    def rank(self) -> int | None:
        return max(filter(None, self.ranks), default=None)

    @property
    def weights(self) -> PerCell:
        """The IWLS weights at which the fit ended."""
        return self.training.weights(self.eta, self.eta_variance)

    @property
    def intercepts(self) -> Float[Array, "n C"]:
        """Each slot's series effect at the mode, which is τ² times its total score. It is 0 in a model without one."""
        score, _ = self.training.score_and_weight(self.eta, self.eta_variance)
        return self.parameters.get("series_variance", 0.0) * score.sum(axis=0)

    @property
    def new_run(self) -> tuple[Scalar, Scalar]:
        """The number of responses that one more run has at each step, and the variance of its mean intercept."""
        trials = self.training.responses.trials
        return trials.sum(axis=1).mean(), self.parameters.get("series_variance", 0.0) / trials.shape[1]

    @property
    def at_limit(self) -> Int[np.ndarray, " p"]:
        """Which limit each estimate is at, as in `Layout.at_limit`. A held parameter is at none."""
        return np.where(self.report.held, 0, self.layout.at_limit(self.parameters))

    @property
    def to_user(self) -> Float[Array, "m m"]:
        """The matrix that takes the coefficients to the user's units."""
        return self.training.terms.to_user(self.training.scaling)

    @property
    def coef_names(self) -> tuple[str, ...]:
        return self.training.terms.names(self.training.names)

    def _beta_moments(self) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
        """Give the scaled coefficients and their covariance, averaged over any nodes."""
        fit = self.approximation
        return (fit.beta, fit.beta_covariance) if self.ensemble is None else self.ensemble.beta_moments()

    @property
    @numerics()
    def coef(self) -> Float[Array, " m"]:
        return self.to_user @ self._beta_moments()[0]

    @property
    @numerics()
    def coef_covariance(self) -> Float[Array, "m m"]:
        covariance = self.to_user @ self._beta_moments()[1] @ self.to_user.T
        return (covariance + covariance.T) / 2

    @numerics()
    def stderr(self, marginal: bool = True) -> Float[Array, " m"]:
        """Give standard errors.

        Unless they are `marginal` they come from (X′WX)⁻¹, which takes the latent values as known.
        """
        if marginal:
            return self.coef_covariance.diagonal() ** 0.5
        xp = namespace(self)
        design = self.training.design.matrix
        information = xp.einsum("tick,tic,ticl->kl", design, self.weights, design)
        covariance = xp.linalg.inv(nonsingular(information + self.report.ridge * xp.eye(len(information))))
        return (self.to_user @ covariance @ self.to_user.T).diagonal() ** 0.5

    @numerics()
    def criteria(self) -> tuple[Scalar, Scalar]:
        """Give AIC and BIC."""
        size = self.training.cells.trials.sum()
        estimated = len(self.coef_names) + (~self.report.held).sum()
        deviance = -2 * self.report.log_likelihood
        return 2 * estimated + deviance, estimated * namespace(size).log(size) + deviance
