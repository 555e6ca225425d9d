"""The discrepancy of a Bayesian calibration, which each trial integrates out by importance sampling.

Field run i has its η moved by level + size · (features @ shape)_i, with level ~ N(0, scale²), shape ~ N(0, I) and size
half-normal. The data fix that sum far better than its parts, so only the size is sampled with the parameters. Given
those, each run's log-likelihood is nearly quadratic in its own offset, and level and shape are nearly normal. They are
drawn from that normal, and the weight makes up for it, so the approximation affects only speed.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.precision import run
from jbgp._base.types import Array
from jbgp._kernels.correlation import PowerExponential, correlation

ByRun: TypeAlias = Float[np.ndarray, "trials rows"]

_THETA = 0.25  # for each input, on the unit box
_NEWTON_STEPS = 2


def _correlation(controls: Float[Array, "rows known"], levels: tuple[int, ...]) -> Float[Array, "rows rows"]:
    theta = jnp.full(controls.shape[1], _THETA * controls.shape[1])
    return correlation(PowerExponential(), controls, controls, theta, levels)


@dataclasses.dataclass(frozen=True)
class Discrepancy:
    """The prior. Its `features` are a root of the correlation between the field's runs, less what is negligible."""

    scale: float
    features: Float[np.ndarray, "rows k"]

    @classmethod
    def over(cls, controls: Float[Array, "rows known"], levels: Sequence[int], scale: float) -> "Discrepancy":
        """Give the prior at these scaled inputs, of which each category has so many `levels`."""
        matrix = run(_correlation, controls, levels=tuple(levels)) if controls.size else np.ones((len(controls),) * 2)
        values, vectors = np.linalg.eigh(matrix)
        keep = values > 1e-3 * values[-1]
        return cls(scale, vectors[:, keep] * np.sqrt(values[keep]))

    def propose(
        self,
        sizes: Float[np.ndarray, " trials"],
        log_likelihoods: Callable[[ByRun], ByRun],
        generator: np.random.Generator,
    ) -> tuple[ByRun, Float[np.ndarray, " trials"]]:
        """Draw each trial's offsets, and give the log of their prior density over that of the draw.

        `log_likelihoods` gives each run's at some offsets. A filter has no derivative, so differences stand in.
        """
        design = np.insert(sizes[:, None, None] * self.features, 0, self.scale, axis=2)
        stride = self.scale / 2
        offsets = np.zeros(design.shape[:2])
        for _ in range(_NEWTON_STEPS):
            below, at, above = (log_likelihoods(offsets + change) for change in (-stride, 0.0, stride))
            information = np.maximum(2 * at - below - above, 0.0) / stride**2
            working = (above - below) / (2 * stride) + information * offsets
            precision = np.eye(design.shape[2]) + design.mT @ (information[..., None] * design)
            mean = np.linalg.solve(precision, design.mT @ working[..., None])
            offsets = (design @ mean)[..., 0]
        root = np.linalg.cholesky(precision)
        normals = generator.standard_normal(mean.shape)
        coordinates = mean + np.linalg.solve(root.mT, normals)
        log_ratios = np.sum(normals**2 - coordinates**2, axis=(1, 2)) / 2 - np.linalg.slogdet(root)[1]
        return (design @ coordinates)[..., 0], log_ratios
