"""Z₀: a GP over the inputs that is the same at every step."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Inputs, Pasts, Values
from jbgp._data.cells import Locations
from jbgp._effects.interface import Effect, LastingBasis, Read, Start
from jbgp._effects.omitted import Omitted
from jbgp._effects.over_inputs import OverInputs, stored_basis
from jbgp._effects.parameters import Parameter, gp_parameters
from jbgp._effects.score_tests import Residuals, score_test
from jbgp._kernels.process import Basis, Process
from jbgp._kernels.single_precision import with_rotated_projection
from jbgp._solvers.whitening import whitened_basis


@pytree
class PersistentBasis(LastingBasis):
    """The whitened features of Z₀."""

    basis: Basis

    @property
    def anchors(self) -> Float[Array, "r d"]:
        return self.basis.anchors

    @property
    def rank(self) -> int:
        return len(self.basis.anchors)

    def features(self, cells: Locations) -> Float[Array, "1 n 1 R"]:
        return self.basis.features(cells.inputs)[None, :, None]

    def omitted(self, inputs: Inputs, steps: int) -> Omitted:
        return Omitted.lasting(self.basis.leftover(inputs))

    def omitted_variance(self, inputs: Inputs, steps: int, past: Pasts) -> Float[Array, "rows 1 1"]:
        return self.basis.leftover(inputs).variance[:, None, None]

    def resized(self, count: int) -> "PersistentBasis":
        kept = np.asarray(self.basis.projection)[:count, :count]  # It is triangular.
        anchors = np.resize(self.basis.anchors, (count, self.basis.anchors.shape[1]))
        return PersistentBasis(Basis(self.basis.process, anchors, np.pad(kept, (0, count - len(kept)))))

    def over_inputs(self) -> Process:
        return self.basis.process

    def stored(self) -> dict[str, Array | float]:
        return stored_basis(self.basis)

    def with_float32_forms(self) -> "PersistentBasis":
        return dataclasses.replace(self, basis=with_rotated_projection(self.basis))


class Persistent(OverInputs, Effect):
    """The effect that `persistent=True` adds."""

    description = "a term that persists"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return gp_parameters("Z0", "the GP that all steps share", "persistent_", self.kernel)

    def check_steps(self, steps: int) -> None:
        if steps == 1:
            raise ValueError(
                "persistent=True needs at least 2 steps: with T=1 the persistent term Z0 and the step's own "
                "Z_t cannot be told apart. Use persistent=False, where one GP stands for both."
            )

    def start(self, residuals: Residuals) -> Start:
        """Guess from each site's total residual over the steps, and leave the deviations from that to the others."""
        total, weight = (part.sum(axis=0, keepdims=True) for part in (residuals.values, residuals.weights))
        tested = score_test(dataclasses.replace(residuals, values=total, weights=weight))
        rest = residuals.values - residuals.weights * total / np.maximum(weight, 1e-12)
        guess = functools.partial(self.guess, tested)
        return Start(tested.evidence, guess, dataclasses.replace(residuals, values=rest))

    def build(self, values: Values, anchors: Float[Array, "r d"]) -> PersistentBasis:
        return PersistentBasis(whitened_basis(self.process(values), anchors))

    def load(self, read: Read) -> PersistentBasis:
        return PersistentBasis(self.load_basis(read))
