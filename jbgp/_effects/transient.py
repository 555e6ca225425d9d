"""Z_t: a GP over the inputs that is drawn anew at each step, with an optional nugget."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.types import Array, Flag, Sites, Values
from jbgp._effects.interface import Start
from jbgp._effects.over_inputs import OverInputs
from jbgp._effects.parameters import Parameter, gp_parameters
from jbgp._effects.score_tests import Residuals, score_test
from jbgp._kernels.process import Basis, Process
from jbgp._solvers.whitening import whitened_basis

IDLE_VARIANCE = 1e-10
"""That of a Z_t which the fit left out, because the data show none. It has no effect, but `condition` can raise it."""
_NUGGET = Parameter(
    "nugget",
    when_weakest="the data show no noise beside Z_t. You can leave nugget out",
    when_strongest="noise explains every response. Fit again with a small fixed nugget, or with none",
)


def is_idle(process: Process) -> Flag:
    """Say whether this Z_t is too small to have any effect."""
    return process.variance <= 2 * IDLE_VARIANCE


@dataclasses.dataclass(frozen=True)
class Transient(OverInputs):
    """The paper's GP.

    If its variance is held at 0 it is `removed`, and then keeps one anchor for the sake of shapes.
    """

    nugget: bool = False
    removed: bool = False

    @property
    def each_step(self) -> str:
        """What is drawn anew at each step: a "gp", or else a "nugget", or "nothing"."""
        return "gp" if not self.removed else "nugget" if self.nugget else "nothing"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return *gp_parameters("Z_t", "the GP that each step draws anew", "", self.kernel), *(
            [_NUGGET] if self.nugget else []
        )

    def build(self, values: Values, sites: Sites, anchors: Float[Array, "r d"] | None) -> Basis:
        """Build its basis at these values. Without anchors, that is the dense solver's."""
        if self.removed:
            process = dataclasses.replace(self.process(values), variance=jnp.zeros(()))
            return Basis(process, sites[:1], None)
        process = self.process(values)
        return Basis(process, sites, None) if anchors is None else whitened_basis(process, anchors)

    def start(self, residuals: Residuals) -> Start:
        """Guess from the products of residuals within each step."""
        tested = score_test(dataclasses.replace(residuals, explained=residuals.explained / len(residuals.values)))
        return Start(tested.evidence, lambda halvings: self.guess(tested, halvings) | {"nugget": 0.1}, residuals)
