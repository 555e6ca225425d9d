"""The fitted model."""

from typing import Any

import numpy as np

from jbgp._base.precision import has_tracer, namespace, numerics
from jbgp._base.pytree import Array, pytree, static
from jbgp._data.arguments import instance
from jbgp._data.training import Training
from jbgp._fitting.approximation import Approximation
from jbgp._fitting.layout import Layout
from jbgp._fitting.options import Options
from jbgp._fitting.summary import Summary, summarise


@pytree
class Report:
    """How a fit ended."""

    converged: Array
    iterations: Array
    log_likelihood: Array
    information: Array  # of the logs of the covariance parameters
    ridge: Array  # the prior precision of each scaled coefficient; positive only under separation
    left_out: Array  # the mean prior variance that the rank leaves out
    held: Array  # which covariance parameters were not estimated


def _scalar(value: Array) -> Any:
    return value if has_tracer(value) or np.ndim(value) else value.item()


@pytree
class Model:
    """A fitted model: an immutable pytree, made by `fit`, `condition` or `load`.

    Everything it reports is in the units of X.
    """

    _training: Training
    _parameters: dict[str, Array]
    _approximation: Approximation
    _alpha: Array
    _logit: Array
    _report: Report
    _options: Options = static()

    @property
    def _layout(self) -> Layout:
        return Layout(self._options, self._training.scaling)

    @property
    def _to_user(self) -> Array:
        return self._training.terms.to_user(self._training.scaling)

    @property
    def _weights(self) -> Array:
        """The IWLS weights at the mode."""
        return self._training.cells.trials * (1 - namespace(self).tanh(self._logit / 2) ** 2) / 4

    @property
    def _coef_root(self) -> Array:
        """A root of the covariance of the scaled coefficients."""
        rank = self._approximation.persistent_rank
        return self._approximation.root[rank:, rank:]

    @property
    @numerics()
    def coef(self) -> Array:
        """The mean's coefficients: intercept, inputs, lags, then inputs × lag 1, × lag 2, and so on."""
        return self._to_user @ self._approximation.beta

    @property
    def coef_names(self) -> tuple[str, ...]:
        """Names such as `intercept`, `x0`, `lag1` and `x0:lag1`."""
        return self._training.terms.names(self.input_names)

    @property
    @numerics()
    def coef_covariance(self) -> Array:
        """(X′V⁻¹X)⁻¹, which allows for not knowing Z."""
        root = self._to_user @ self._coef_root
        return root @ root.T

    @property
    def stderr(self) -> Array:
        """Standard errors from `coef_covariance`."""
        return self.coef_covariance.diagonal() ** 0.5

    @property
    @numerics()
    def conditional_stderr(self) -> Array:
        """The standard errors of the paper's Theorem 3.1. They treat Z as known, so they are too small."""
        xp, design = namespace(self), self._training.design
        information = xp.einsum("tick,tic,ticl->kl", design, self._weights, design)
        covariance = xp.linalg.inv(information + self._report.ridge * xp.eye(len(information)))
        return (self._to_user @ covariance @ self._to_user.T).diagonal() ** 0.5

    @property
    def variance(self) -> Any:
        """σ², the variance of Z_t."""
        return _scalar(self._parameters["variance"])

    @property
    def theta(self) -> Array:
        """θ of Z_t, one for each input."""
        return self._parameters["theta"]

    @property
    def nugget(self) -> Any:
        """The variance of independent noise on the logit of each input and step; 0 without one."""
        return _scalar(self._parameters.get("nugget", np.zeros(())))

    @property
    def persistent_variance(self) -> Any:
        """The variance of Z₀; None without `persistent=True`."""
        return _scalar(self._parameters["persistent_variance"]) if self._options.persistent else None

    @property
    def persistent_theta(self) -> Array | None:
        """θ of Z₀; None without `persistent=True`."""
        return self._parameters.get("persistent_theta")

    @property
    def parameters(self) -> dict[str, Array]:
        """The covariance parameters by name, as `fit(fixed=...)` and `condition` take them."""
        return dict(self._parameters)

    @property
    def input_names(self) -> tuple[str, ...]:
        """The column names of X, or `x0`, `x1`, ... if it had none."""
        return self._training.names

    @property
    def steps(self) -> int:
        """T, the length of the training series."""
        return self._training.responses.steps

    @property
    def rank(self) -> int | None:
        """The rank of the low-rank solver; None if the dense solver ran."""
        basis = self._approximation.field.transient
        return None if basis.projection is None else len(basis.anchors)

    @property
    def converged(self) -> Any:
        """Whether the fit met its tolerance. If it did not, a `ConvergenceWarning` was given."""
        return _scalar(self._report.converged)

    @property
    def iterations(self) -> Any:
        """How many times the fit factored the blocks, over all starts."""
        return _scalar(self._report.iterations)

    @property
    def log_likelihood(self) -> Any:
        """The Laplace log marginal likelihood at the estimates. Only `method="laplace"` maximises it."""
        return _scalar(self._report.log_likelihood)

    @property
    def _estimated(self) -> Any:
        return len(self._training.terms.pairs) + _scalar((~self._report.held).sum())

    @property
    def _at_limit(self) -> np.ndarray:
        return ~self._report.held * self._layout.at_limit(self._parameters)

    @property
    @numerics()
    def aic(self) -> Any:
        """Akaike's criterion, counting the coefficients and the estimated covariance parameters."""
        return 2 * self._estimated - 2 * self.log_likelihood

    @property
    @numerics()
    def bic(self) -> Any:
        """The Bayesian criterion, with the number of binary responses used as the sample size."""
        size = self._training.cells.trials.sum()
        return self._estimated * namespace(size).log(size) - 2 * self.log_likelihood

    def summary(self, level: float = 0.95, stderr: str = "marginal") -> Summary:
        """Estimates with intervals, how the fit ended, and notes on anything that needs attention.

        Args:
            level: The coverage of the intervals.
            stderr: `"marginal"` for `Model.stderr`, or `"conditional"` for the paper's.
        """
        return summarise(self, level, stderr)

    def __repr__(self) -> str:
        options = self._options
        return (
            f"<jbgp.Model: {self._training.inputs.shape[-2]} rows of {len(self.input_names)} inputs, "
            f"{self.steps} steps, {options.kernel}, method={options.method!r}; see .summary()>"
        )


def check_model(model: Any) -> None:
    instance("model", model, Model, "the result of jbgp.fit or jbgp.load")
