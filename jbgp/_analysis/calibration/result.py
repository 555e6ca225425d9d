"""The result of a calibration."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from jbgp._analysis.calibration.field_data import Problem
from jbgp._base.arguments import probability
from jbgp._base.pytree import pytree, static
from jbgp._base.subsets import even_subset
from jbgp._base.table import Table, wrapped_notes
from jbgp._base.types import Array, Flag, Scalar
from jbgp._data.scaling import Scaling
from jbgp._sampling.diagnostics import as_arviz

_MOST_OPTIMA = 5
_AIMED_RUNS = 128  # copies of the field's runs, at draws of a posterior
_LEAST_AIMED_DRAWS = 8


@pytree
class Influence:
    """How an estimate depends on the emulator's errors.

    An error in the η of a field cell moves it by minus `directions` times that error, in standard errors. Series
    that were seen only through reports have no pasts and no directions.
    """

    controls: Float[Array, "rows known"]  # in the user's units, as are the covariates
    covariates: Float[Array, "rows steps K"]
    past: Float[Array, "#rows #steps pasts L"] | None
    directions: Float[Array, "rows steps pasts q"] | None
    past_size: int = static()
    unknown: tuple[int, ...] = static()
    input_names: tuple[str, ...] = static()
    covariate_names: tuple[str, ...] = static()
    adds_surface: bool = static()  # whether the calibration added a surface to the model

    @classmethod
    def of(
        cls,
        problem: Problem,
        controls: Array,
        covariates: Array,
        past: Array | None = None,
        directions: Array | None = None,
    ) -> "Influence":
        """Record scaled cells in the user's units, so that a model with another scaling can aim runs at them."""
        training = problem.fitted.training
        own = training.scaling.covariates
        return cls(
            controls=training.scaling.select(problem.field.known).undo(controls),
            covariates=covariates if own is None else own.undo(covariates),
            past=past,
            directions=directions,
            past_size=training.memory.size,
            unknown=problem.unknown,
            input_names=training.names,
            covariate_names=training.terms.covariates,
            adds_surface=problem.adds_surface,
        )


