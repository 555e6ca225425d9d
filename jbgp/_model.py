"""`jbgp.Model`: the public face of a fit."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jbgp._base.arguments import instance
from jbgp._base.precision import has_tracer
from jbgp._base.pytree import pytree
from jbgp._base.types import Array
from jbgp._data.outputs import find_output
from jbgp._record.fitted import Fitted
from jbgp._reporting.summary import Summary, summarise

Numbers: TypeAlias = Float[Array, "*batch"] | float
Reader = TypeVar("Reader", bound=Callable[..., Any])


def _scalar(value: Any) -> Any:
    """Turn a value into a Python number, where it is known and is only one."""
    return value if has_tracer(value) or np.ndim(value) else value.item()


def _is_batch(fitted: Any) -> bool:
    """Say whether these are several models, as `vmap` returns."""
    return np.ndim(fitted.report.ridge) > 0


def _of_each(fitted: Any, read: Callable[[Fitted], Any]) -> Any:
    """Read something from one `Fitted`; or from each in a batch, and stack the results."""
    if not _is_batch(fitted):
        return read(fitted)
    if has_tracer(fitted):
        return jax.vmap(lambda member: _of_each(member, read))(fitted)

    def member(index: int) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index, ...], fitted)

    return np.stack([_of_each(member(index), read) for index in range(len(fitted.eta))])


def _apart(model: Any) -> list[Any]:
    """Give a model of each output alone, to read its attributes from."""
    fitted = model._fitted
    return [Model(dataclasses.replace(own, companions=())) for own in (fitted, *fitted.companions)]


def _by_output(read: Reader) -> Reader:
    """Make an attribute a dict by output, if there are several."""

    @functools.wraps(read)
    def of_model(model: Any) -> Any:
        if not model._fitted.companions:
            return read(model)
        return dict(zip(model.outputs, map(read, _apart(model)), strict=True))

    return cast(Reader, of_model)


def _over_outputs(combine: Callable[[Any, Any], Any]) -> Callable[[Reader], Reader]:
    """Make an attribute combine those of all the outputs."""

    def decorate(read: Reader) -> Reader:
        @functools.wraps(read)
        def of_model(model: Any) -> Any:
            return functools.reduce(combine, map(read, _apart(model)))

        return cast(Reader, of_model)

    return decorate


@pytree
class Model:
    """A fitted model: an immutable pytree, made by `fit`, `refit`, `condition` or `load`.

    Everything it reports is in the units of X. What `jax.vmap` returns is a batch of models, whose numbers have a
    leading axis. To use one, map the function over it, or take a member with `jax.tree.map(lambda x: x[0], batch)`.

    With several outputs, the coefficients, the covariance parameters and the rank are dicts by output.
    """

    _fitted: Fitted

    @property
    @_by_output
    def coef(self) -> Float[Array, "*batch m"]:
        """The mean's coefficients: intercept, inputs, lags, then inputs × lag 1, × lag 2 and so on, then covariates."""
        return _of_each(self._fitted, lambda one: one.coef)

    @property
    @_by_output
    def coef_names(self) -> tuple[str, ...]:
        """Names such as `intercept`, `x0`, `lag1`, `x0:lag1`, and `arm[b]` for a level's contrast with the first."""
        return self._fitted.coef_names

    @property
    @_by_output
    def coef_covariance(self) -> Float[Array, "*batch m m"]:
        """(X′V⁻¹X)⁻¹, which allows for not knowing Z. A Bayes model's also allows for not knowing V."""
        return _of_each(self._fitted, lambda one: one.coef_covariance)

    @property
    @_by_output
    def stderr(self) -> Float[Array, "*batch m"]:
        """Standard errors from `coef_covariance`."""
        return _of_each(self._fitted, Fitted.stderr)

    @property
    @_by_output
    def conditional_stderr(self) -> Float[Array, "*batch m"]:
        """The standard errors of the paper's Theorem 3.1. They treat Z as known, so they are too small."""
        return _of_each(self._fitted, lambda one: one.stderr(marginal=False))

    @property
    @_by_output
    def variance(self) -> Numbers:
        """σ², the variance of Z_t."""
        return _scalar(self._fitted.parameters["variance"])

    @property
    @_by_output
    def theta(self) -> Float[Array, "*batch d"]:
        """θ of Z_t, one for each input."""
        return self._fitted.parameters["theta"]

    @property
    @_by_output
    def nugget(self) -> Numbers:
        """The variance of independent noise on the linear predictor of each input and step; 0 without one."""
        return _scalar(self._fitted.parameters.get("nugget", np.zeros(())))

    @property
    @_by_output
    def persistent_variance(self) -> Numbers | None:
        """The variance of Z₀; None without `persistent=True` or `evolving=True`."""
        return self._variance("persistent_variance")

    @property
    @_by_output
    def series_variance(self) -> Numbers | None:
        """The variance of the series' intercepts; None without `series_effect=True`."""
        return self._variance("series_variance")

    @property
    @_by_output
    def dispersion(self) -> Numbers | None:
        """The size of a negative binomial, whose variance is μ + μ² / size; None for any other response."""
        size = self._fitted.parameters.get("dispersion")
        return None if size is None else _scalar(size)

    def _variance(self, name: str) -> Numbers | None:
        """Give the variance of an optional term: 0 if it was held at that, and None if it was never asked for."""
        if name in self._fitted.parameters:
            return _scalar(self._fitted.parameters[name])
        return 0.0 if self._fitted.spec.fixed.get(name) == 0 else None

    @property
    @_by_output
    def persistent_theta(self) -> Float[Array, "*batch d"] | None:
        """θ of Z₀, one for each input; None without Z₀. Those of the step and the lags are in `parameters`."""
        return self._fitted.parameters.get("persistent_theta")

    @property
    @_by_output
    def parameters(self) -> dict[str, Float[Array, "..."]]:
        """The covariance parameters by name, as `fit(fixed=...)` and `condition` take them.

        A Bayes model's are the posterior mode of their logarithms.
        """
        return dict(self._fitted.parameters)

    @property
    def outputs(self) -> tuple[str, ...] | None:
        """The names of the outputs; None for a plain Y."""
        return tuple(name for name in self._fitted.training.outputs if name is not None) or None

    @property
    def input_names(self) -> tuple[str, ...]:
        """The column names of X, or `x0`, `x1`, ... if it had none."""
        return self._fitted.training.names

    @property
    def steps(self) -> int:
        """T, the length of the training series."""
        return self._fitted.steps

    @property
    @_by_output
    def rank(self) -> int | None:
        """The rank of the low-rank solver, or the larger of those of Z_t and Z₀; None if both are exact."""
        batch = np.ndim(self._fitted.report.ridge)
        return jax.tree.map(lambda leaf: np.broadcast_to(0.0, np.shape(leaf)[batch:]), self._fitted).rank

    @property
    @_over_outputs(operator.and_)
    def converged(self) -> Bool[Array, "*batch"] | bool:
        """Whether the fit met its tolerance. If it did not, a `ConvergenceWarning` was given."""
        return _scalar(self._fitted.report.converged)

    @property
    @_over_outputs(operator.add)
    def iterations(self) -> Int[Array, "*batch"] | int:
        """How many times the fit factored the blocks, over all starts."""
        return _scalar(self._fitted.report.iterations)

    @property
    @_over_outputs(operator.add)
    def log_likelihood(self) -> Numbers:
        """The Laplace log marginal likelihood at the estimates. Only `method="laplace"` maximises it.

        A variational model gives its own approximation, which is lower, so do not compare the two.
        """
        return _scalar(self._fitted.report.log_likelihood)

    @property
    @_over_outputs(operator.add)
    def aic(self) -> Numbers:
        """Akaike's criterion, counting the coefficients and the estimated covariance parameters."""
        return _scalar(_of_each(self._fitted, lambda one: one.criteria()[0]))

    @property
    @_over_outputs(operator.add)
    def bic(self) -> Numbers:
        """The Bayesian criterion, with the number of responses used as the sample size."""
        return _scalar(_of_each(self._fitted, lambda one: one.criteria()[1]))

    def summary(self, level: float = 0.95, stderr: str = "marginal", *, output: str | None = None) -> Summary:
        """Give the estimates with intervals, how the fit ended, and notes on anything that needs attention.

        Args:
            level: The coverage of the intervals.
            stderr: `"marginal"` for `Model.stderr`, or `"conditional"` for the paper's.
            output: The one output to describe; by default all of them.
        """
        return summarise(read_outputs(self) if output is None else [read_model(self, output)], level, stderr)

    def __repr__(self) -> str:
        options = self._fitted.options
        rows = self._fitted.training.inputs.shape[-2]
        outputs = f"outputs {list(self.outputs)}, " if self.outputs else ""
        return (
            f"<jbgp.Model: {rows} rows of {len(self.input_names)} inputs, "
            f"{self.steps} steps, {outputs}{options.kernel}, method={options.method!r}; see .summary()>"
        )


def read_outputs(model: Model) -> list[Fitted]:
    """Check a `model` argument, and give the state of each of its outputs."""
    instance("model", model, Model, "the result of jbgp.fit or jbgp.load")
    fitted = model._fitted
    if _is_batch(fitted):
        raise ValueError(
            "model is a batch of models, as jax.vmap returns. Map this function over it with jax.vmap, or pass one "
            "member, such as jax.tree.map(lambda x: x[0], model)."
        )
    return fitted.every_output


def read_model(model: Model, output: str | None = None) -> Fitted:
    """Give the state of the one output that a call describes."""
    outputs = read_outputs(model)
    names = outputs[0].training.outputs
    if output is None and len(outputs) > 1:
        raise ValueError(f"model has the outputs {names}, and this call describes one. Pass output={names[0]!r}, say.")
    return outputs[0 if output is None else find_output(output, names, "output")]


def read_single(model: Model, function: str) -> Fitted:
    """Give the state of a model for a function that cannot take several outputs."""
    fitted, *others = read_outputs(model)
    if others:
        raise ValueError(f"model has the outputs {fitted.training.outputs}, but {function} takes one. Fit it alone.")
    return fitted