@pytree
class Calibration:
    """What `calibrate` returns. Arrays have one entry, or column, for each unknown parameter.

    Attributes:
        estimate: The best optimum, or the posterior mean; for a two-valued parameter, its likelier value.
        covariance: Its covariance, including the emulator's uncertainty.
        emulator_share: The share of its variance that more simulator runs could remove. Above a half, run the
            simulator, at `next_inputs(calibration=)`; below it, more field data help more. It is 0 after a misfit.
        identified: False where the data leave most of the range open, another optimum fits as well, or none fits.
        on_bound: True where the best optimum, or most of the posterior, lies on a bound.
        converged: Whether the search converged or, for a posterior, its effective sample is large enough.
        optima: The distinct optima (k, q), best first. For a noisy field, the likeliest draw.
        losses: Their losses (k,): minus the log-likelihood, or a multiple of the squared L2 distance.
        bounds: The limits (q, 2) of the search.
        draws: For a posterior, its equally weighted draws (chains, draws, q); otherwise None.
        names: The parameters' names.
        method: The method used.
        same_z: Whether the field runs were taken to share the training runs' Z_t.
        notes: Sentences on anything that needs attention.
        misfit: A p-value, which is small when the field is unlike anything that the emulator gives.
        observation_draws: The draws (chains, draws) of each parameter of the noise that was estimated, by name. If
            several outputs are noisy, a name is like `size[cases]`.
        paths: For a posterior, the simulator's hidden paths given the field, (chains · draws, series, steps). They
            run to the model's last step, so past the data they are a forecast. A row's replicates are adjacent series.
        replicates: What would be observed of those paths, at every step. With named outputs, this and `paths` are
            dicts by output.
    """

    estimate: Float[Array, " q"]
    covariance: Float[Array, "q q"]
    emulator_share: Float[Array, " q"]
    identified: Bool[Array, " q"]
    on_bound: Bool[Array, " q"]
    converged: Flag
    optima: Float[Array, "k q"]
    losses: Float[Array, " k"]
    bounds: Float[Array, "q 2"]
    draws: Float[Array, "chains draws q"] | None
    _rivals: Float[Array, "rivals q"]  # the optima that the data cannot tell from the best, the best included
    _slices: Float[Array, "q values"] | None  # the loss along each parameter through the best optimum
    _inflation: Float[Array, " q"]  # of those losses' differences, by the noise; 0 where intervals ignore them
    _influence: Influence
    _scaling: Scaling  # of the parameters; an estimate's error is taken to be normal on this scale
    names: tuple[str, ...] = static()
    method: str = static()
    same_z: bool = static()
    notes: tuple[str, ...] = static(default=())
    _has_transient: bool = static(default=True)
    misfit: Scalar = 1.0
    observation_draws: dict[str, Array] = dataclasses.field(default_factory=dict)
    paths: Any = None
    replicates: Any = None
    _field: Any = None  # (series, steps), with NaN where nothing was seen
    _prior_draws: Float[Array, "all q"] | None = None

    @property
    def stderr(self) -> Float[Array, " q"]:
        """The square roots of the diagonal of `covariance`."""
        return self.covariance.diagonal() ** 0.5

    def interval(self, level: float = 0.95) -> tuple[Float[Array, " q"], Float[Array, " q"]]:
        """Give the lower and upper ends: posterior quantiles, or normal limits that span every rival optimum.

        With an evolving model they also span the values that a likelihood-ratio test along each parameter accepts.
        """
        tail = (1 - float(probability("level", level))) / 2
        if self.draws is not None:
            lower, upper = np.quantile(self.draws, [tail, 1 - tail], axis=(0, 1))
            return lower, upper
        scale = self._scaling
        margin = -ndtri(tail) * self.stderr / scale.slope(self.estimate)
        least, most = scale(self.bounds.T)
        lower = np.maximum(scale(self._rivals).min(axis=0) - margin, least)
        upper = np.minimum(scale(self._rivals).max(axis=0) + margin, most)
        for index in np.flatnonzero(self._inflation):
            assert self._slices is not None
            values = np.linspace(least[index], most[index], 1001)
            losses = np.interp(values, np.linspace(values[0], values[-1], self._slices.shape[1]), self._slices[index])
            accepted = values[losses - self.losses[0] < self._inflation[index] * ndtri(tail) ** 2 / 2]
            lower[index] = accepted.min(initial=lower[index])
            upper[index] = accepted.max(initial=upper[index])
        # Undoing the scale could leave a bound a rounding error away.
        lower, upper = (
            np.select([end == least, end == most], list(self.bounds.T), scale.undo(end)) for end in (lower, upper)
        )
        return lower, upper

    def summary(self, level: float = 0.95) -> Table:
        """Tabulate each parameter's estimate, standard error, interval, flags and the emulator's share."""
        lower, upper = self.interval(level)
        return Table(
            {
                "parameter": self.names,
                "estimate": self.estimate,
                "stderr": self.stderr,
                "lower": lower,
                "upper": upper,
                "identified": self.identified,
                "on_bound": self.on_bound,
                "emulator_share": self.emulator_share,
            }
        )

    def to_arviz(self) -> Any:
        """Give ArviZ a posterior's draws: each parameter's by its name, and those of the noise as `observation_...`."""
        if self.draws is None:
            raise ValueError(f"A calibration by {self.method} has no draws. Calibrate with method='bayes'.")
        of_noise = {f"observation_{name}": own for name, own in self.observation_draws.items()}
        return as_arviz(dict(zip(self.names, self.draws.transpose(2, 0, 1), strict=True)) | of_noise, {}, "Calibration")

    def _aim(self) -> tuple[Influence, Float[np.ndarray, "values q"]]:
        """Give what new runs are aimed by: the influence, and some plausible values of the parameters.

        Those are the estimate, a standard error to either side in each parameter, and a few rival optima. A noisy
        field leaves a posterior that is wide and may be bent, so they are then some of its draws.
        """
        if self.draws is not None and self._influence.directions is None:
            draws = np.unique(self.draws.reshape(-1, len(self.names)), axis=0)
            most = max(_AIMED_RUNS // len(self._influence.controls), _LEAST_AIMED_DRAWS)
            return self._influence, draws[even_subset(len(draws), most)]
        sides = (np.where(np.eye(len(end), dtype=bool), end, self.estimate) for end in self.interval(0.68))
        return self._influence, np.vstack([self.estimate, *sides, self._rivals[1:_MOST_OPTIMA]])

    def __repr__(self) -> str:
        sharing = "share the training runs' Z_t" if self.same_z else "have their own Z_t"
        of_transient = f"the field runs {sharing}; " if self._has_transient else ""
        optima = f"distinct optima: {len(self.optima)}; " if self.draws is None else ""
        heading = f"Calibration by {self.method}; {of_transient}{optima}misfit p = {self.misfit:.2g}"
        of_noise = []
        for name, draws in self.observation_draws.items():
            median, lower, upper = np.quantile(draws, [0.5, 0.025, 0.975])
            of_noise.append(f"Estimated {name} of the observation: {median:.3g} [{lower:.3g}, {upper:.3g}]")
        notes = wrapped_notes(self.notes)
        return "\n".join([heading, repr(self.summary()), *of_noise, *notes])
